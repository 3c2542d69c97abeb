"""A PLINK cohort with linkage disequilibrium and a sparse trait, of any size in flat memory.

Within a block of 50 variants every haplotype is one of 24 founders'. Each founder has a position
that drifts along the block, and a variant's carriers are the founders furthest out, so nearby
variants share most of them. Blocks are independent.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..errors import SisnetError
from ..files import atomic, local_path, refuse_existing
from ..options import in_range
from ..results.result import frame
from ..results.tsv import write_tsv
from ..screening.block import DOSAGE_OF_CODE, pack_codes

BLOCK, FOUNDERS, PERSISTENCE, CHROMOSOMES = 50, 24, 0.9, 22
_CODE_OF_DOSAGE = np.array([3, 2, 0], np.uint8)
_LAGS = np.subtract.outer(np.arange(BLOCK), np.arange(BLOCK))
_DRIFT = np.linalg.cholesky(PERSISTENCE ** np.abs(_LAGS))


def founder_pairs(rng: np.random.Generator, n_variants: int) -> np.ndarray:
    """A new block's codes for each pair of founders, whose column is FOUNDERS * one + other."""
    positions = (_DRIFT @ rng.standard_normal((BLOCK, FOUNDERS)))[:n_variants]
    n_carriers = rng.integers(2, FOUNDERS // 2, (n_variants, 1), endpoint=True)
    carries = (positions >= np.take_along_axis(np.sort(positions), -n_carriers, 1)).view(np.uint8)
    return _CODE_OF_DOSAGE[carries[:, :, None] + carries[:, None, :]].reshape(n_variants, -1)


def lose_calls(rng: np.random.Generator, codes: np.ndarray, share: float) -> np.ndarray:
    codes.flat[rng.integers(codes.size, size=rng.binomial(codes.size, share))] = 1
    return codes


def chromosome(block: int, n_blocks: int) -> int:
    return 1 + CHROMOSOMES * block // n_blocks


@contextmanager
def plink_writer(
    prefix: str | os.PathLike[str], pedigree: Iterable[str], n_blocks: int
) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Yields a function that appends a block's codes. `pedigree` is the lines of the .fam."""
    with ExitStack() as stack:
        bed, bim, fam = (
            stack.enter_context(open(stack.enter_context(atomic(path)), "wb"))
            for path in (local_path(f"{prefix}.{suffix}") for suffix in ("bed", "bim", "fam"))
        )

        def write(block: int, codes: np.ndarray) -> None:
            bed.write(pack_codes(codes).data.tobytes())
            chrom, first = chromosome(block, n_blocks), block * BLOCK
            variants = range(first, first + len(codes))
            bim.writelines(f"{chrom}\tv{j}\t0\t{1 + 100 * j}\tA\tG\n".encode() for j in variants)

        bed.write(b"\x6c\x1b\x01")
        fam.writelines(f"{line}\n".encode() for line in pedigree)
        yield write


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

    Each trait has `n_causal` variants of its own, in different blocks, of similar variance:

        y = g + e,    g = sum(effect x),    Var e = Var g (1 / heritability - 1)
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
    ids = [f"s{i}" for i in range(n_samples)]
    with plink_writer(prefix, (f"{name} {name} 0 0 0 -9" for name in ids), n_blocks) as write:
        for block, first in enumerate(range(0, n_variants, BLOCK)):
            by_pair = founder_pairs(rng, min(BLOCK, n_variants - first))
            codes = by_pair.take(rng.integers(FOUNDERS**2, size=n_samples), axis=1)
            for trait in traits_of_block.get(block, []):
                variant = int(effects_rng.integers(len(codes)))
                dosage = DOSAGE_OF_CODE[codes[variant]].astype(float)
                size = effects_rng.uniform(0.7, 1.3) * effects_rng.choice([-1, 1])
                genetic[trait] += (effect := float(size / (dosage.std() or 1))) * dosage
                causes.append((names[trait], f"v{first + variant}", block, effect))
            write(block, lose_calls(rng, codes, missing))
    noise = genetic.std(axis=1, keepdims=True) * np.sqrt(1 / heritability - 1) if n_causal else 1.0
    values = (genetic + noise * effects_rng.standard_normal(genetic.shape)).round(6)
    write_tsv(paths["pheno"], {"#FID": ids, "IID": ids, **dict(zip(names, values, strict=True))})
    fields = enumerate(("trait", "variant", "block", "effect"))
    truth = {name: [cause[i] for cause in causes] for i, name in fields}
    write_tsv(paths["truth"], truth)
    return frame(truth)
