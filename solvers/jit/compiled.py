"""How kernels are compiled: by numba on first use, serial and free of the GIL.

A kernel takes arrays, numbers and tuples of them, and returns a number or nothing. It allocates no
array, so that it can be saved as `machine_code`. One that cannot be saved, like every kernel away
from Linux, runs through numba's own dispatcher and cache, which are only slower to start.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, update_wrapper
from types import FunctionType
from typing import Any

import numpy as np

from . import machine_code
from .fingerprint import fingerprint
from .machine_code import MachineCode
from .private import make_private

_CONTIGUOUS, _ALIGNED, _WRITEABLE = 0x1, 0x100, 0x400  # numpy's flags
_FLAGS = _CONTIGUOUS | _ALIGNED | _WRITEABLE
_PLATFORM = sys.platform, sys.implementation.name, sys.byteorder, sys.maxsize
_SAVED = _PLATFORM == ("linux", "cpython", "little", 2**63 - 1) and not machine_code.disabled()
_RETURNED = 0, -2  # numba's status after a value, and after None
_DATA = object.__basicsize__  # where numpy's C interface puts an array's pointer
_address = ctypes.c_int64.from_address  # five times faster than `array.ctypes.data`
_SCALARS = {bool: "bool", int: "int64", float: "float64"}
_lock = threading.RLock()
_listeners: list[Callable[[bool], None]] = []


@contextmanager
def announcing(listener: Callable[[bool], None]) -> Iterator[None]:
    """Meanwhile, call `listener` before each compilation here, with whether it can be saved."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class Deferred:
    """What a kernel may call. numba meets it only when that kernel is compiled."""

    def for_numba(self, bare: bool) -> Any:
        """`bare` is without numba's runtime, and without an entry from Python."""
        raise NotImplementedError


class Kernel(Deferred):
    def __init__(self, function: Any, fastmath: set[str] | bool) -> None:
        self.function, self.fastmath = function, fastmath
        self._dispatchers: dict[bool, Any] = {}
        self._ready: dict[Any, Callable[[list[Any]], Any] | None] = {}
        update_wrapper(self, function)

    def __reduce__(self) -> str:
        return str(self.function.__qualname__)

    def __call__(self, *arguments: Any) -> Any:
        if not _SAVED:
            return self.for_numba(False)(*arguments)
        words: list[Any] = []
        kinds = _flatten(arguments, words)
        if kinds not in self._ready:
            with _lock:
                if kinds not in self._ready:
                    self._ready[kinds] = self._prepare(kinds)
        run = self._ready[kinds]
        return run(words) if run else self.for_numba(False)(*arguments)

    def for_numba(self, bare: bool) -> Any:
        with _lock:
            if bare not in self._dispatchers:
                self._dispatchers[bare] = self._dispatcher(bare)
            return self._dispatchers[bare]

    def _dispatcher(self, bare: bool) -> Any:
        from numba import njit

        own, config = self.function, sys.modules["numba"].config
        used = {name: own.__globals__.get(name) for name in own.__code__.co_names}
        called = {k: v.for_numba(bare) for k, v in used.items() if isinstance(v, Deferred)}
        function = FunctionType(own.__code__, own.__globals__ | called)
        jit = partial(njit, function, nogil=True, error_model="numpy", fastmath=self.fastmath)
        if bare:
            return jit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
        # numba's cache checks neither who wrote it nor what a function calls, so we place it.
        top, usual = machine_code.writable_folder(), config.CACHE_DIR
        if top and make_private(folder := top / self._name(), 0o700):
            config.CACHE_DIR = str(folder)
            try:
                return jit(cache=True)
            except RuntimeError:  # the function has no file
                pass
            finally:
                config.CACHE_DIR = usual
        return jit()

    def _name(self, kinds: tuple = ()) -> str:
        own = self.function
        return f"{own.__module__}.{own.__name__}-{fingerprint(own, self.fastmath, repr(kinds))}"

    def _prepare(self, kinds: tuple) -> Callable[[list[Any]], Any] | None:
        name, parameters = self._name(kinds), [ctypes.c_void_p] * 2 + _c_types(kinds)
        saved = machine_code.load(name)
        kernel = saved or self._compile(kinds, len(parameters))
        if not (kernel and (address := machine_code.link(kernel))):
            return None
        if not saved:
            machine_code.save(name, kernel)
        result = np.ctypeslib.as_ctypes_type(kernel.result) if kernel.result else None
        return partial(_call, ctypes.CFUNCTYPE(ctypes.c_int, *parameters)(address), result)

    def _compile(self, kinds: tuple, n_parameters: int) -> MachineCode | None:
        for listener in _listeners:
            listener(machine_code.writable_folder() is not None)
        with suppress(Exception):  # numba's own dispatcher will say what is wrong, if anything is
            dispatcher, signature = self.for_numba(True), tuple(map(_numba_type, kinds))
            dispatcher.compile(signature)
            done = dispatcher.overloads[signature]
            symbol, result = done.fndesc.mangled_name, str(done.signature.return_type)
            if len(list(done.library.get_function(symbol).arguments)) == n_parameters:
                code = done.library.serialize_using_object_code()[2][0]
                return MachineCode(symbol, None if result == "none" else np.dtype(result).str, code)
        return None


def _call(function: Any, result: Any, words: list[Any]) -> Any:
    """numba's convention: places for the result and for an error, and then the arguments."""
    out = (ctypes.c_int64 * 2)()
    if function(out, ctypes.byref(out, 8), *words) not in _RETURNED:
        raise RuntimeError("a compiled kernel failed")
    return result.from_buffer(out).value if result else None


def _flatten(value: Any, words: list[Any]) -> Any:
    """Append the value as numba passes it, and return its kind."""
    if isinstance(value, np.ndarray):
        words += 0, 0, value.size, value.itemsize, _address(id(value) + _DATA).value
        words += value.shape + value.strides
        return value.dtype, value.ndim, value.flags.num & _FLAGS
    if isinstance(value, tuple):
        return tuple([_flatten(member, words) for member in value])
    if isinstance(value, np.generic):
        value = value.item()
    words.append(value)
    return _SCALARS[type(value)]


def _is_array(kind: tuple) -> bool:
    return bool(kind) and isinstance(kind[0], np.dtype)


def _c_types(kind: Any) -> list[Any]:
    if isinstance(kind, str):
        return [np.ctypeslib.as_ctypes_type(kind)]
    if _is_array(kind):
        return [ctypes.c_int64] * (5 + 2 * kind[1])
    return [word for member in kind for word in _c_types(member)]


def _numba_type(kind: Any) -> Any:
    from numba import from_dtype, types

    if isinstance(kind, str):
        return from_dtype(np.dtype(kind))
    if not _is_array(kind):
        return types.BaseTuple.from_types([_numba_type(member) for member in kind])
    dtype, ndim, flags = kind
    layout: Any = "C" if flags & _CONTIGUOUS else "A"
    fixed, aligned = not flags & _WRITEABLE, bool(flags & _ALIGNED)
    return types.Array(from_dtype(dtype), ndim, layout, readonly=fixed, aligned=aligned)


# Sums may be reordered, but NaN and infinity keep their meaning.
compiled: Any = partial(Kernel, fastmath={"reassoc", "contract"})
strict: Any = partial(Kernel, fastmath=False)
