"""The fixed grid of models that cross-validation compares: every fold fits the same points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .concave import approach, settle
from .methods import Method
from .problem import Penalty, Problem
from .tuning import Stage, adaptive_weights, local_linear_step

STEP = np.log(2.5) / 8  # between l1 values, in logs
ANCHOR_EVERY = 4  # stage 2 starts from every fourth stage-1 solution
GAMMAS = (0.0, 0.5, 1.0, 2.0)  # at 0 the model is stage 1 itself
RIDGES = (0.0, 0.05, 0.5)
SECOND_L1S = 2.0 ** np.arange(2, -4, -1)  # stage 2's l1 on a typical coefficient, over stage 1's


class Point(NamedTuple):
    ridge: float  # l2 over the null Hessian's diagonal
    step: int  # stage 1's l1 is the largest times exp(-STEP * step)
    gamma: float
    second_step: int


@dataclass(frozen=True)
class Grid:
    method: Method
    gamma: float | None
    weight_offset: float
    first_anchor: int  # shallower anchors have been tried already
    last_step: int

    def walk(
        self, problem: Problem, top: float, n_samples: int, only: Point | None = None
    ) -> Iterator[tuple[Point, Stage, Stage]]:
        """Each point with its two stages. A path that ends early repeats its last solution."""
        columns = np.arange(len(problem.null_gradient))
        l1s = top * np.exp(-STEP * np.arange((only.step if only else self.last_step) + 1))
        ridges = RIDGES if self.method.ridged else (0.0,)
        gammas = GAMMAS if self.gamma is None else (self.gamma,)
        gammas = (only.gamma,) if only else gammas if self.method.adaptive else (0.0,)
        for ridge in (only.ridge,) if only else ridges:
            limit = 2 * n_samples if ridge else int(0.9 * n_samples)
            penalty = Penalty(ridge * problem.null_hessian, np.ones(len(columns)))
            path = problem.path(l1s, penalty, limit)
            penalty, path = local_linear_step(problem, self.method, penalty, path, limit)
            if self.method.stationary and (slope := self.method.derivative):
                penalty, path = approach(problem, slope, penalty, path, limit)
                if only:
                    penalty, path = settle(problem, slope, penalty, path, len(path.l1) - 1)
            for step in (only.step,) if only else range(len(l1s)):
                first = Stage(columns, penalty, path, min(step, len(path.l1) - 1))
                anchor = step == 0 or (step >= self.first_anchor and step % ANCHOR_EVERY == 0)
                for gamma in gammas:
                    if gamma == 0:
                        yield Point(ridge, step, 0.0, 0), first, first
                    elif anchor:
                        for second_step, final in enumerate(self._adapt(problem, first, gamma)):
                            yield Point(ridge, step, gamma, second_step), first, final

    def _adapt(self, problem: Problem, first: Stage, gamma: float) -> list[Stage]:
        columns, weights = adaptive_weights(first, gamma, self.weight_offset)
        typical = np.mean(weights ** (-1 / gamma)) ** -gamma if len(columns) else 1.0
        penalty = replace(first.penalty, weights=weights)
        path = problem.subset(columns).path(first.l1 / typical * SECOND_L1S, penalty, len(columns))
        steps = np.minimum(np.arange(len(SECOND_L1S)), len(path.l1) - 1)
        return [Stage(columns, penalty, path, step) for step in steps.tolist()]
