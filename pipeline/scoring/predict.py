"""Linear scores of saved models on any data, reading only the selected columns."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..families import family_named
from ..fitting.engine import Engine, Gathered, Step, ask
from ..messages import Messages
from ..records import Run, TraitResult
from ..runs.cluster import runner_for
from ..screening.block import InfiniteValueError
from ..sources.base import Dataset, Features, labels
from ..sources.concat import Concat
from ..sources.multiallelic import alt_shares
from .alleles import wanted_alts
from .covariates import covariate_part
from .joins import marked
from .locating import locate_selected
from .matching import How, Matches

_TILE_VALUES = 1 << 22


def predictions(
    run: Run,
    data: Dataset,
    covariates: Any,
    client: Any,
    messages: Messages,
    any_samples: bool = False,
) -> dict[str, np.ndarray]:
    """A table, long over traits.

    With `any_samples`, a file that holds none of the predictors has no say in who is scored.
    """
    families = [family_named(model.family) for model in run.traits]
    ours, found = locate_selected(run, data, messages)
    if any_samples:
        data, found = _needed_files(data, found, np.isin(ours["column"], _selected(run)))
    for note in data.notes:
        messages.note(note)
    engine = Engine(data, runner_for(client), messages)
    linear = _predictor_part(run, ours, found, engine).T
    linear += covariate_part(run.traits, covariates, engine).T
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


def _selected(run: Run) -> np.ndarray:
    return np.concatenate([model.effects.column for model in run.traits])


def _needed_files(data: Dataset, found: Matches, used: np.ndarray) -> tuple[Dataset, Matches]:
    """Without the files that leave samples out, such as the males' chrY, if they are not used."""
    if not isinstance(data, Concat) or all(p.n_samples == data.n_samples for p in data.parts):
        return data, found
    columns = np.append(found.column[used], [column for _, column, _ in found.more])
    home = np.searchsorted(data.offsets, columns[columns >= 0], "right") - 1
    sizes = np.array([part.n_samples for part in data.parts])
    needed = marked(home if len(home) else sizes.argmax(0, keepdims=True), len(sizes))
    shifts = np.cumsum(np.diff(data.offsets) * ~needed)

    def shifted(column: Any) -> Any:
        part = np.searchsorted(data.offsets, column, "right") - 1
        return np.where((column >= 0) & needed[part], column - shifts[part], -1)

    more = [(row, int(shifted(column)), swapped) for row, column, swapped in found.more]
    parts = list(compress(data.parts, needed))
    narrowed = parts[0] if len(parts) == 1 else Concat(parts)
    return narrowed, replace(found, column=shifted(found.column), more=more)


def _predictor_part(run: Run, ours: Features, found: Matches, engine: Engine) -> np.ndarray:
    """(samples, traits). A missing value, or an absent predictor, takes its training mean."""
    models = run.traits
    coef, mean = np.zeros((2, len(models), len(found.column)))
    for i, model in enumerate(models):
        rows = np.searchsorted(ours["column"], model.effects.column)
        coef[i, rows], mean[i, rows] = model.effects.coef, model.effects.mean
        _check_absent(run, model, found.column[rows] < 0, engine)
    absent = found.column < 0
    base = np.array([model.intercept for model in models]) + (coef * mean)[:, absent].sum(axis=1)
    # A term is a column of the data with its weights. The first of a predictor's takes its mean.
    first = np.flatnonzero(~absent & coef.any(axis=0))
    terms = np.column_stack([first, found.column[first], found.swapped[first]])
    terms = np.vstack([terms, *(term for term in found.more if term[0] in first)])
    rows, columns, swapped = terms.T
    coef, mean = coef[:, rows], mean[:, rows] * (np.arange(len(rows)) < len(first))
    # The score is base + weights'(x, with 0 for missing) + fills'(1 for missing).
    base += 2 * coef @ swapped
    weights, fills = coef * (1 - 2 * swapped), coef * (mean - 2 * swapped)
    shares = _shares(ours, found, first, engine)
    solve = partial(_score, columns, weights, fills, shares)
    [(scores, n_missing)] = engine.run(ask([Step(None, solve, columns)]))
    if n_missing:
        engine.messages.note(f"Imputed {count(n_missing, 'missing value')} by the training mean.")
    return base + scores


def _shares(
    ours: Features, found: Matches, rows: np.ndarray, engine: Engine
) -> dict[int, np.ndarray]:
    """Where a column counts more ALT alleles than the model's: their share, by place in `rows`."""
    places = np.flatnonzero(found.are(How.SURPLUS)[rows])
    if not len(rows := rows[places]):
        return {}
    data, columns = engine.data, found.column[rows]
    theirs, fields = data.features(columns), ("effect_allele", "other_allele")
    alleles = [ours[name][rows] for name in fields] + [theirs[name] for name in fields]
    alts = list(map(wanted_alts, *alleles, found.are(How.OTHER_STRAND)[rows]))
    shares = dict(zip(places.tolist(), alt_shares(data, columns.tolist(), alts), strict=True))
    if summed := list(compress(labels(theirs), (share is None for share in shares.values()))):
        engine.messages.warn(
            f"{data.location} holds only the sum of the ALT alleles of {some(summed)}, so a "
            "carrier of another is scored as if it were the model's. Score the VCF or the .pgen "
            "itself, or split the sites with bcftools norm -m-."
        )
    return {place: share for place, share in shares.items() if share is not None}


def _check_absent(run: Run, model: TraitResult, absent: np.ndarray, engine: Engine) -> None:
    if not absent.any():
        return
    sizes = np.abs(model.effects.coef) * model.effects.sd
    share = sizes[absent].sum() / sizes.sum()
    names = some(run.names.of(model.effects.column[absent]))
    text = (
        f"{engine.data.location}: absent are {absent.sum():,} of the {len(absent):,} predictors of "
        f"{model.trait!r} ({names}), with {share:.0%} of its weight"
    )
    if share > 0.5:
        raise SisnetError(f"{text}. Check the ids, the alleles and the genome build.")
    engine.messages.note(f"{text}. They take their training means.")


def _score(
    columns: np.ndarray,
    weights: np.ndarray,
    fills: np.ndarray,
    shares: dict[int, np.ndarray],
    gathered: Gathered,
) -> tuple[np.ndarray, int]:
    block, n_missing = gathered.block, 0
    places = np.searchsorted(gathered.index, columns)
    scores, step = (
        np.zeros((block.n_samples, len(weights))),
        max(_TILE_VALUES // block.n_samples, 1),
    )
    for start in range(0, len(columns), step):
        run = slice(start, start + step)
        values = block.take(places[run]).values().astype(float)
        if np.isinf(values).any():
            feature, row = np.argwhere(np.isinf(values))[0].tolist()
            raise InfiniteValueError(row, int(columns[start + feature]))
        for term in shares.keys() & range(start, start + len(values)):
            values[term - start] *= shares[term]
        missing = np.isnan(values)
        values[missing] = 0
        scores += values.T @ weights[:, run].T + missing.T @ fills[:, run].T
        n_missing += int(missing.sum())
    return scores, n_missing
