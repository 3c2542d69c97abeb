"""Kernels saved as object files, which load without numba.

Importing numba and readying its own cache takes longer than a genome-wide scan. A kernel that
allocates nothing needs none of numba's runtime, so its object code is kept, and a later process
links it with llvmlite alone.
"""

import ctypes
import json
import os
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import llvmlite
import numpy as np
from llvmlite import binding
from xxhash import xxh3_128_digest, xxh3_128_hexdigest

from .private import is_private, make_private, user


def _numba_version() -> str:
    with suppress(metadata.PackageNotFoundError):
        if "numba" not in sys.modules:
            return metadata.version("numba")
    return str(import_module("numba").__version__)


_HERE, _NUMBA = Path(__file__).parent, _numba_version()
# How kernels are compiled and called. It is read now, while these files are the ones imported.
_CONVENTION = b"".join(map(Path.read_bytes, sorted(_HERE.glob("*.py"))))
_ELF_SYMBOL = np.dtype([("name", "<u4"), ("kind", "<u2"), ("section", "<u2"), ("rest", "V16")])
_engines: list[Any] = []  # each owns the memory of its code


class MachineCode(NamedTuple):
    symbol: str
    result: str | None  # its dtype
    code: bytes


@cache
def features() -> frozenset[str]:
    """The instruction sets that numba will use, by the processor and numba's own variables."""
    named = "" if disabled() else os.environ.get("NUMBA_CPU_FEATURES")
    if named is None and os.environ.get("NUMBA_CPU_NAME", "").lower() != "generic":
        with suppress(RuntimeError):
            named = binding.get_host_cpu_features().flatten()
        if os.environ.get("NUMBA_ENABLE_AVX") == "0":
            named = ",".join(name for name in (named or "").split(",") if "avx" not in name)
    return frozenset(name[1:] for name in (named or "").split(",") if name.startswith("+"))


def disabled() -> bool:
    """Whether numba is told to leave every function as Python, as for coverage or debugging."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


@cache
def _edition() -> str:
    """Changes with the processor, the compilers and their settings."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    target = binding.get_process_triple(), binding.get_host_cpu_name(), sorted(features())
    tools = _NUMBA, llvmlite.__version__, binding.llvm_version_info, np.__version__, sys.version
    about = target, tools, [s for s in settings if s[0] != "NUMBA_CACHE_DIR"]
    return xxh3_128_hexdigest(repr(about).encode() + _CONVENTION)[:16]


def _folders() -> list[Path]:
    """Where kernels may be kept, in order of preference. `sisnet` may be another user's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        tops = [Path(chosen, name) for name in ("sisnet", f"sisnet-{user()}")]
    else:
        homes = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")
        tops = [Path(home, "sisnet") for home in homes if os.path.isabs(home)]
        tops = [_HERE / "__pycache__", *tops[:1]]
    return [Path(os.path.realpath(top / _edition())) for top in tops]


def writable_folder() -> Path | None:
    """None if there is no private one, or if numba was replaced while this process ran."""
    if getattr(sys.modules.get("numba"), "__version__", _NUMBA) != _NUMBA:
        return None
    return next(filter(make_private, _folders()), None)


def load(name: str) -> MachineCode | None:
    """None if it is absent or damaged, or if another user could have written it."""
    for folder in _folders():
        with suppress(OSError):
            if not (is_private(folder) and is_private(folder / name)):
                continue
            saved = (folder / name).read_bytes()
            if saved[:16] == xxh3_128_digest(name.encode() + saved[16:]):
                header, code = saved[16:].split(b"\n", 1)
                symbol, result = json.loads(header)
                return MachineCode(symbol, result, code)
    return None


def save(name: str, kernel: MachineCode) -> None:
    """By renaming, so that processes that compile at once never see part of a file."""
    content = json.dumps(kernel[:2]).encode() + b"\n" + kernel.code
    if folder := writable_folder():
        temporary = folder / f"{uuid4().hex}.tmp"
        with suppress(OSError):
            try:
                temporary.touch(0o644)
                temporary.write_bytes(xxh3_128_digest(name.encode() + content) + content)
                os.replace(temporary, folder / name)
            finally:
                temporary.unlink(missing_ok=True)


def link(kernel: MachineCode) -> int | None:
    """Its address. None if it needs more than the C library, for which LLVM would abort."""
    unit, process = binding.ObjectFileRef.from_data(kernel.code), ctypes.CDLL(None)
    tables = {
        name: section.data()
        for section in unit.sections()
        if (name := section.name()) in (b".symtab", b".strtab")
    }
    symbols = np.frombuffer(tables[b".symtab"], _ELF_SYMBOL)
    for start in symbols["name"][(symbols["section"] == 0) & (symbols["name"] > 0)].tolist():
        needed = tables[b".strtab"][start:].split(b"\0", 1)[0].decode()
        if needed != "_GLOBAL_OFFSET_TABLE_" and not hasattr(process, needed):
            return None
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    _engines.append(engine := binding.create_mcjit_compiler(binding.parse_assembly(""), machine))
    engine.add_object_file(unit)
    engine.finalize_object()
    return int(engine.get_function_address(kernel.symbol)) or None
