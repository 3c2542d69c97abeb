"""Genotypes for the benchmarks, traits with known causes on them, and how a fit is judged.

A cause is *found* if a lead tags it at r2 > 0.5. Where causes lie only on odd chromosomes, a lead
on an *even* one is false. A credible set is *right* if it holds a cause.
"""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from common import WORK

import sisnet
from sisnet.screening.block import pack_codes
from sisnet.simulation.cohort import BLOCK, FOUNDERS, chromosome, founder_pairs

POPULATIONS, CROSSOVERS, MISSING = 3, 45, 0.01


def _describe(prefix, chromosomes, families):
    variants = (f"{c} v{j} 0 {1 + 1000 * j} A G\n" for j, c in enumerate(chromosomes))
    Path(f"{prefix}.bim").write_text("".join(variants))
    samples = (f"f{family} s{i} 0 0 0 -9\n" for i, family in enumerate(families))
    Path(f"{prefix}.fam").write_text("".join(samples))
    return Genotypes(prefix)


def written(name, dosages, chromosomes, missing=0.0):
    """From (variants, samples), as a PLINK set with some calls lost."""
    codes = np.uint8([3, 2, 0])[dosages]
    if missing:
        codes[np.random.default_rng(0).random(codes.shape) < missing] = 1
    (WORK / f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + pack_codes(codes).data.tobytes())
    return _describe(WORK / name, chromosomes, range(codes.shape[1]))


def strands(rng, shape, morgans):
    """Which of a parent's two a gamete follows, along the last axis."""
    switches = rng.random(shape) < morgans / shape[-1]
    switches[..., 0] = rng.random(shape[:-1]) < 0.5
    return switches.cumsum(axis=-1) % 2


@numba.njit
def _packed(codes, pairs, lost):
    rows = np.empty((len(codes), len(pairs)), np.uint8)
    for j, own in enumerate(codes):
        for i in range(len(pairs)):
            a, b, c, d = own[pairs[i, 0]], own[pairs[i, 1]], own[pairs[i, 2]], own[pairs[i, 3]]
            rows[j, i] = a | b << 2 | c << 4 | d << 6
    flat = rows.reshape(-1)
    for at in lost:
        flat[at >> 2] = flat[at >> 2] & ~(3 << 2 * (at & 3)) | 1 << 2 * (at & 3)
    return rows


def cohort(n, p, sibs=1):
    """Sibships from three populations, with LD in blocks of 50 variants and 1% of calls missing."""
    if Path(f"{(prefix := WORK / f'cohort-{n}-{p}-{sibs}')}.fam").exists():
        return Genotypes(prefix)
    rng, family, n_blocks = np.random.default_rng([n, p]), np.arange(n) // sibs, p // BLOCK
    population = 256 * (np.arange(n // sibs, dtype=np.uint16) % POPULATIONS)
    strand = rng.integers(2, size=(2, n))
    with open(f"{prefix}.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for _ in range(n_blocks):
            shares = rng.dirichlet(np.full(FOUNDERS, 2.0), POPULATIONS).cumsum(axis=1)
            founders = np.hstack([own.searchsorted((np.arange(256) + 0.5) / 256) for own in shares])
            drawn = rng.integers(256, size=(2, min(sibs, 2), len(population)), dtype=np.uint16)
            passed = founders.astype(np.uint16)[drawn + population]
            if sibs > 1:
                strand ^= rng.random((2, n)) < CROSSOVERS / n_blocks
                passed = passed[[[0], [1]], strand, family]
            pairs = (FOUNDERS * passed[0] + passed[1]).reshape(-1, 4)
            lost = rng.integers(BLOCK * n, size=int(MISSING * BLOCK * n))
            bed.write(_packed(founder_pairs(rng, BLOCK), pairs, lost))
    return _describe(prefix, [chromosome(j // BLOCK, n_blocks) for j in range(p)], family)


class Design(NamedTuple):
    """Equal large effects on common variants, and normal small ones; with their shares of the
    variance, and that of an environment that a family shares.
    """

    large: int
    of_large: float
    small: int = 0
    of_small: float = 0.0
    of_family: float = 0.0
    odd: bool = True


class Judged(NamedTuple):
    found: int
    even: int
    other: int
    right: list  # of each set
    sizes: list


class Genotypes:
    def __init__(self, prefix):
        self.prefix, self.data = prefix, sisnet.open(f"{prefix}.bed", quiet=True)
        self.chrom = pd.factorize(self.data.feature_table()["chrom"])[0]

    @cached_property
    def families(self):
        return pd.read_csv(f"{self.prefix}.fam", sep=r"\s+", header=None, dtype=str)[0]

    def column(self, j):
        """Standardised, and its minor allele frequency."""
        x = self.data.read(j, j + 1).values()[0].astype(float)
        mean = np.nanmean(x)
        x = np.nan_to_num(x - mean)
        return x / (x.std() or 1), min(mean, 2 - mean) / 2

    def _genetic(self, rng, allowed, effects, least):
        total, causes = np.zeros(self.data.n_samples), []
        for j in rng.permutation(allowed):
            if len(causes) == len(effects):
                break
            x, frequency = self.column(j)
            if frequency >= least:
                total += effects[len(causes)] * x
                causes.append(j)
        return total / (total.std() or 1), np.array(causes, int)

    def traits(self, design, count=1, seed=0):
        """A frame, and each trait's large and small causes."""
        rng, values, causes = np.random.default_rng(seed), {}, {}
        allowed = np.flatnonzero((self.chrom % 2 == 0) | (not design.odd))
        family, shares = pd.factorize(self.families)[0], design[1:2] + design[3:5]
        for name in (f"t{i + 1}" for i in range(count)):
            large = self._genetic(rng, allowed, rng.choice([-1, 1], design.large), 0.05)
            small = self._genetic(rng, allowed, rng.normal(size=design.small), 0.01)
            shared, noise = rng.normal(size=(2, len(family)))
            parts = large[0], small[0], shared[family], noise
            values[name] = np.sqrt([*shares, 1 - sum(shares)]) @ parts
            causes[name] = large[1], small[1]
        return pd.DataFrame(values, pd.Index(self.data.sample_ids, name="IID")), causes

    def saved(self, traits, name):
        """As a file that the peers read too."""
        table = traits.reset_index()
        table.insert(0, "FID", self.families[: len(table)])
        table.to_csv(path := WORK / f"{name}.pheno", sep="\t", index=False, na_rep="NA")
        return path

    def judge(self, result, trait, causes, reach=np.inf):
        """A lead is compared with the causes within `reach` columns."""
        loci, found, even, other = result.loci[result.loci["trait"] == trait], set(), 0, 0
        for lead in loci["column"][loci["locus"] == loci["feature"]]:
            x, near = self.column(lead)[0], causes[np.abs(causes - lead) <= reach]
            found |= (tagged := {j for j in near if np.mean(x * self.column(j)[0]) ** 2 > 0.5})
            even += self.chrom[lead] % 2
            other += not (tagged or self.chrom[lead] % 2)
        sets = [members for _, members in loci.groupby("locus")["column"]]
        right = [bool(np.isin(members, causes).any()) for members in sets]
        return Judged(len(found), even, other, right, list(map(len, sets)))
