"""Times to an event, censored on the right: Cox's proportional hazards."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import SisnetError, count, some
from ..records import Survival
from ..solvers.cox import PartialLikelihood
from ..solvers.tails.spa import NODES, Cumulants
from .base import (
    MIN_FOR_INTERVAL,
    Accuracy,
    Column,
    NullFit,
    ScoreTails,
    TrainingSummary,
    half_width,
    logit_limits,
    mid_ranks,
)
from .events import events_in_words
from .likelihood import LogLinearFamily

MIN_EVENTS, FEW_EVENTS = 3, 20
N_GROUPS, MAX_STEPS = 3, 200  # of the survival curves


class Cox(LogLinearFamily):
    """`y` is the time, and `extra` is 1 for an event and 0 for a censored time."""

    name, effect, ratio, weight_type = "cox", "Log hazard ratio", "hazard_ratio", "log(HR)"
    second_column, needs_second_column, coupled = "event", True, True

    @classmethod
    def code(cls, column: Column) -> Self:
        times = column.not_negative("a time", "Give the time from entry to the event or censoring.")
        return cls(times)

    @classmethod
    def second_column_among(cls, first: np.ndarray, second: np.ndarray) -> int:
        """The time comes first, as in R's Surv, unless only the first can be the event."""
        binary = [set(values[values == values].tolist()) <= {0, 1} for values in (first, second)]
        return 0 if binary == [True, False] else 1

    def with_second_column(self, column: Column) -> Self:
        """R's coding shows in the whole table, whichever samples are in use."""
        values, seen = column.values, column.all_values
        if values.dtype == object:
            values = seen = events_in_words(column)
        low = int(2 in seen and 0 not in seen)
        if len(wrong := np.flatnonzero((values != low) & (values != low + 1))):
            levels = [f"{x:g}" for x in np.unique(values)]
            raise SisnetError(
                f"{column.place(wrong[0])}: the event {column.name!r} holds {some(levels)}. It "
                "must be 0 for censored and 1 for an event, or 1 and 2 as in R."
            )
        if low:
            column.note(f"The event {column.name!r} is read as R does: 1 censored, 2 an event.")
        return replace(self, extra=values - low, classes=(str(low), str(low + 1)))

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        assert self.extra is not None
        return PartialLikelihood(self.y, self.extra)

    @property
    def n_events(self) -> int:
        assert self.extra is not None
        return int(self.extra.sum())

    def check(self, who: str) -> None:
        if self.n_events < MIN_EVENTS:
            raise SisnetError(
                f"{who} has {count(self.n_events, 'event') if self.n_events else 'no event'} among "
                f"{count(len(self.y), 'sample')}. A fit needs at least {MIN_EVENTS}: check that "
                "the event's column has 1 for an event, and 0 for a censored time."
            )
        if len(self.likelihood.order) == self.n_events and len(self.likelihood.runs) == 1:
            raise SisnetError(
                f"{who} has all its events at the last time, {self.y.max():g}, so no sample "
                "outlasts one. Check that the event's column has 1 for an event, and not for the "
                "end of follow-up."
            )

    def describe(self) -> str:
        censored = len(self.y) - self.n_events
        return (
            f"a survival time (cox), with {count(self.n_events, 'event')} and {censored:,} censored"
        )

    def outcomes(self) -> dict[str, int]:
        return {"events": self.n_events}

    def strata(self) -> np.ndarray:
        return self.likelihood.y

    def cautions(self, null: NullFit) -> list[str]:
        few = (
            f"With only {self.n_events} events, the selection and the hazard ratios are unreliable."
        )
        return [few] * (self.n_events < FEW_EVENTS) + super().cautions(null)

    def noise_variance(self) -> float:
        """Of the extreme-value distribution."""
        return np.pi**2 / 6

    def score_tails(self, state: np.ndarray) -> ScoreTails:
        """Given the time that each spent at risk, the samples' events are Poisson counts, so the
        SPA has  K(t) = sum(mu (exp(g t) - 1 - g t))  (Dey et al. 2022).
        """
        step = 60 / NODES
        cumulants = Cumulants.integrated(np.exp(step * (np.arange(NODES) - NODES // 2)), step)
        return ScoreTails(cumulants, np.log(self.variances(state)), np.ones(len(state)))

    def ranking_skill(self, linear: np.ndarray) -> dict[str, float]:
        concordant, comparable = self.likelihood.pairs(linear)
        return {"c_index": concordant.sum() / comparable.sum() if comparable.any() else np.nan}

    def accuracy(self, linear: np.ndarray, training_mean: float) -> Accuracy:
        """C = sum(c) / sum(m),  over each sample's concordant and comparable pairs (Harrell et al.
        1982). The interval is on the logit scale, by the infinitesimal jackknife:

            Var C = sum((2 (c - C m) / sum(m))^2)
        """
        value = float(self.ranking_skill(linear)["c_index"])
        if self.n_events < MIN_FOR_INTERVAL or not 0 < value < 1:
            return Accuracy("c_index", value)
        concordant, comparable = self.likelihood.pairs(linear)
        influence = 2 * (concordant - value * comparable) / comparable.sum()
        reach = half_width(influence @ influence, self.n_events - 1)
        return Accuracy("c_index", value, *logit_limits(value, reach))

    def training_summary(self, linear: np.ndarray, n_terms: int) -> TrainingSummary:
        """The average sample has a score of zero. Equal scores stay in one risk group."""
        linear = linear - (level := float(linear.mean()))
        thirds = N_GROUPS * (mid_ranks(linear) - 0.5) // len(linear)
        group, events = np.unique(thirds, return_inverse=True)[1], self.likelihood.y
        curves = [_kaplan_meier(self.y[group == g], events[group == g]) for g in np.unique(group)]
        steps = np.hstack(curves)
        survival = Survival(
            np.repeat(np.arange(len(curves)), [curve.shape[1] for curve in curves]),
            steps[0],
            steps[1],
            np.bincount(group),
            np.bincount(group, events).astype(np.int64),
        )
        skill = float(self.ranking_skill(linear)["c_index"])
        return TrainingSummary(
            -level, {"training_c_index": skill} if skill == skill else {}, survival
        )


def _kaplan_meier(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """S(t) = prod(1 - events / at risk),  over the times up to t  (Kaplan and Meier 1958).

    Returns the times and S: from (0, 1), at every drop, to the last time.
    """
    times, at, leaving = np.unique(time, return_inverse=True, return_counts=True)
    events = np.bincount(at, event)
    survival = np.cumprod(1 - events / np.cumsum(leaving[::-1])[::-1])
    kept = np.flatnonzero(events)
    if len(kept) > MAX_STEPS:  # each drop that is kept crosses a level, or ends a stretch of time
        levels = (1 - survival[kept]) / (1 - survival[-1]) + times[kept] / times[-1]
        kept = kept[np.diff(np.floor(levels * MAX_STEPS / 2), append=np.inf) > 0]
    kept = np.union1d(kept, [len(times) - 1])
    return np.array([np.append(0, times[kept]), np.append(1, survival[kept])])


FAMILY = Cox
