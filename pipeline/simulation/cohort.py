"""A PLINK cohort with linkage disequilibrium and a sparse trait, of any size in flat memory.

Within a block of 50 variants every haplotype is one of 24 founders'. Each founder has a position
that drifts along the block, and a variant's carriers are the founders furthest out, so nearby
variants share most of them. Blocks are independent.
"""

import os
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import SisnetError
from ..files import atomic, local_path, refuse_existing
from ..options import in_range
from ..results.result import frame
from ..results.tsv import write_tsv
from ..screening.block import DOSAGE_OF_CODE, pack_codes

BLOCK, FOUNDERS, PERSISTENCE = 50, 24, 0.9
_CODE_OF_DOSAGE = np.array([3, 2, 0], np.uint8)
_LAGS = np.subtract.outer(np.arange(BLOCK), np.arange(BLOCK))
_DRIFT = np.linalg.cholesky(PERSISTENCE ** np.abs(_LAGS))


def _block_codes(rng: np.random.Generator, n_variants: int, n_samples: int) -> np.ndarray:
    positions = (_DRIFT @ rng.standard_normal((BLOCK, FOUNDERS)))[:n_variants]
    n_carriers = rng.integers(2, FOUNDERS // 2, (n_variants, 1), endpoint=True)
    carries = (positions >= np.take_along_axis(np.sort(positions), -n_carriers, 1)).view(np.uint8)
    by_pair = _CODE_OF_DOSAGE[carries[:, :, None] + carries[:, None, :]].reshape(n_variants, -1)
    return by_pair.take(rng.integers(FOUNDERS**2, size=n_samples), axis=1)


def simulate_cohort(
    prefix: str | os.PathLike[str],
    n_samples: int,
    n_variants: int,
    *,
    n_causal: int = 30,
    heritability: float = 0.5,
    missing: float = 0.01,
    n_traits: int = 1,
    seed: int = 0,
    overwrite: bool = False,
) -> Any:
    """Write PREFIX.bed, .bim, .fam, .pheno and .truth, and return the truth as a frame.

    Each trait has `n_causal` variants of its own, in different blocks, of similar variance.
    """
    in_range("n_samples", n_samples, int, 2, 2e7)
    in_range("heritability", heritability, float, 1e-6, 1)
    n_blocks = -(-in_range("n_variants", n_variants, int, 1, 1e9) // BLOCK)
    if not 0 <= n_causal <= n_blocks:
        raise SisnetError(
            f"n_causal is {n_causal}, but there are only {n_blocks} blocks of {BLOCK} variants."
        )
    paths = {ext: local_path(f"{prefix}.{ext}") for ext in ("bed", "bim", "fam", "pheno", "truth")}
    for path in paths.values():
        refuse_existing(path, overwrite)
    rng, effects_rng = np.random.default_rng(seed).spawn(2)
    names = [f"trait{i + 1}" if n_traits > 1 else "trait" for i in range(n_traits)]
    traits_of_block: dict[int, list[int]] = {}
    for trait in range(n_traits):
        for block in effects_rng.choice(n_blocks, n_causal, replace=False).tolist():
            traits_of_block.setdefault(block, []).append(trait)
    genetic, causes = np.zeros((n_traits, n_samples)), []
    with ExitStack() as stack:
        bed, bim, fam = (
            stack.enter_context(open(stack.enter_context(atomic(paths[suffix])), "wb"))
            for suffix in ("bed", "bim", "fam")
        )
        bed.write(b"\x6c\x1b\x01")
        for block, first in enumerate(range(0, n_variants, BLOCK)):
            codes = _block_codes(rng, min(BLOCK, n_variants - first), n_samples)
            for trait in traits_of_block.get(block, []):
                variant = int(effects_rng.integers(len(codes)))
                dosage = DOSAGE_OF_CODE[codes[variant]].astype(float)
                size = effects_rng.uniform(0.7, 1.3) * effects_rng.choice([-1, 1])
                genetic[trait] += (effect := float(size / (dosage.std() or 1))) * dosage
                causes.append((names[trait], f"v{first + variant}", block, effect))
            codes.flat[rng.integers(codes.size, size=rng.binomial(codes.size, missing))] = 1
            bed.write(pack_codes(codes).data.tobytes())
            chrom = 1 + 22 * block // n_blocks
            variants = range(first, first + len(codes))
            bim.writelines(f"{chrom}\tv{j}\t0\t{1 + 100 * j}\tA\tG\n".encode() for j in variants)
        ids = [f"s{i}" for i in range(n_samples)]
        fam.write("".join(f"{name} {name} 0 0 0 -9\n" for name in ids).encode())
    noise = genetic.std(axis=1, keepdims=True) * np.sqrt(1 / heritability - 1) if n_causal else 1.0
    values = (genetic + noise * effects_rng.standard_normal(genetic.shape)).round(6)
    write_tsv(paths["pheno"], {"#FID": ids, "IID": ids, **dict(zip(names, values, strict=True))})
    fields = enumerate(("trait", "variant", "block", "effect"))
    truth = {name: [cause[i] for cause in causes] for i, name in fields}
    write_tsv(paths["truth"], truth)
    return frame(truth)
