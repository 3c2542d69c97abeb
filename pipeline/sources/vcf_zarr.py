"""VCF Zarr, as bio2zarr and sgkit write it, read in place."""

from typing import Any

import numpy as np

from ..errors import SisnetError
from ..screening.block import Block, pack_codes
from ..tables.table import Samples
from .arrays import check_chunks, require_visible, zarr_errors
from .base import Dataset, Features, text
from .genotypes import DOSAGE_NOTE, call_codes, call_dosages

_BLOCK_CALLS = 1 << 26


class VcfZarr(Dataset):
    format = "VCF Zarr"
    client_only = ("samples", "group")

    def __init__(self, group: Any, location: str) -> None:
        self.group, self.calls, self.dosages = group, group["call_genotype"], group.get("call_DS")
        if self.calls.ndim != 3 or self.calls.dtype.kind != "i" or not self.calls.shape[2]:
            raise SisnetError(
                f"{location}: call_genotype must be integers of (variants, samples, ploidy)."
            )
        n_features, n_samples = self.calls.shape[:2]
        super().__init__(
            location, n_samples, n_features, np.uint8 if self.dosages is None else np.float32
        )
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

    def read_block(self, start: int, stop: int) -> Block:
        require_visible(self.calls)
        with zarr_errors(self.location):
            codes = call_codes(self.calls[start:stop], self.location)
            if self.dosages is None:
                return pack_codes(codes)
            return Block(call_dosages(codes, self.dosages[start:stop]), self.n_samples)

    def read_samples(self) -> Samples:
        with zarr_errors(self.location):
            return Samples(list(text(self.group["sample_id"][:])))

    def read_features(self, columns: np.ndarray) -> Features:
        group = self.group
        with zarr_errors(self.location):
            contigs = text(
                group["contig_id"][:] if "contig_id" in group else group.attrs["contigs"]
            )
            alleles = [text(row) for row in group["variant_allele"].oindex[columns]]
            ids = text(
                group["variant_id"].oindex[columns]
                if "variant_id" in group
                else ["."] * len(columns)
            )
            return {
                "feature": np.where(ids == "", ".", ids),
                "chrom": contigs[group["variant_contig"].oindex[columns]],
                "pos": group["variant_position"].oindex[columns].astype(np.int64),
                "effect_allele": text([",".join(filter(None, row[1:])) or "." for row in alleles]),
                "other_allele": text([row[0] for row in alleles]),
            }
