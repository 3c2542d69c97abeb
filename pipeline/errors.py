"""The errors a user can act on. Each message names the cause and the remedy."""

import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, SupportsIndex


class SisnetError(ValueError):
    """The inputs or options cannot be used."""


class RunError(SisnetError):
    """The inputs may be fine, but the machine or the cluster failed. Finished work is kept."""


@contextmanager
def refusing(problem: str, advice: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn a library's errors of these `kinds` into ours, as "problem (its words). advice"."""
    try:
        yield
    except (SisnetError, MemoryError):
        raise
    except kinds as error:
        raise SisnetError(f"{problem} ({str(error).strip()}). {advice}".strip()) from None


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SisnetError(f"{purpose} needs {module}. {install_advice(extra)}") from None


def install_advice(extra: str) -> str:
    return (
        f"Install it with: pip install 'sisnet[{extra}]' (in a checkout: pip install '.[{extra}]')"
    )


def some(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, quoted, for a message."""
    first = [repr(str(item)[:60]) for item in islice(items, limit + 1)]
    return ", ".join(first[:limit]) + (", ..." if len(first) > limit else "")


def count(number: SupportsIndex, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("s") else "s")


def size_text(n_bytes: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if n_bytes < 1024:
            return f"{n_bytes:.{1 if unit == 'GiB' else 0}f} {unit}"
        n_bytes /= 1024
    return f"{n_bytes:,.1f} TiB"
