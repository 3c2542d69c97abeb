"""The tables of a result, long over traits, as plain columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..families import family_named
from ..records import Counts, Names, Run, TraitResult
from ..screening.candidates import Z_STEP

Columns = dict[str, list[Any]]


def stacked(table: Callable[[TraitResult, Names], Columns], run: Run) -> Columns:
    """One of the tables below, for every trait. A column that a trait lacks is empty there."""
    parts = [(model.trait, table(model, run.names)) for model in run.traits]
    names = sorted((part for _, part in parts), key=len)[-1]
    found: Columns = {name: [] for name in ("trait", *names, *(n for _, p in parts for n in p))}
    for trait, part in parts:
        length = len(next(iter(part.values())))
        for name, values in found.items():
            values += part.get(name, [trait if name == "trait" else None] * length)
    return found


def coefficients(model: TraitResult, names: Names) -> Columns:
    effects, ratio = model.effects, family_named(model.family).ratio
    return {
        "feature": names.of(effects.column),
        "coef": effects.coef.tolist(),
        "se": effects.se.tolist(),
        "proxies": [",".join(names.of(same)) for same in effects.proxies],
        **names.variants(effects.column),
        **({ratio: np.exp(np.minimum(effects.coef, 700)).tolist()} if ratio else {}),
        "column": effects.column.tolist(),
    }


def covariates(model: TraitResult, names: Names) -> Columns:
    fields = {"covariate": "name", "level": "level", "coef": "coef", "mean": "mean"}
    return {k: [getattr(term, name) for term in model.covariates] for k, name in fields.items()}


def stability(model: TraitResult, names: Names) -> Columns:
    about, none = model.stability, np.empty(0, np.int64)
    columns = about.column if about else none
    return {
        "feature": names.of(columns),
        "frequency": about.frequency.tolist() if about else [],
        "stable": (about.frequency >= about.threshold).tolist() if about else [],
        "group": names.of(about.group_column if about else none),
        "group_frequency": about.group_frequency.tolist() if about else [],
        **names.variants(columns),
        "column": columns.tolist(),
    }


def screen(model: TraitResult, names: Names) -> Columns:
    columns = model.screen.column if model.screen else np.empty(0, np.int64)
    place = {name: names.of(columns, name) for name in ("chrom", "pos") if name in names.fields}
    scores = model.screen.score.tolist() if model.screen else []
    return {
        "feature": names.of(columns),
        "correlation": scores,
        **place,
        "column": columns.tolist(),
    }


def summary(model: TraitResult, names: Names) -> Columns:
    row = {"family": model.family} | _fields(model.counts, ("samples", "screened"))
    row["inflation"] = inflation(model)
    if model.tuning:
        row |= {"selected": len(model.effects.column), "intercept": model.intercept}
    row |= _fields(model.tuning, ("criterion", "l1", "l2", "gamma"))
    row |= _fields(model.search, ("passes", "stopped"))
    row |= {f"cv_{key}": value for key, value in model.validation.items()}
    row |= _fields(
        model.stability, ("subsamples", "threshold", "mean_selected", "expected_false_bound")
    )
    return {name: [value] for name, value in row.items()}


def _fields(record: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names if record}


def chi_square(family: str, counts: Counts, scores: np.ndarray) -> np.ndarray:
    """First-round scores as chi-squares of 1 df."""
    return family_named(family).chi_square(scores, counts.samples, counts.covariates)


def inflation(model: TraitResult) -> float | None:
    """The genomic inflation factor: the median chi-square over its null value."""
    below = np.cumsum(np.append(0, model.screen.histogram if model.screen else []))
    if not below[-1]:
        return None
    median = np.interp(below[-1] / 2, below, Z_STEP * np.arange(len(below)))
    return float(
        chi_square(model.family, model.counts, median / model.counts.samples**0.5) / 0.45494
    )
