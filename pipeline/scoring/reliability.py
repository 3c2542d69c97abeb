"""The reliability of a breeding value: its squared correlation with the true one. Under the mixed
model that the fit estimated, with k a sample's kinship with the training samples (Henderson 1975),

    reliability = ratio k'Pk / K_ii        P = V^-1 less the fixed terms' part,  V = W^-1 + ratio K

No model holds the training genotypes. They are taken from the scored data, or from the fit's own.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..engine.engine import Engine
from ..engine.plan import Gathered, Step, ask
from ..errors import SisnetError, some
from ..families.base import fixed_terms
from ..messages import Messages
from ..records import TraitResult
from ..runs.cluster import runner_for
from ..screening.block import Block
from ..screening.runner import Runner
from ..sources.base import Dataset
from .opening import open_for, ploidy_of
from .predict import Scorer
from .training import training_rows

TILE_VALUES = 1 << 23
MAX_PAIRS = 1 << 27  # of scored and training samples
QUICK = 2e11  # those pairs times the predictors, up to which reliabilities need not be asked for


class _Side(NamedTuple):
    """Some samples of a data set that is matched to the model."""

    scorer: Scorer
    rows: np.ndarray
    runner: Runner

    def standardised(self, columns: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Of these predictors of the model, with the training mean for whatever is missing."""
        scorer, out = self.scorer, np.zeros((len(columns), len(self.rows)), np.float32)
        data, at = scorer.data, np.searchsorted(scorer.ours["column"], columns)
        column, swapped = scorer.found.column[at], scorer.found.swapped[at]
        if len(wanted := np.unique(column[present := column >= 0])):
            engine = Engine(data, self.runner, Messages(quiet=True))
            [block] = engine.run(ask([Step(None, _block, wanted)]))
            values = block.take(np.searchsorted(wanted, column[present])).values()[:, self.rows]
            values = np.where(swapped[present, None], data.ploidy - values, values)
            centre = mean[present, None] + (0 if ploidy_of(scorer.run) else data.shift)
            out[present] = np.nan_to_num((values - centre) / sd[present, None], copy=False)
        return out


def _block(gathered: Gathered) -> Block:
    return gathered.block


class _Kinship(NamedTuple):
    """Over the training samples' mean diagonal."""

    training: np.ndarray
    between: np.ndarray  # (training, scored)
    own: np.ndarray  # each scored sample's


def reliabilities(
    scorer: Scorer, client: Any, wanted: bool | None, trained_on: Dataset | None = None
) -> np.ndarray | None:
    """(traits, samples), with NaN for a trait that has none. `trained_on` is the fit's data."""
    models, messages, runner = scorer.run.traits, scorer.messages, runner_for(client)
    found, last = np.full((len(models), scorer.data.n_samples), np.nan), dict[bytes, Any]()
    lacking: dict[str, list[str]] = {}
    for row, model in zip(found, models, strict=True) if wanted is not False else ():
        kinship: _Kinship | str = (
            "they need a quantitative trait, additive coding, the exact solver of --mixed, its "
            "polygenic weights and its details.npz"
        )
        if scorer.scores.store and model.blup and model.training:
            if (key := np.asarray(model.training.members).tobytes()) not in last:
                last = {key: _kinship(scorer, runner, model, bool(wanted), trained_on)}
            kinship = last[key]
        elif not wanted:
            continue
        if isinstance(kinship, str):
            lacking.setdefault(kinship, []).append(model.trait)
        else:
            row[:] = _reliability(model, kinship)
    say = messages.warn if wanted else messages.note
    for why, names in lacking.items():
        say(f"No reliabilities are given for {some(names)}: {why}.")
    return None if np.isnan(found).all() else found


def _reliability(model: TraitResult, kinship: _Kinship) -> np.ndarray:
    from scipy.linalg import cholesky, solve_triangular

    assert model.blup and model.heritability
    ratio = model.heritability.value / (1 - model.heritability.value)
    lower = cholesky(ratio * kinship.training + np.diag(1 / model.blup.weights), lower=True)
    terms = np.linalg.qr(solve_triangular(lower, fixed_terms(model.blup.basis).T, lower=True))[0]
    white = solve_triangular(lower, kinship.between, lower=True)
    explained = np.einsum("ij,ij->j", white, white) - np.sum((terms.T @ white) ** 2, axis=0)
    return (ratio * explained / np.maximum(kinship.own, 1e-12)).clip(0, 1)


def _kinship(
    scorer: Scorer, runner: Runner, model: TraitResult, wanted: bool, trained_on: Dataset | None
) -> _Kinship | str:
    """Or why there is none."""
    assert scorer.scores.store and model.polygenic and model.training
    weight, mean, sd = scorer.scores.store.numbers(model.polygenic, "weight", "mean", "sd")
    used, size = np.flatnonzero((weight != 0) & (sd > 0)), scorer.data.n_samples
    members = np.flatnonzero(np.unpackbits(np.asarray(model.training.members)))
    if (pairs := len(members) * size) > MAX_PAIRS:
        return "so many samples would take too much memory. Score fewer at a time"
    if pairs * len(used) > QUICK and not wanted:
        return "they would take much longer than the scores. To have them, give --reliability"
    scored, step = _Side(scorer, np.arange(size), runner), TILE_VALUES // (size + len(members)) + 16
    for side in _training_sides(scored, members, trained_on):
        among = side.scorer is scorer
        training, between = np.zeros((len(members),) * 2), np.zeros((len(members), size))
        own = np.full(
            size, float(np.sum(scorer.found.column[np.isin(scorer.ours["column"], used)] < 0))
        )
        for run in np.split(used, np.arange(step, len(used), step)):
            theirs = scored.standardised(run, mean[run], sd[run])
            ours = theirs[:, side.rows] if among else side.standardised(run, mean[run], sd[run])
            if np.abs(ours.mean(axis=1)).max(initial=0) > 1e-3:  # other samples, by the same ids
                break
            between += ours.T @ theirs
            training += 0 if among else ours.T @ ours
            own += np.einsum("ij,ij->j", theirs, theirs)
        else:
            training = between[:, side.rows] if among else training
            scale = max(training.diagonal().mean(), 1e-12)
            return _Kinship(training / scale, between / scale, own / scale)
    return (
        "they need the training samples' genotypes. Score a file that has those too, or put the "
        f"fit's input back at {scorer.run.input.location}"
    )


def _training_sides(scored: _Side, members: np.ndarray, data: Dataset | None) -> Iterator[_Side]:
    """The places where the training samples may be."""
    scorer, source, quiet = scored.scorer, scored.scorer.run.input, Messages(quiet=True)
    rows = training_rows(scorer.run, scorer.data, members, quiet)
    if rows is None and scorer.data.n_samples == source.n_samples:
        yield scored._replace(rows=members)
    elif rows is not None and np.array_equal(np.sort(rows[rows >= 0]), members):
        yield scored._replace(rows=np.argsort(rows)[-len(members) :])
    with suppress(SisnetError):
        if data is None and os.path.exists(source.location):
            data = open_for(scorer.run, source.location, quiet)
        if data is not None and data.n_samples == source.n_samples:
            yield _Side(Scorer(scorer.scores, data, quiet), members, scored.runner)
