"""Predictors that one side knows only by name, and perhaps by the allele that it counts."""

import numpy as np

from ..sources.base import Features, labels
from ..sources.coding import counted_in_names
from .alleles import seen


def has_alleles(features: Features) -> bool:
    """A table with a map has positions, and may name no allele, or only the one that it counts."""
    return "other_allele" in features and any(map(seen, set(features["other_allele"].tolist())))


def described(features: Features, raw: bool) -> tuple[np.ndarray, ...]:
    """The variants' ids, the counted alleles and the other ones, with "." where unknown."""
    names = labels(features)
    if found := counted_in_names(names, raw) if "pos" not in features else None:
        return found
    unknown = np.full(len(names), ".", object)
    return names, features.get("effect_allele", unknown), features.get("other_allele", unknown)


def swap(effect: str, other: str, counted: str, rest: str) -> int:
    """1 if the data counts the model's other allele, 0 if nothing says so, and -1 for no fit."""
    if "." in (effect, counted) or effect.upper() == counted.upper():
        return 0
    fits = other.upper() in (".", counted.upper()) and rest.upper() in (".", effect.upper())
    return 1 if fits and "0" not in (effect, counted) else -1
