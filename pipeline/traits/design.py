"""The columns that bear on a trait's variance: its weights, variance groups and trials."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import SisnetError, count, some
from ..messages import Messages
from ..tables.join import by_sample
from .event_offset import TableColumn
from .reduction import reduced
from .trait import Trait

MAX_LEVELS = 500
WIDEST = 1e6  # the largest weight over the median; beyond it, rounding shows in the scan


def flag(option: str) -> str:
    return option.replace("_", "-")


@dataclass(frozen=True)
class Design:
    columns: dict[str, TableColumn]  # by which of `options.DESIGN_COLUMNS` gave them
    messages: Messages

    def _labels(self, option: str) -> np.ndarray:
        table, at, rows = self.columns[option]
        return by_sample(table.values(at, self.messages, as_text=True), rows)

    def _weights(self, rows: np.ndarray) -> np.ndarray:
        column = self.columns["weights"].column(rows, self.messages)
        weights = column.numbers("the weights")
        if len(wrong := np.flatnonzero(weights < 0)):
            raise SisnetError(
                f"{column.place(wrong[0])}: the weight {column.name!r} is {weights[wrong[0]]:g}, "
                f"and a weight cannot be negative ({count(len(wrong), 'such value')}). Give 1 / "
                "the residual variance, or 0 to leave a row out."
            )
        if weights.any() and weights.max() > WIDEST * np.median(weights[weights > 0]):
            raise SisnetError(
                f"{column.place(int(weights.argmax()))}: the weight {column.name!r} is "
                f"{weights.max():g}, over a million times the median. Correct or cap it."
            )
        return weights

    def having(self, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that have a value in each column, and a weight above zero."""
        for option, column in self.columns.items():
            if option == "weights":
                rows = column.having(rows, self.messages, "they are left out")
                why, lacking = "0", self._weights(rows) == 0
            else:
                why, lacking = "missing", self._labels(option)[rows] == ""
            if lacking.any():
                n_rows = count(int(lacking.sum()), "row")
                self.messages.note(f"{column.name!r} is {why} in {n_rows}: they are left out.")
            if not len(rows := rows[~lacking]):
                raise SisnetError(
                    f"--{flag(option)}: {column.name!r} is {why} or absent wherever the trait has "
                    "a value."
                )
        return rows

    def covariates(self) -> dict[str, np.ndarray]:
        """Each trial has an effect."""
        trial = self.columns.get("trial")
        return {trial.name: self._labels("trial")} if trial else {}

    def applied(self, trait: Trait, sample: np.ndarray | None) -> Trait:
        """If the trait's rows are records, `sample` is each one's."""
        who, rows, columns = f"trait {trait.name!r}", trait.rows, self.columns
        for option in [*columns, *["repeated"] * (sample is not None)]:
            trait.response.require_weights(who, flag(option))
        unit = 1.0
        if "weights" in columns:
            unit = float((weights := self._weights(rows)).mean())
            trait = replace(trait, response=trait.response.weighted(weights))
        groups = {columns[k].name: self._labels(k)[rows] for k in columns if k != "weights"}
        if not groups and sample is None:
            return trait
        levels = set(zip(*groups.values(), strict=True))
        if len(levels) > min(MAX_LEVELS, len(rows) / 3):
            raise SisnetError(
                f"{who}: {some(groups)} has {len(levels):,} levels in {len(rows):,} rows, too many "
                "for each to have a variance. It must name groups, and not be a quantity."
            )
        trial = next(iter(self.covariates()), None)
        return reduced(trait, rows if sample is None else sample, trial, groups, unit).check()
