"""The kinds of trait. Each is a module with a `FAMILY`, named in `options.FAMILIES`."""

from collections.abc import Collection
from importlib import import_module

import numpy as np

from ..errors import SisnetError
from ..options import FAMILIES
from .base import Column, Family


def family_named(name: str) -> type[Family]:
    family: type[Family] = import_module(f".{name}", __name__).FAMILY
    return family


def family_for(column: Column, wanted: str) -> type[Family]:
    """The family asked for, or else the last in the table that claims the values."""
    if wanted != "auto":
        return family_named(wanted)
    return next(kind for kind in map(family_named, reversed(FAMILIES)) if kind.claims(column))


def family_given(wanted: str, options: Collection[str]) -> str:
    """The family asked for; or if none was, the one that takes these `options.SECOND_COLUMNS`."""
    for option in options:
        takers = [name for name in FAMILIES if family_named(name).second_column == option]
        if (wanted := takers[0] if wanted == "auto" else wanted) not in takers:
            raise SisnetError(
                f"--{option} is for --family {' or '.join(takers)}, and this trait is {wanted}."
            )
    return wanted


def general(values: np.ndarray) -> Family:
    """In the most general family."""
    return family_named(FAMILIES[0])(values)
