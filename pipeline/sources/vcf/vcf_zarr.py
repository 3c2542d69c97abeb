"""VCF Zarr, as bio2zarr and sgkit write it, read in place."""

from math import prod
from typing import Any

import numpy as np
from zarr.core.sync import sync

from ...errors import SisnetError, count
from ...screening.block import Block, pack_codes
from ...tables.table import Samples
from ..arrays.matrices import check_chunks, require_visible, zarr_errors
from ..base import Calls, Dataset, Features, text
from .genotypes import DOSAGE_NOTE, alt_dosages, call_codes, call_dosages

_BLOCK_CALLS = 1 << 26


def _absent_chunks(array: Any, location: str) -> int:
    """As far as the store can be listed, which a web server cannot."""
    if location.startswith("http") or not array.store.supports_listing:
        return 0
    per_file = array.shards or array.chunks
    n_files = prod(-(-size // step) for size, step in zip(array.shape, per_file, strict=True))

    async def n_present() -> int:
        keys = array.store.list_prefix(f"{array.path}/")
        return sum([key[-1].isdigit() async for key in keys])

    return max(n_files - sync(n_present()), 0)


class VcfZarr(Dataset):
    format = "VCF Zarr"
    client_only = Dataset.client_only | {"group"}
    with_ref = False  # whether DS starts with REF's dosage

    def __init__(self, group: Any, location: str, ploidy: int = 2) -> None:
        self.ploidy = ploidy
        self.group, self.calls, self.dosages = group, group["call_genotype"], group.get("call_DS")
        if self.calls.ndim != 3 or self.calls.dtype.kind != "i" or not self.calls.shape[2]:
            raise SisnetError(
                f"{location}: call_genotype must be integers of (variants, samples, ploidy)."
            )
        n_features, n_samples = self.calls.shape[:2]
        dtype = np.uint8 if self.dosages is None and ploidy == 2 else np.float32
        super().__init__(location, n_samples, n_features, dtype)
        check_chunks(location, self.calls)
        for name in ("sample_id", "variant_contig", "variant_position", "variant_allele"):
            length = n_samples if name == "sample_id" else n_features
            if name not in group or group[name].shape[:1] != (length,):
                raise SisnetError(f"{location}: {name} is missing, or does not fit call_genotype.")
        chunk = self.calls.chunks[0]
        whole_chunks = max(self.block_features // 4 // chunk, 1) * chunk
        self.block_features = min(whole_chunks, max(_BLOCK_CALLS // n_samples, 1))
        if self.dosages is not None:
            self.notes.append(f"{location}: {DOSAGE_NOTE}")
            axes = getattr(self.dosages.metadata, "dimension_names", None)
            self.with_ref = "alleles" in (axes or self.dosages.attrs.get("_ARRAY_DIMENSIONS", ()))
        for array in [self.calls] + [self.dosages] * (self.dosages is not None):
            if n_absent := _absent_chunks(array, location):
                self.notes.append(
                    f"{location}: {array.basename} lacks {count(n_absent, 'chunk')}, read as "
                    f"{array.fill_value or 0} throughout. zarr omits a chunk that holds nothing "
                    "else, but check that the copy is whole."
                )

    def read_block(self, start: int, stop: int) -> Block:
        require_visible(self.calls)
        with zarr_errors(self.location):
            alleles = self.calls[start:stop]
            if self.packed:
                return pack_codes(call_codes(alleles, self.location))
            dosages = None if self.dosages is None else self.dosages[start:stop]
            values = call_dosages(alleles, dosages, self.with_ref, self.location, self.ploidy)
            return Block(values, self.n_samples)

    def read_calls(self, columns: list[int]) -> Calls:
        with zarr_errors(self.location):
            for j in columns:
                given = self.dosages is not None
                yield self.calls[j], alt_dosages(self.dosages[j], self.with_ref) if given else None

    def read_samples(self) -> Samples:
        with zarr_errors(self.location):
            return Samples(list(text(self.group["sample_id"][:])))

    def read_features(self, columns: np.ndarray) -> Features:
        group = self.group
        with zarr_errors(self.location):
            contigs = group["contig_id"][:] if "contig_id" in group else group.attrs["contigs"]
            alleles = [text(row) for row in group["variant_allele"].oindex[columns]]
            named = "variant_id" in group
            ids = text(group["variant_id"].oindex[columns] if named else ["."] * len(columns))
            return {
                "feature": np.where(ids == "", ".", ids),
                "chrom": text(contigs)[group["variant_contig"].oindex[columns]],
                "pos": group["variant_position"].oindex[columns].astype(np.int64),
                "effect_allele": text([",".join(filter(None, row[1:])) or "." for row in alleles]),
                "other_allele": text([row[0] for row in alleles]),
            }
