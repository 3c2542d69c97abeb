"""Linear scores of saved models on any data, reading only the selected columns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..fitting.cohort import by_sample, is_absent
from ..fitting.engine import Engine, Gathered, Step, ask
from ..screening.block import InfiniteValueError
from ..tables.join import align
from ..tables.table import as_table, plain_label
from .matching import match
from .model import Model, Record

_TILE_VALUES = 1 << 22


def linear_scores(
    models: Sequence[Model], trained: Record, engine: Engine, covariates: Any
) -> np.ndarray:
    """(samples, traits). A missing value, or an absent predictor, takes its training mean."""
    data, messages = engine.data, engine.messages
    distinct = {
        predictor["column"]: predictor for model in models for predictor in model.predictors
    }
    matches, tally = match(list(distinct.values()), trained, data)
    found = dict(zip(distinct, matches, strict=True))
    if tally:
        messages.note(
            f"Of the model's {count(len(distinct), 'predictor')}: "
            f"{', '.join(f'{n:,} {how}' for how, n in tally.items())}."
        )
    columns = np.unique([one.column for one in matches if one]).astype(np.int64)
    # The score is base + slopes'(x, with 0 for missing) + fills'(1 for missing).
    slopes, fills = np.zeros((2, len(models), len(columns)))
    base = np.array([model.intercept for model in models])
    for i, model in enumerate(models):
        _check_absent(model, [found[column] is None for column in model.columns.tolist()], engine)
        for predictor in model.predictors:
            coef, mean, one = predictor["coef"], predictor["mean"], found[predictor["column"]]
            if one is None:
                base[i] += coef * mean
                continue
            at = np.searchsorted(columns, one.column)
            base[i] += 2 * coef * one.swapped
            slopes[i, at] += -coef if one.swapped else coef
            fills[i, at] += coef * (mean - 2 * one.swapped)
    [(scores, n_missing)] = engine.run(ask([Step(None, partial(_score, slopes, fills), columns)]))
    if n_missing:
        messages.note(f"Imputed {count(n_missing, 'missing value')} by the training mean.")
    return base + scores + _covariate_part(models, covariates, engine)


def _check_absent(model: Model, absent: list[bool], engine: Engine) -> None:
    if not any(absent):
        return
    sizes = np.abs(model.values("coef")) * model.values("sd")
    share = sizes[absent].sum() / sizes.sum()
    names = some(p["feature"] for p, gone in zip(model.predictors, absent, strict=True) if gone)
    text = (
        f"{engine.data.location}: absent are {sum(absent):,} of the {len(absent):,} predictors of "
        f"{model.trait!r} ({names}), with {share:.0%} of its weight"
    )
    if share > 0.5:
        raise SisnetError(f"{text}. Check the ids, the alleles and the genome build.")
    engine.messages.note(f"{text}. They take their training means.")


def _score(slopes: np.ndarray, fills: np.ndarray, gathered: Gathered) -> tuple[np.ndarray, int]:
    block, n_missing = gathered.block, 0
    scores, step = np.zeros((block.n_samples, len(slopes))), max(_TILE_VALUES // block.n_samples, 1)
    for start in range(0, len(block), step):
        run = slice(start, start + step)
        values = block.take(run).values().astype(float)
        if np.isinf(values).any():
            feature, row = np.argwhere(np.isinf(values))[0].tolist()
            raise InfiniteValueError(row, int(gathered.index[start + feature]))
        missing = np.isnan(values)
        values[missing] = 0
        scores += values.T @ slopes[:, run].T + missing.T @ fills[:, run].T
        n_missing += int(missing.sum())
    return scores, n_missing


def _covariate_part(models: Sequence[Model], given: Any, engine: Engine) -> np.ndarray:
    data, messages = engine.data, engine.messages
    part = np.zeros((data.n_samples, len(models)))
    categorical = {
        term["name"]: term["level"] is not None for model in models for term in model.covariates
    }
    if given is None or not categorical:
        if categorical:
            messages.note(
                "No covariates were given, so this is the predictors' part only, with the "
                "covariates at their training means."
            )
        elif given is not None:
            messages.note("The model has no covariates, so those given are not used.")
        return part
    table = as_table(given, "covariate", data.samples, messages)
    columns = {name: table.find(name) for name in categorical}
    rows = align(table, list(columns.values()), data.samples, data.n_samples, messages)
    for name, column in columns.items():
        values = by_sample(table.values(column, messages, as_text=categorical[name]), rows)
        absent = is_absent(values)
        if values.dtype == object and not categorical[name]:
            raise SisnetError(
                f"{table.origin}: the covariate {name!r} is text, but was numeric in the fit."
            )
        if absent.any():
            messages.note(
                f"Covariate {name!r} is missing for {count(int(absent.sum()), 'sample')}, and "
                "takes its training mean there."
            )
        folded = (
            np.array([plain_label(value) for value in values], object)
            if categorical[name]
            else values
        )
        for i, model in enumerate(models):
            terms = [term for term in model.covariates if term["name"] == name]
            known = ~absent
            if categorical[name]:
                known = np.isin(folded, [plain_label(term["level"]) for term in terms])
                if (unseen := ~known & ~absent).any():
                    messages.note(
                        f"Covariate {name!r} has levels that the fit of {model.trait!r} never saw "
                        f"({some(sorted(set(values[unseen])))}; "
                        f"{count(int(unseen.sum()), 'sample')}). They take the training average."
                    )
            for term in terms:
                value = folded == plain_label(term["level"]) if categorical[name] else values
                part[known, i] += term["coef"] * (value[known] - term["mean"])
    return part
