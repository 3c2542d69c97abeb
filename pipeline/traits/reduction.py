"""From records to one weighted value a sample, so that a scan costs what it does without them.

Given the variances, all that a line's records say of its genotype is their weighted mean:

    m = sum(r (y - C t)) / sum r        var m = s_line + 1 / sum r        r = 1 / var e

where C holds the trials, and the covariates that differ between a line's records.
"""

from dataclasses import replace

import numpy as np

from ..records import CovariateEffect, Variance, Variances
from .covariates import Covariates
from .trait import Trait, TrialSums
from .variances import RecordFit, Residuals, fit_records

BETWEEN_SHARE = 0.5  # of what is known of a contrast in C, that may come from comparing lines
LEAST_SHARE = 0.02  # of a group's variance, that a polygenic term must leave to its residual


def reduced(
    records: Trait,
    sample: np.ndarray,
    trial: str | None,
    groups: dict[str, np.ndarray],
    unit: float,
) -> Trait:
    """`sample` is each record's. `groups` are labels, by the name of their column: each combination
    has its own residual variance. One of them may be the `trial`, which is also a covariate. The
    variances are stated for a weight of 1, where the records' own average `unit`.
    """
    y, covariates, given = records.response.y, records.covariates, records.response.weights
    rows, first, line = np.unique(sample, return_index=True, return_inverse=True)
    labels = [", ".join(words) for words in zip(*groups.values(), strict=True)] or [""] * len(y)
    names, level = np.unique(labels, return_inverse=True)
    weights, who = np.ones(len(y)) if given is None else given, f"trait {records.name!r}"
    fit = fit_records(who, y, records.null.basis, line, level, unit * weights)

    pairs = zip(covariates.terms, covariates.values, strict=True)
    varying = {term.name for term, x in pairs if np.any(x != x[first][line])} | {trial}
    of_record = np.array([term.name in varying for term in covariates.terms], bool)
    coef = (np.sqrt(len(y)) * fit.coef[1:] @ covariates.transform)[of_record]
    own, centre = covariates.take(of_record), covariates.centre[of_record]
    adjusted = y - coef @ own.values + coef @ centre
    effects = zip(own.terms, coef.tolist(), centre.tolist(), strict=True)

    sizes, found = np.bincount(level), fit.residuals
    table = [
        Variance("residual", name or None, int(size), float(variance))
        for name, size, variance in zip(names.tolist(), sizes, found.variances, strict=True)
    ]
    if len(rows) < len(y):
        table.insert(0, Variance("line", None, len(rows), fit.line_variance))
        of_line, none = np.array([fit.line_variance]), np.zeros(len(rows), int)
        found = Residuals(1 / fit.line_precision, 1.0 + none, none, of_line, 0 * of_line)
    else:
        least = np.maximum(found.least, LEAST_SHARE * found.variances)
        found = found._replace(least=least).take(first)
    means = replace(records.response.subset(first), y=fit.line_means(adjusted[None])[0])
    trait = replace(
        records,
        rows=rows,
        response=means.weighted(1 / found.total()),
        covariates=covariates.take(~of_record).subset(first),
        residuals=found,
        variances=Variances(
            tuple(table), tuple(CovariateEffect(*term, *rest) for term, *rest in effects), trial
        ),
        trials=_by_trial(fit, adjusted, groups[trial]) if trial else None,
    )
    contrasts = enumerate(_between_lines(fit, own), 1)
    return trait.adjusted_for({f"contrast {i} of the records": x for i, x in contrasts})


def _between_lines(fit: RecordFit, covariates: Covariates) -> np.ndarray:
    """The lines' means of those contrasts that few lines span, such as between trials that share
    only a check. Their effects were estimated mostly from the means, so they stay covariates.
    """
    if not len(basis := covariates.basis_at(covariates)):
        return basis
    means, weights = fit.line_means(basis), 1 / (fit.line_variance + 1 / fit.line_precision)
    deviations = basis - means[:, fit.line]
    means -= np.average(means, axis=1, weights=weights)[:, None]
    between = (means * weights) @ means.T
    root = np.linalg.inv(np.linalg.cholesky(between + (deviations * fit.precision) @ deviations.T))
    shares, vectors = np.linalg.eigh(root @ between @ root.T)
    return vectors.T[shares > BETWEEN_SHARE] @ root @ means


def _by_trial(fit: RecordFit, adjusted: np.ndarray, labels: np.ndarray) -> TrialSums:
    names, trial = np.unique(labels.astype(str), return_inverse=True)
    cell, shape = fit.line * len(names) + trial, (len(fit.line_precision), len(names))
    precision, sums = (
        np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)
        for values in (fit.precision, fit.precision * (adjusted - adjusted.mean()))
    )
    return TrialSums(names.tolist(), precision, sums, fit.line_variance)
