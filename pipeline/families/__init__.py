"""The kinds of trait. Each is a module with a `FAMILY`, named in `options.FAMILIES`."""

from importlib import import_module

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


def linear_version(response: Family) -> Family:
    """The same values, in the most general family."""
    return family_named(FAMILIES[0])(response.y)
