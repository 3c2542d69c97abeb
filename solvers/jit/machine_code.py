"""Kernels saved as object files, which load without numba.

Importing numba and readying its own cache takes longer than a genome-wide scan. A kernel that
allocates nothing needs none of numba's runtime, so its object code is kept, and a later process
links it with llvmlite alone.
"""

import ctypes
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from llvmlite import binding
from xxhash import xxh3_128_digest, xxh3_128_hexdigest

_HERE = Path(__file__).parent
_ELF_SYMBOL = np.dtype([("name", "<u4"), ("kind", "<u2"), ("section", "<u2"), ("rest", "V16")])
_engines: list[Any] = []  # each owns the memory of its code


class MachineCode(NamedTuple):
    symbol: str
    result: str | None  # its dtype
    code: bytes


@cache
def features() -> frozenset[str]:
    """The instruction sets that numba will use, by the processor and numba's own variables."""
    named = os.environ.get("NUMBA_CPU_FEATURES")
    if named is None and os.environ.get("NUMBA_CPU_NAME", "").lower() != "generic":
        with suppress(RuntimeError):
            named = binding.get_host_cpu_features().flatten()
        if os.environ.get("NUMBA_ENABLE_AVX") == "0":
            named = ",".join(name for name in (named or "").split(",") if "avx" not in name)
    return frozenset(name[1:] for name in (named or "").split(",") if name.startswith("+"))


@cache
def _edition() -> str:
    """Changes with the processor, numba's settings, and any file that a kernel may draw on."""
    files = sorted(path for name in ("solvers", "screening") for path in _sources(name))
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    target = binding.get_process_triple(), binding.get_host_cpu_name(), sorted(features())
    about = target, binding.llvm_version_info, [s for s in settings if s[0] != "NUMBA_CACHE_DIR"]
    return xxh3_128_hexdigest(b"".join([repr(about).encode(), *map(Path.read_bytes, files)]))[:16]


def _sources(package: str) -> Iterator[Path]:
    return (_HERE.parents[1] / package).rglob("*.py")


def _folders() -> list[Path]:
    """Where kernels are kept, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "sisnet", _edition())]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_HERE / "__pycache__" / _edition(), Path(home, "sisnet", _edition())]


def load(name: str) -> MachineCode | None:
    """None if it is absent or damaged."""
    for folder in _folders():
        with suppress(OSError):
            saved = (folder / name).read_bytes()
            if saved[:16] == xxh3_128_digest(saved[16:]):
                header, code = saved[16:].split(b"\n", 1)
                symbol, result = json.loads(header)
                return MachineCode(symbol, result, code)
    return None


def save(name: str, kernel: MachineCode) -> None:
    """By renaming, so that processes that compile at once never see part of a file."""
    content = json.dumps(kernel[:2]).encode() + b"\n" + kernel.code
    for folder in _folders():
        temporary = folder / f"{uuid4().hex}.tmp"
        with suppress(OSError):
            try:
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(xxh3_128_digest(content) + content)
                os.replace(temporary, folder / name)
                return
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
