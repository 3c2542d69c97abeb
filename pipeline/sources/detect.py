"""Recognise an input and open it. Each format's module is imported only when it is met."""

import glob
import os
import re
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from ..errors import SisnetError
from ..files import exists, filesystem, is_url, locate, open_binary
from ..messages import Messages
from ..runs.cluster import active_client
from ..tables.table import Samples
from .arrays import Array, DaskArray, ZarrArray, from_frame, zarr_errors
from .base import Dataset
from .concat import Concat
from .scratch import Scratch
from .store import UNFINISHED, Store, store_attributes

_PLINK = re.compile(r"(.*)\.(bed|bim|fam|pgen|pvar|psam)(\.gz|\.zst)?")


class Format(NamedTuple):
    name: str
    opener: str  # takes the location and a `Scratch`, and then `transpose` if the format does
    magic: tuple[bytes, ...] = ()  # how a file starts, once decompressed
    remote: bool = False
    transposes: bool = False


FORMATS = {
    "zarr": Format("zarr", "detect:open_zarr", remote=True),
    "bed": Format("PLINK 1", "plink:Bed", remote=True),
    "pgen": Format("PLINK 2", "plink:Pgen"),
    "vcf": Format("VCF", "vcf:open_vcf", (b"##fileformat=VCF", b"BCF\x02")),
    "npy": Format(".npy", "arrays:NpyFile", (b"\x93NUMPY",)),
    "h5ad": Format("AnnData", "annotated:open_h5ad", (b"\x89HDF",)),
    "table": Format("text tables", "tabular:open_text", remote=True, transposes=True),
    "parquet": Format("Parquet", "tabular:open_parquet", (b"PAR1",), transposes=True),
}


def open_dataset(
    given: Any, messages: Messages, transpose: bool = False, scratch_parent: str | None = None
) -> Dataset:
    paths = [given] if isinstance(given, str | os.PathLike) else given
    if not (
        isinstance(paths, list | tuple)
        and paths
        and all(isinstance(p, str | os.PathLike) for p in paths)
    ):
        if transpose:
            raise SisnetError("transpose is for table files. Pass the array's own .T instead.")
        return _from_object(given)
    locations = [found for path in paths for found in _expand(locate(path))]
    # A pattern such as chr1.* matches all three files of a PLINK set.
    sets = {_plink_set(location) or (location, ""): None for location in locations}
    scratch = Scratch(messages, scratch_parent)
    parts = [_from_file(location, kind, scratch, transpose) for location, kind in sets]
    return parts[0] if len(parts) == 1 else Concat(parts)


def _from_object(given: Any) -> Dataset:
    library = type(given).__module__.partition(".")[0]
    if isinstance(given, Dataset):
        return given
    if library == "anndata":
        data: Any = _from_object(given.X)
        return Array(data.array, "X", Samples(list(map(str, given.obs_names))), given.var_names)
    if hasattr(given, "to_dask_array"):
        data = DaskArray(given.to_dask_array(lengths=True), active_client() is not None)
        data.names, data.has_names = np.array(list(map(str, given.columns)), object), True
        return data
    if library == "dask":
        return DaskArray(given, active_client() is not None)
    if library == "zarr":
        if not hasattr(given, "shape"):
            return open_dataset(str(given.store_path), Messages(quiet=True))
        return ZarrArray(given, str(given.store_path).removeprefix("file://"))
    if hasattr(given, "iloc") and given.ndim == 2:
        return from_frame(given)
    if hasattr(given, "tocsc") and given.ndim == 2:
        return Array(given.tocsc(), "X")
    return Array(given if np.ma.isMaskedArray(given) else np.asarray(given), "X")


def _expand(location: str, lists: bool = True) -> list[str]:
    """The files of a pattern, in natural order, or those that a text file lists one to a line."""
    if glob.has_magic(location) and not exists(location):
        fs, path = filesystem(location)
        found = [locate(fs.unstrip_protocol(name)) for name in fs.glob(path)]
        found = [name for name in found if not name.endswith((".tbi", ".csi", ".log", ".nosex"))]
        if not found:
            raise SisnetError(f"{location}: no file matches this pattern.")
        return sorted(
            found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
        )
    if lists and location.endswith((".txt", ".list", ".lst")) and os.path.isfile(location):
        with open_binary(location) as file:
            lines = file.read(1 << 20).decode("utf-8-sig", "replace").splitlines()
        names = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
        folder = os.path.dirname(location)
        listed = [locate(name if is_url(name) else os.path.join(folder, name)) for name in names]
        if listed and "\0" not in listed[0] and (exists(listed[0]) or _plink_set(listed[0])):
            return [found for name in listed for found in _expand(name, lists=False)]
    return [location]


def _plink_set(location: str) -> tuple[str, str] | None:
    if named := _PLINK.fullmatch(location):
        return named[1], "bed" if named[2] in ("bed", "bim", "fam") else "pgen"
    if not exists(location) or (os.path.isdir(location) and not _is_zarr(location)):
        for suffix in ("bed", "pgen", "bed.gz"):
            if exists(f"{location}.{suffix}"):
                return location, suffix.removesuffix(".gz")
    return None


def _is_zarr(location: str) -> bool:
    return any(exists(f"{location}/{name}") for name in ("zarr.json", ".zgroup", ".zarray"))


def _from_file(location: str, kind: str, scratch: Scratch, transpose: bool) -> Dataset:
    found = FORMATS[kind or _sniff(location)]
    if transpose and not found.transposes:
        names = " and ".join(one.name for one in FORMATS.values() if one.transposes)
        raise SisnetError(f"{location}: --transpose is only for {names}.")
    if is_url(location) and not found.remote:
        raise SisnetError(
            f"{location}: {found.name} must be on a local disk. Download it, or convert it to a "
            "store."
        )
    opener = resolve_name(f"{__package__}.{found.opener}")
    return opener(location, scratch, *[transpose] * found.transposes)


def _sniff(location: str) -> str:
    if _is_zarr(location):
        return "zarr"
    if not exists(location) and exists(f"{location}.partial"):
        raise SisnetError(f"{location}: {UNFINISHED}")
    if os.path.isdir(location):
        raise SisnetError(
            f"{location}: this folder is not a zarr store. Name a store, a file or a pattern."
        )
    with open_binary(location) as file:
        start = file.read(16)
    return next((kind for kind, one in FORMATS.items() if start.startswith(one.magic)), "table")


def open_zarr(location: str, scratch: Scratch) -> Dataset:
    with zarr_errors(location):
        if about := store_attributes(location):
            return Store(location, about)
        import zarr

        from .zarr_store import readable_store

        node = zarr.open(readable_store(location), mode="r")
        if isinstance(node, zarr.Array):
            return ZarrArray(node, location)
        if "call_genotype" in node:
            from .vcf_zarr import VcfZarr

            return VcfZarr(node, location)
        if "X" in node and "obs" in node:
            from .annotated import open_anndata

            return open_anndata(node, location, scratch)
        raise SisnetError(
            f"{location}: this zarr group is not a sisnet store, VCF Zarr or AnnData. Name the "
            f"samples x predictors array inside it; it has {sorted(node.array_keys())[:10]}."
        )
