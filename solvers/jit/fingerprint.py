"""What a kernel is compiled from, as this process imported it.

The files may have changed since, as when the package is upgraded under a running notebook. So the
fingerprint is of the objects in memory: a function's bytecode, and all that it names, in turn.
"""

import re
from collections.abc import Iterator
from functools import partial, partialmethod
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from xxhash import xxh3_128_hexdigest

_PACKAGE = __name__.split(".")[0]
_INCIDENTAL = re.compile(r"__(dict|weakref|doc|annotat\w*|firstlineno|slotnames)__")
_CODE = "code", "consts", "names", "argcount", "kwonlyargcount", "flags", "exceptiontable"


def fingerprint(function: FunctionType, *more: Any) -> str:
    """It follows the code of this package and of the function's own. Libraries go by name."""
    packages, words = {_PACKAGE, function.__module__.split(".")[0]}, []
    seen: dict[int, tuple[int, Any]] = {}  # holding each, so that its id is not used again
    waiting = [function, *more]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            words.append(f"@{seen[id(value)][0]}")
            continue
        if callable(value):  # the circles all pass through these
            seen[id(value)] = len(seen), value
        label, parts = _parts(value, packages)
        words.append(f"{label}({len(parts)})")
        waiting += parts
    return xxh3_128_hexdigest(" ".join(words).encode())


def _parts(value: Any, packages: set[str]) -> tuple[str, list[Any]]:
    """A label, and what else the value stands for."""
    kind = type(value).__name__
    if isinstance(value, tuple | list):
        return kind, list(value)
    if isinstance(value, dict):
        return kind, list(value.items())
    if isinstance(value, set | frozenset):
        return kind, sorted(value, key=repr)
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype} {value.shape} {xxh3_128_hexdigest(value.tobytes())}", []
    if isinstance(value, CodeType):
        return kind, [getattr(value, f"co_{name}") for name in _CODE]
    if isinstance(value, partial | partialmethod):
        return kind, [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return kind, [value.fget]
    if isinstance(value, MethodType):
        return kind, [value.__func__, value.__self__]
    if isinstance(value, ModuleType):
        return value.__name__, []
    home = str(getattr(value, "__module__", ""))
    if home.split(".")[0] not in packages:
        return f"{home}.{value.__name__}" if hasattr(value, "__name__") else repr(value), []
    if isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if not _INCIDENTAL.fullmatch(k)}
        return value.__name__, [value.__bases__, members]
    if hasattr(value, "__wrapped__"):  # a kernel, a cached function or a context manager
        return kind, [value.__wrapped__, getattr(value, "fastmath", None)]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = value.__defaults__, value.__kwdefaults__
        return kind, [value.__code__, defaults, cells, *_named(value, packages)]
    return kind, [type(value), vars(value)]


def _named(function: FunctionType, packages: set[str]) -> Iterator[tuple[str, Any]]:
    """The globals that it may use, and their attributes where they are modules of ours."""
    names = sorted(set(_names(function.__code__)))
    for name in filter(function.__globals__.__contains__, names):
        yield name, (value := function.__globals__[name])
        if isinstance(value, ModuleType) and value.__name__.split(".")[0] in packages:
            yield from ((own, vars(value)[own]) for own in names if own in vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
