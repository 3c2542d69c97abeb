"""What `--mixed` finds, against known causes: `python benchmarks/search.py [PART ...]`.

The real genotypes are in SISNET_REFERENCE_DATA and Debian's gemma-doc. A cause is *found* if a lead
tags it at r2 > 0.5. Where causes lie only on odd chromosomes, a lead on an *even* one is false.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from loci import DATA, Genotypes
from scipy import special

import sisnet
from sisnet.fitting import mixed
from sisnet.screening.block import pack_codes


def _no_score(null, joint):
    """The polygenic score takes most of a small fit's time, and has no bearing on its loci."""
    yield from ()
    return None, ()


def _genotypes(folder, dosages, chromosomes, missing=0.0, seed=0):
    """From (variants, samples), as a PLINK set with some calls lost."""
    codes, prefix = np.uint8([3, 2, 0])[dosages], Path(folder, "g")
    codes[np.random.default_rng(seed).random(codes.shape) < missing] = 1
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + pack_codes(codes).data.tobytes())
    variants = (f"{c} v{j} 0 {1 + 1000 * j} A G\n" for j, c in enumerate(chromosomes))
    Path(f"{prefix}.bim").write_text("".join(variants))
    Path(f"{prefix}.fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(len(codes[0]))))
    return Genotypes(f"{prefix}.bed")


def _strands(rng, shape, morgans):
    """Which of a parent's two a gamete follows, along the last axis."""
    switches = rng.random(shape) < morgans / shape[-1]
    switches[..., 0] = rng.random(shape[:-1]) < 0.5
    return switches.cumsum(axis=-1) % 2


def _mean(values):
    return f"{np.mean(values):.2f} (SE {np.std(values) / np.sqrt(len(values) - 1):.2f})"


def _right(result, causes):
    sets = result.loci.groupby(["trait", "locus"])["column"]
    right = [np.isin(members, causes[trait]).any() for (trait, _), members in sets]
    return (
        f"{np.mean(right):.1%} of {len(right)} sets right, of median size {sets.size().median():g}"
    )


def crosses(args):
    """An F2 of 400, with ten QTL on ten of its 19 chromosomes, which explain half the variance."""
    for markers, morgans in (40, 0.75), (150, 1.5), (12, 1.0):
        rng = np.random.default_rng([args.seed, markers])
        dosages = _strands(rng, (2, 400, 19, markers), morgans).sum(axis=0).reshape(400, -1).T
        with tempfile.TemporaryDirectory() as folder:
            cross = _genotypes(folder, dosages, np.repeat(np.arange(1, 20), markers))
            table, causes = {}, {}
            for name in (f"t{i}" for i in range(args.traits)):
                causes[name] = markers * rng.permutation(19)[:10] + rng.integers(markers, size=10)
                genetic = rng.choice([-1, 1], 10) @ dosages[causes[name]]
                table[name] = genetic / genetic.std() + rng.normal(size=400)
            result = sisnet.fit(cross.data, pd.DataFrame(table), mixed=True, quiet=True)
        leads = {name: _leads(result, name) for name in table}
        false = [np.sum(~np.isin(leads[t] // markers, causes[t] // markers)) for t in table]
        found = [cross.tags(leads[t], causes[t]).any(axis=0).sum() for t in table]
        print(
            f"{markers} markers on {morgans} M: found {_mean(found)}, on chromosomes with none "
            f"{_mean(false)}; {_right(result, causes)}",
            flush=True,
        )


def _leads(result, trait):
    return result.loci.query("trait == @trait and locus == feature")["column"].to_numpy(int)


def panels(args):
    designs = {
        "mice, 30": ("mouse", 30, 0.5, 0, False),
        "mice, 4 + 1,000": ("mouse", 4, 0.15, 0.4, True),
        "rice, 3 + 1,000": ("rice", 3, 0.3, 0.4, True),
        "humans, 4 + 1,000": ("humans", 4, 0.15, 0.4, True),
    }
    for label, (name, *design) in designs.items():
        if not label.startswith(tuple(args.panels)):
            continue
        genotypes = Genotypes(name)
        table, causes = genotypes.traits(*design, args.traits, args.seed)
        result, rows = sisnet.fit(genotypes.data, table, mixed=True, quiet=True), []
        for trait in table:
            tags = genotypes.tags(leads := _leads(result, trait), causes[trait])
            even = (genotypes.chrom[leads] % 2 == 1) & design[-1]
            rows.append((tags.any(axis=0).sum(), even.sum(), np.sum(~even & ~tags.any(axis=1))))
        found, even, other = map(_mean, np.transpose(rows))
        print(f"{label}: found {found}, even {even}, other {other}", flush=True)


def missing_calls(args):
    """The mice of the first three chromosomes, with four causes that explain 30%."""
    whole = Genotypes("mouse")
    kept = np.flatnonzero(whole.chrom < 3)
    dosages = np.nan_to_num(whole.data.read(0, kept[-1] + 1).values()).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        table, causes = _genotypes(folder, dosages, 1 + whole.chrom[kept]).traits(
            4, 0.3, 0, False, args.traits, args.seed
        )
        for missing in 0, 0.05:
            data = _genotypes(folder, dosages, 1 + whole.chrom[kept], missing, args.seed).data
            for options in {}, {"mixed": True}:
                result = sisnet.fit(data, table, quiet=True, **options)
                print(f"{missing:.0%} missing, {options}: {_right(result, causes)}", flush=True)


def relatives(args):
    """80 sibships of five. A polygenic background lies on two of four chromosomes, so at a rate of
    0.05 the other two should get a locus in 0.025 of the traits.
    """
    rng, shape = np.random.default_rng([args.seed, 1]), (80, 2, 5, 4, 250)
    parents = rng.random((80, 2, 2, 4, 250)) < rng.uniform(0.1, 0.5, (4, 250))
    passed = np.take_along_axis(parents, _strands(rng, shape, 1.0), 2)
    dosages = passed.sum(axis=1).reshape(400, -1).T
    with tempfile.TemporaryDirectory() as folder:
        sibs = _genotypes(folder, dosages, np.repeat(np.arange(1, 5), 250))
        genetic = sibs.Z[sibs.chrom % 2 == 0].T @ rng.normal(size=(500, args.nulls))
        genetic /= genetic.std(axis=0)
        kinds = {
            "gaussian": genetic + rng.normal(size=genetic.shape),
            "binomial": 1 * (rng.random(genetic.shape) < special.expit(1.2 * genetic - 1)),
            "poisson": rng.poisson(np.exp(0.5 * genetic + 0.5)),
        }
        for family in args.families:
            result = sisnet.fit(sibs.data, kinds[family], family=family, mixed=True, quiet=True)
            even = result.loci["trait"][result.loci["chrom"].astype(int) % 2 == 0].nunique()
            error = np.sqrt(0.025 * 0.975 / args.nulls)
            print(f"{family}: {even / len(result.traits):.3f} (SE {error:.3f})", flush=True)


def regions(args):
    """Every test that passes in the maize trials should lie in a region."""
    with tempfile.TemporaryDirectory() as folder:
        inputs = DATA / "drops" / "drops", DATA / "drops" / "drops.pheno"
        options = {"all_traits": True, "mixed": True, "all_stats": True, "quiet": True}
        result = sisnet.fit(*inputs, out=f"{folder}/out", **options)
        tests = pd.read_csv(f"{folder}/out/statistics.tsv", sep="\t", dtype={"chrom": str})
    least = result.summary.set_index("trait")["neg_log10_p_threshold"]
    passing = tests[tests["neg_log10_p"] >= tests["trait"].map(least)]
    inside = passing.merge(result.regions, on=["trait", "chrom"]).query("start <= pos <= end")
    print(
        f"{len(inside)} of {len(passing)} passing tests lie in {len(result.regions)} regions, "
        f"of which {np.sum(result.regions['loci'] > 0)} hold a locus"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (crosses, panels, missing_calls, relatives, regions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--traits", type=int, default=20)
    parser.add_argument("--nulls", type=int, default=1000, help="traits for `relatives`")
    parser.add_argument("--panels", nargs="+", default=["mice", "rice", "humans"])
    parser.add_argument("--families", nargs="+", default=["gaussian", "binomial", "poisson"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    mixed.polygenic = _no_score
    for part in arguments.parts or parts:
        print(f"== {part}", flush=True)
        parts[part](arguments)
