"""Dealing samples into folds."""

import numpy as np

from ..errors import SisnetError, count
from .trait import Trait


def assign_folds(trait: Trait, n_folds: int, seed: int, groups: np.ndarray | None) -> np.ndarray:
    """Each sample's fold: by its label, or at random and balanced in cases."""
    rng, who, n_rows = np.random.default_rng(seed), f"trait {trait.name!r}", len(trait.rows)
    if groups is None:
        if n_folds > n_rows:
            raise SisnetError(f"{who} has {count(n_rows, 'sample')}, too few for {n_folds} folds.")
        return np.argsort(trait.shuffled(rng, n_rows)) % n_folds
    labels = groups[trait.rows]
    if n_absent := np.count_nonzero(labels == ""):
        raise SisnetError(
            f"{who}: no fold is given for {count(n_absent, 'sample')}. Give every sample one."
        )
    _, group, sizes = np.unique(labels.astype(str), return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise SisnetError(f"{who}: all its samples are in one fold. Give at least two.")
    if len(sizes) <= 20:
        return group
    fold_of, filled = np.empty(len(sizes), int), np.zeros(n_folds, int)  # families, dealt whole
    shuffled = rng.permutation(len(sizes))
    for i in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold_of[i] = filled.argmin()
        filled[fold_of[i]] += sizes[i]
    return fold_of[group]
