"""Tell the zarr formats apart, in a folder, at a URL, in a zip file or as an object."""

import os
import shutil
import zipfile
import zlib
from typing import Any

from ..errors import SisnetError, refusing, size_text
from ..files import ZARR_MARKS, writing
from .arrays.matrices import ZarrArray, zarr_errors
from .base import Dataset
from .concat import Concat
from .scratch import Scratch
from .store.reader import Store, store_attributes


def open_zarr(location: str, scratch: Scratch) -> Dataset:
    with zarr_errors(location):
        if about := store_attributes(location):
            return Store(location, about)
        import zarr

        from .arrays.zarr_url import readable_store

        return _from_node(zarr.open(readable_store(location), mode="r"), location, scratch)


def from_zarr_object(node: Any, scratch: Scratch) -> Dataset:
    store, location = node.store, str(node.store_path).removeprefix("file://")
    if hasattr(store, "fs"):
        location = f"{store.fs.unstrip_protocol(store.path)}/{node.path}".rstrip("/")
        location = location.removeprefix("file://")
    elif hasattr(store, "root"):
        location = os.path.abspath(store.root / node.path)
    if hasattr(node, "shape"):
        return ZarrArray(node, location)
    if "sisnet" not in node.attrs:
        with zarr_errors(location):
            return _from_node(node, location, scratch)
    if hasattr(store, "fs") or hasattr(store, "root"):
        return open_zarr(location, scratch)
    raise SisnetError(f"{location}: a sisnet store is opened by its path or URL. Pass that.")


def _from_node(node: Any, location: str, scratch: Scratch) -> Dataset:
    if hasattr(node, "shape"):
        return ZarrArray(node, location)
    if "call_genotype" in node:
        from .vcf.vcf_zarr import VcfZarr

        return VcfZarr(node, location, scratch.ploidy or 2)
    if "X" in node and "obs" in node:
        from .arrays.annotated import open_anndata

        return open_anndata(node, location, scratch)
    raise SisnetError(
        f"{location}: this zarr group is not a sisnet store, VCF Zarr or AnnData. Name the "
        f"samples x predictors array inside it; it has {sorted(node.array_keys())[:10]}."
    )


class Unzipped(Concat):
    """A zipped zarr, unpacked into the temporary folder."""

    signature = Dataset.signature  # of the zip file, since each copy is new

    def __init__(self, location: str, scratch: Scratch) -> None:
        self.scratch, folder = scratch, scratch.new_file(location) + ".zarr"
        damage = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError
        with (
            writing(f"The temporary folder {scratch.folder}"),
            refusing(f"{location}: not a readable zip file", "", *damage),
            zipfile.ZipFile(location) as archive,
        ):
            size = sum(member.file_size for member in archive.infolist())
            if size > shutil.disk_usage(scratch.folder).free:
                raise SisnetError(
                    f"{location}: unzipped it takes {size_text(size)}, more than is free in "
                    f"{scratch.folder}. Set TMPDIR to a larger disk."
                )
            archive.extractall(folder)
        roots = (root for root, _, files in os.walk(folder) if set(files) & set(ZARR_MARKS))
        root = next(roots, folder)
        try:
            super().__init__([open_zarr(root, scratch)])
        except SisnetError as error:
            raise SisnetError(str(error).replace(root, location)) from None
        self.location, self.files, self.format = location, [location], f"{self.format}, zipped"
        self.notes = [note.replace(root, location) for note in self.notes]

    def origins(self) -> list[Any]:
        """Not the temporary copy, which `convert` keeps within its own output."""
        return [self.location]
