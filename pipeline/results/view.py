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


def model_named(run: Run, trait: str | None) -> TraitResult:
    """A lone trait needs no name."""
    for model in run.traits:
        if model.trait == trait or (trait is None and len(run.traits) == 1):
            return model
    raise SisnetError(
        f"name one of the result's traits: {some((m.trait for m in run.traits), 20)}."
    )
