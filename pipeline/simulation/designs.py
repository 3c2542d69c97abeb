"""Linear-model designs: the user's own, and those of the paper's three tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SisnetError


@dataclass(frozen=True)
class Design:
    """y = X beta + sigma e, with Gaussian rows of X whose columns j and k correlate as rho^|j - k|.

    `beta` is a vector, or a function that draws one from a numpy Generator for each replicate.
    A `covariance` matrix replaces `rho`.
    """

    n: int
    beta: ArrayLike | Callable[[np.random.Generator], ArrayLike]
    rho: float = 0.0
    sigma: float = 1.0
    covariance: ArrayLike | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        if not -1 < self.rho < 1 or self.sigma < 0:
            raise SisnetError(
                "a design needs rho strictly between -1 and 1, and sigma not negative."
            )

    def _draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        beta = np.asarray(self.beta(rng) if callable(self.beta) else self.beta, float)
        columns = rng.standard_normal((len(beta), self.n))
        if self.covariance is not None:
            columns = np.linalg.cholesky(np.asarray(self.covariance, float)) @ columns
        elif self.rho:
            for j in range(1, len(beta)):
                columns[j] = self.rho * columns[j - 1] + np.sqrt(1 - self.rho**2) * columns[j]
        return columns.T, beta @ columns + self.sigma * rng.standard_normal(self.n), beta

    def _model_error(self, error: np.ndarray) -> float:
        """error' Sigma error, the paper's MSE."""
        wrong = np.flatnonzero(error)
        if self.covariance is not None:
            covariance = np.asarray(self.covariance)[np.ix_(wrong, wrong)]
        else:
            covariance = self.rho ** np.abs(np.subtract.outer(wrong, wrong))
        return float(error[wrong] @ covariance @ error[wrong])


def _threes(n: int, p: int, rho: float, name: str) -> Design:
    return Design(n, 3.0 * (np.arange(p) < 3 * (p // 9)), rho, 6.0, name=name)


def _fan_lv(rng: np.random.Generator) -> np.ndarray:
    """Eight of  (-1)^u (4 log(n) / sqrt(n) + |z|),  with u ~ Bernoulli(0.4)  (Fan and Lv 2008)."""
    sizes = 4 * np.log(200) / np.sqrt(200) + np.abs(rng.standard_normal(8))
    return np.append(np.where(rng.random(8) < 0.4, -sizes, sizes), np.zeros(992))


Methods = dict[str, dict[str, Any]]


def paper_table(name: str, extra: Iterable[str] = ()) -> tuple[list[Design], Methods]:
    """A table's designs, and its rows as the options of a fit; then rows for `extra` methods."""
    literal = {"aenet_paper": {"rescale": "paper"}}
    if name == "table3":
        rows: Methods = {"aenet": {}, "scad": {"method": "scad"}}
        return [Design(200, _fan_lv, sigma=1.5, name="3")], _extended(rows | literal, extra)
    if name not in ("table1", "table2"):
        raise SisnetError(
            f"there is no {name!r}: choose table1, table2 or table3, or pass a Design."
        )
    gamma, sizes = 3, ((100, 35), (200, 51), (400, 75))
    if name == "table2":
        gamma, sizes = 5, ((100, 81), (200, 131), (800, 339))
    rows = {method: {"method": method} for method in ("lasso", "alasso", "enet", "aenet", "scad")}
    designs = [_threes(n, p, rho, name[-1]) for rho in (0.5, 0.75) for n, p in sizes]
    shared = {"gamma": gamma, "screen_size": sizes[-1][1]}
    rows = _extended(rows | literal, extra)
    return designs, {row: options | shared for row, options in rows.items()}


def _extended(rows: Methods, methods: Iterable[str]) -> Methods:
    return rows | {method: {"method": method} for method in methods if method not in rows}
