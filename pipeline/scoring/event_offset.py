"""The events and offsets of the samples that are scored."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import SisnetError, some
from ..families import family_named
from ..messages import Messages
from ..records import TraitResult
from ..sources.base import Dataset
from ..traits.event_offset import Companion, companions, look_up


class Beside:
    """`given` has what the user gave for any of `options.COMPANIONS`. Otherwise a column is sought
    in the `sources` under the name that it had in the fit.
    """

    def __init__(
        self, given: Mapping[str, Any], sources: Sequence[Any], data: Dataset, messages: Messages
    ) -> None:
        self.given = {option: value for option, value in given.items() if value is not None}
        self.sources, self.data, self.messages = sources, data, messages

    def of(self, models: Sequence[TraitResult]) -> list[Companion | None]:
        """A run's traits that have a companion are all of one family."""
        option = family_named(models[0].family).companion if models[0].companion else None
        if others := sorted(set(self.given) - {option}):
            raise SisnetError(f"--{others[0]} does not apply: the fit had none.")
        where = self.sources, self.data, self.messages
        if option and self.given:
            return [*companions(option, self.given[option], len(models), *where)]
        names = [model.companion for model in models]
        found = {name: look_up(name, *where) for name in dict.fromkeys(names) if name}
        return [found.get(name or "") for name in names]

    def offsets(self, models: Sequence[TraitResult]) -> np.ndarray | float:
        """(traits, samples), with NaN for a sample that has none."""
        if family_named(models[0].family).companion != "offset":
            if "offset" in self.given:
                raise SisnetError("--offset does not apply: the fit had none.")
            return 0.0
        offsets, everyone = (
            np.zeros((len(models), self.data.n_samples)),
            np.arange(self.data.n_samples),
        )
        found = self.of(models)
        for row, model, one in zip(offsets, models, found, strict=True):
            if one:
                rows = one.having(everyone, self.messages, "they get no prediction")
                coded = family_named(model.family)(row[rows]).accompanied(
                    one.column(rows, self.messages)
                )
                row[:], row[rows] = np.nan, coded.extra
        if lacking := {
            m.companion for m, one in zip(models, found, strict=True) if m.companion and not one
        }:
            self.messages.warn(
                f"The fit had the offset {some(sorted(lacking))}, and none was given here, so the "
                "predictions are rates: counts at an offset of zero. For expected counts, give a "
                "table that has it with --covar or --pheno (offset=, in Python)."
            )
        return offsets
