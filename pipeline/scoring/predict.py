"""Linear scores of saved models on any data, reading only the selected columns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..families import family_named
from ..fitting.engine import Engine, Gathered, Step, ask
from ..messages import Messages
from ..records import Run, TraitResult
from ..runs.cluster import runner_for
from ..screening.block import InfiniteValueError
from ..sources.detect import open_dataset
from ..tables.join import is_absent
from ..tables.joined import Joined
from ..tables.table import plain_label
from .matching import match

_TILE_VALUES = 1 << 22


def predictions(
    run: Run, given: Any, covariates: Any, client: Any, messages: Messages
) -> dict[str, np.ndarray]:
    """A table, long over traits."""
    data, families = open_dataset(given, messages), [family_named(m.family) for m in run.traits]
    for note in data.notes:
        messages.note(note)
    linear = _linear_scores(run, Engine(data, runner_for(client), messages), covariates).T
    table = {
        "sample": np.tile(np.array(data.sample_ids or range(data.n_samples), object), len(linear)),
        "trait": np.repeat(np.array([model.trait for model in run.traits], object), data.n_samples),
        "prediction": np.hstack([f.mean(row) for f, row in zip(families, linear, strict=True)]),
    }
    if any(family.linked for family in families):
        table["linear_score"] = linear.ravel()
    if data.samples and data.samples.fids and len(set(data.samples.iids)) < data.n_samples:
        table["fid"] = np.tile(np.array(data.samples.fids, object), len(linear))
    return table


def _linear_scores(run: Run, engine: Engine, covariates: Any) -> np.ndarray:
    """(samples, traits). A missing value, or an absent predictor, takes its training mean."""
    data, messages, models = engine.data, engine.messages, run.traits
    distinct = sorted({column for model in models for column in model.effects.column.tolist()})
    named = [
        {k: run.names.of([c], k)[0] for k in run.names.fields} | {"column": c} for c in distinct
    ]
    matches, tally = match(named, run.input, data)
    found = dict(zip(distinct, matches, strict=True))
    if tally:
        messages.note(
            f"Of the model's {count(len(distinct), 'predictor')}: "
            f"{', '.join(f'{n:,} {how}' for how, n in tally.items())}."
        )
    columns = np.unique([one.column for one in matches if one]).astype(np.int64)
    # The score is base + weights'(x, with 0 for missing) + fills'(1 for missing).
    weights, fills = np.zeros((2, len(models), len(columns)))
    base = np.array([model.intercept for model in models])
    for i, model in enumerate(models):
        here = [found[column] for column in model.effects.column.tolist()]
        _check_absent(run, model, [one is None for one in here], engine)
        for coef, mean, one in zip(model.effects.coef, model.effects.mean, here, strict=True):
            if one is None:
                base[i] += coef * mean
                continue
            at = np.searchsorted(columns, one.column)
            base[i] += 2 * coef * one.swapped
            weights[i, at] += -coef if one.swapped else coef
            fills[i, at] += coef * (mean - 2 * one.swapped)
    [(scores, n_missing)] = engine.run(ask([Step(None, partial(_score, weights, fills), columns)]))
    if n_missing:
        messages.note(f"Imputed {count(n_missing, 'missing value')} by the training mean.")
    return base + scores + _covariate_part(models, covariates, engine)


def _check_absent(run: Run, model: TraitResult, absent: list[bool], engine: Engine) -> None:
    if not any(absent):
        return
    sizes = np.abs(model.effects.coef) * model.effects.sd
    share = sizes[absent].sum() / sizes.sum()
    names = some(run.names.of(model.effects.column[absent]))
    text = (
        f"{engine.data.location}: absent are {sum(absent):,} of the {len(absent):,} predictors of "
        f"{model.trait!r} ({names}), with {share:.0%} of its weight"
    )
    if share > 0.5:
        raise SisnetError(f"{text}. Check the ids, the alleles and the genome build.")
    engine.messages.note(f"{text}. They take their training means.")


def _score(weights: np.ndarray, fills: np.ndarray, gathered: Gathered) -> tuple[np.ndarray, int]:
    block, n_missing = gathered.block, 0
    scores, step = (
        np.zeros((block.n_samples, len(weights))),
        max(_TILE_VALUES // block.n_samples, 1),
    )
    for start in range(0, len(block), step):
        run = slice(start, start + step)
        values = block.take(run).values().astype(float)
        if np.isinf(values).any():
            feature, row = np.argwhere(np.isinf(values))[0].tolist()
            raise InfiniteValueError(row, int(gathered.index[start + feature]))
        missing = np.isnan(values)
        values[missing] = 0
        scores += values.T @ weights[:, run].T + missing.T @ fills[:, run].T
        n_missing += int(missing.sum())
    return scores, n_missing


def _covariate_part(models: Sequence[TraitResult], given: Any, engine: Engine) -> np.ndarray:
    data, messages = engine.data, engine.messages
    part = np.zeros((data.n_samples, len(models)))
    categorical = {
        term.name: term.level is not None for model in models for term in model.covariates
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
    table = Joined(given, "covariate", list(categorical), data.samples, data.n_samples, messages)
    for name in categorical:
        values = table.values(name, as_text=categorical[name])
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
            terms = [term for term in model.covariates if term.name == name]
            known = ~absent
            if categorical[name]:
                known = np.isin(folded, [plain_label(term.level or "") for term in terms])
                if (unseen := ~known & ~absent).any():
                    messages.note(
                        f"Covariate {name!r} has levels that the fit of {model.trait!r} never saw "
                        f"({some(sorted(set(values[unseen])))}; "
                        f"{count(int(unseen.sum()), 'sample')}). They take the training average."
                    )
            for term in terms:
                value = folded == plain_label(term.level or "") if categorical[name] else values
                part[known, i] += term.coef * (value[known] - term.mean)
    return part
