"""A run, as the plots and the tables look into it."""

from typing import TypeVar

from ..errors import SisnetError, some
from ..records import Run, TraitResult

T = TypeVar("T")


def detail(record: T | None) -> T:
    """A part of a trait's result that may be absent."""
    if record is None:
        raise SisnetError("this needs details.npz, which was not beside model.json.")
    return record


class View:
    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def traits(self) -> list[str]:
        return [model.trait for model in self._run.traits]

    def _model(self, trait: str | None) -> TraitResult:
        if trait is None and len(self.traits) == 1:
            return self._run.traits[0]
        if trait not in self.traits:
            raise SisnetError(f"name one of the result's traits: {some(self.traits, 20)}.")
        return self._run.traits[self.traits.index(trait)]

    def _fitted(self, trait: str | None) -> TraitResult:
        self._require_fit()
        return self._model(trait)

    def _require_fit(self) -> None:
        if (task := self._run.task) != "fit":
            raise SisnetError(
                f"this is the result of `{task}`, which fits no model. Run `sisnet fit`."
            )
