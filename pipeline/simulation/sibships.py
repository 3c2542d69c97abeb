"""The demo's cohort: sibships from three populations, and a trait with large and small causes.

Parents draw each block's haplotypes from the founders of `cohort`, at their own population's
frequencies. A child takes one haplotype from each parent, with crossovers between blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..files import atomic
from ..results.result import frame
from ..results.tsv import write_tsv
from ..screening.block import DOSAGE_OF_CODE
from .cohort import (
    BLOCK,
    CHROMOSOMES,
    FOUNDERS,
    chromosome,
    founder_pairs,
    lose_calls,
    plink_writer,
)

if TYPE_CHECKING:
    from pandas import DataFrame

SIBS, POPULATIONS, FST, MISSING = 5, 3, 0.03, 0.01
CROSSOVERS = 1.5  # a chromosome, in each meiosis
HELD_OUT = 5  # one family in this many
# Each part's share of the trait's variance.
SHARES = {"large": 0.3, "small": 0.25, "population": 0.05, "covariates": 0.05, "noise": 0.35}
COVARIATES = "covariates.csv"


@dataclass(frozen=True)
class Truth:
    """`large` and `small` have a row a cause: `trait`, `variant`, `block` and `effect`."""

    large: "DataFrame"
    small: "DataFrame"


def _inherited(
    rng: np.random.Generator, population: np.ndarray, n_blocks: int
) -> Iterator[np.ndarray]:
    """Each block's codes, (variants, children). `population` is that of each family.

    Its founders' frequencies are  Dirichlet((1 / FST - 1) / FOUNDERS)  (Balding and Nichols 1995).
    """
    shape = len(population), 2, SIBS  # family, parent, child
    strand = np.zeros(shape, np.intp)
    for block in range(n_blocks):
        linked = block and chromosome(block, n_blocks) == chromosome(block - 1, n_blocks)
        strand ^= rng.random(shape) < (
            min(CROSSOVERS * CHROMOSOMES / n_blocks, 0.5) if linked else 0.5
        )
        frequencies = rng.dirichlet(np.full(FOUNDERS, (1 / FST - 1) / FOUNDERS), POPULATIONS)
        bounds = frequencies.cumsum(axis=1)[population, None, None, :-1]
        parents = (rng.random((len(population), 2, 2, 1)) > bounds).sum(axis=-1)
        father, mother = np.take_along_axis(parents, strand, axis=2).swapaxes(0, 1)
        yield founder_pairs(rng, BLOCK).take((FOUNDERS * father + mother).ravel(), axis=1)


def write_sibships(
    folder: Path, n_families: int, n_blocks: int, n_large: int, n_small: int, seed: int
) -> Truth:
    """Write the PLINK set `cohort`, and beside it these files, replacing any that are there.

    cohort.pheno has the trait, covariates.csv age and sex, and cohort.train the samples of four
    families in five. cohort.truth lists the large causes, and cohort.background the small ones.
    No two causes share a block.
    """
    rng, trait_rng = np.random.default_rng(seed).spawn(2)
    family = np.repeat(np.arange(n_families), SIBS)
    population, n = np.arange(n_families) % POPULATIONS, len(family)
    fids, iids = [f"f{i}" for i in family], [f"s{i}" for i in range(n)]
    age, female = trait_rng.integers(20, 80, n), trait_rng.integers(2, size=n)
    sizes = {
        "large": trait_rng.uniform(0.7, 1.3, n_large) * trait_rng.choice([-1, 1], n_large),
        "small": trait_rng.standard_normal(n_small),
    }
    blocks = trait_rng.choice(n_blocks, n_large + n_small, replace=False).tolist()
    planned = dict(zip(blocks, ((k, x) for k in sizes for x in sizes[k]), strict=True))
    parts = {kind: np.zeros(n) for kind in sizes}
    causes: dict[str, list[tuple[str, int, float]]] = {kind: [] for kind in sizes}
    pedigree = (f"{fids[i]} {iids[i]} 0 0 {1 + female[i]} -9" for i in range(n))
    with plink_writer(folder / "cohort", pedigree, n_blocks) as write:
        for block, codes in enumerate(_inherited(rng, population, n_blocks)):
            if block in planned:
                (kind, size), row = planned[block], int(trait_rng.integers(BLOCK))
                dosage = DOSAGE_OF_CODE[codes[row]].astype(float)
                parts[kind] += (effect := size / (dosage.std() or 1)) * dosage
                causes[kind].append((f"v{block * BLOCK + row}", block, effect))
            write(block, lose_calls(rng, codes, MISSING))
    parts["population"] = population[family].astype(float)
    parts["covariates"] = age / 30 + female
    parts["noise"] = trait_rng.standard_normal(n)
    scales = {kind: np.sqrt(SHARES[kind]) / parts[kind].std() for kind in SHARES}
    trait = np.sum([scales[k] * (parts[k] - parts[k].mean()) for k in SHARES], axis=0).round(6)

    write_tsv(folder / "cohort.pheno", {"#FID": fids, "IID": iids, "trait": trait})
    texts = {
        COVARIATES: [
            "FID,IID,age,sex",
            *(f"{fids[i]},{iids[i]},{age[i]},{'MF'[female[i]]}" for i in range(n)),
        ],
        "cohort.train": [f"{fids[i]} {iids[i]}" for i in np.flatnonzero(family % HELD_OUT)],
    }
    for name, lines in texts.items():
        with atomic(folder / name) as path:
            path.write_text("\n".join([*lines, ""]))
    tables = []
    for kind, suffix in ("large", "truth"), ("small", "background"):
        variant, where, effects = zip(*causes[kind], strict=True)
        table = {"trait": ["trait"] * len(variant), "variant": variant, "block": where}
        table["effect"] = (scales[kind] * np.array(effects)).tolist()
        write_tsv(folder / f"cohort.{suffix}", table)
        tables.append(frame(table))
    return Truth(*tables)
