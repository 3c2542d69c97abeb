"""Residuals whose spread differs between groups. A variant that is commoner in the wider group has
a score of more variance than its test allows (Sofer et al. 2021).
"""

from collections.abc import Iterator

import numpy as np

from ..records import Check
from ..traits.trait import Trait

NAME = "Residual spread by group"
N_COMPONENTS, STANDS_OUT = 4, 1.5  # the last is times the largest eigenvalue that noise gives
LEAST_SAMPLES, LEAST_Z = 15, 4.5
WIDER, WIDER_BY_ANCESTRY = 1.8, 2.5  # ratios of spreads; the second is the best of many cuts
SHARES = 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5  # of the samples, at an end of a principal component


def ancestry_loadings(standardised: np.ndarray) -> np.ndarray:
    """Of the leading principal components of (variants, samples), by subspace iteration."""
    values, (size, n_samples) = standardised.astype(np.float32), standardised.shape
    if min(size, n_samples) < 16 * N_COMPONENTS or not np.isfinite(values.sum()):
        return np.empty((0, size))
    vectors = np.random.default_rng(0).standard_normal((size, 2 * N_COMPONENTS))
    for _ in range(3):
        vectors = np.linalg.qr(values @ (values.T @ vectors.astype(np.float32)))[0]
    scores = vectors.T @ values
    sizes, rotation = np.linalg.eigh(scores @ scores.T)
    kept = sizes > STANDS_OUT * (size**0.5 + n_samples**0.5) ** 2
    return (vectors @ rotation).T[kept][::-1][:N_COMPONENTS]


def _groups(trait: Trait) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each level of a categorical covariate, and each numeric one that has two values."""
    for term, values in zip(trait.covariates.terms, trait.covariates.values, strict=True):
        inside = values == (top := values.max())
        if term.level is not None or np.all(inside | (values == values.min())):
            yield term.name, term.level or f"{top:g}", inside


def _ratio(sizes: np.ndarray, inside: np.ndarray) -> float:
    """Of the mean absolute residuals, inside over outside; or 1 unless Levene's test is sure."""
    if min(n_inside := int(inside.sum()), len(sizes) - n_inside) < LEAST_SAMPLES:
        return 1.0
    means = np.array([total := sizes @ inside, sizes.sum() - total]).clip(1e-300)
    means /= (counts := np.array([n_inside, len(sizes) - n_inside]))
    ratio, relative = means[0] / means[1], sizes / np.where(inside, *means)
    sure = np.log(ratio) ** 2 > LEAST_Z**2 * relative.var() * np.sum(1 / counts)
    return float(ratio) if sure else 1.0


def _times(ratio: float) -> str:
    return f"{ratio:.1f} times as wide" if ratio > 1 else f"{1 / ratio:.1f} times as narrow"


def check(trait: Trait, ancestry: np.ndarray) -> Check:
    if (errors := trait.response.errors(trait.null)) is None:
        return Check(NAME, "not checked", "This family's variance follows from its mean.")
    cure = "That makes false loci where allele frequencies differ too. Give --variance-group"
    sizes = np.abs(errors)
    found = [(_ratio(sizes, inside), name, level) for name, level, inside in _groups(trait)]
    ratio, name, level = max(found, key=lambda one: abs(np.log(one[0])), default=(1, "", ""))
    if max(ratio, 1 / ratio) > WIDER:
        where, column = f"where {name!r} is {level!r}", name
        if name in trait.internal:
            where, column = f"for one {name}", "a column that holds it"
        return Check(
            NAME, "warning", f"The residual spread is {_times(ratio)} {where}. {cure} {column}."
        )
    if len(components := ancestry[:, trait.rows].astype(float)):
        components -= components.mean(axis=1, keepdims=True)
        components *= trait.response.root_weights()
        fit = np.linalg.lstsq(components @ components.T, components @ errors, rcond=1e-9)[0]
        sizes, ratio = np.abs(errors - fit @ components), 1.0
        for x in ancestry[:, trait.rows]:
            for cut in np.quantile(x, [*SHARES, *(1 - share for share in SHARES[:-1])]):
                inside = x < cut
                ratio = max(ratio, _ratio(sizes, inside if inside.mean() <= 0.5 else ~inside))
        if ratio > WIDER_BY_ANCESTRY:
            text = f"The residual spread is {_times(ratio)} in samples of one ancestry. {cure}"
            return Check(NAME, "warning", f"{text} a column of populations, or --transform rank.")
    return Check(NAME, "passed", "It is alike across the covariates' levels, and across ancestry.")
