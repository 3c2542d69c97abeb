"""Loci against known causes, on real genotypes: `python benchmarks/loci.py [PART ...]`.

The genotypes are in SISNET_REFERENCE_DATA and Debian's gemma-doc.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sisnet

DATA = Path(os.environ.get("SISNET_REFERENCE_DATA", "."))
MOUSE = "/usr/share/doc/gemma/example/mouse_hs1940.bed.gz"
GENES = {
    "rice": {
        "Seed.length": ("GS3", "3", 16.73),
        "Seed.width": ("qSW5", "5", 5.36),
        "Amylose.content": ("Wx", "6", 1.77),
        "Pericarp.color": ("Rc", "7", 6.06),
    },
    "mice": {"Biochem.HDL": ("Apoa2", "1", 171.2), "albino": ("Tyr", "7", 87.4)},
}
SUSIE = """a <- commandArgs(TRUE); X <- matrix(readBin(a[1], "double", 1e9), as.integer(a[2]))
jobs <- readLines(a[3]); Y <- matrix(readBin(a[4], "double", 1e9), as.integer(a[2]))
for (t in seq_along(jobs)) { columns <- scan(text = jobs[t], quiet = TRUE)
  for (set in susieR::susie(X[, columns + 1], Y[, t], L = 10)$sets$cs)
    cat(t - 1, columns[set], "\\n") }"""


class Genotypes:
    def __init__(self, name):
        self.data = sisnet.open(
            {"mouse": MOUSE}.get(name, DATA / name / name if name in ("rice", "humans") else name),
            quiet=True,
        )
        X = self.data.read(0, self.data.n_features).values().astype(float)
        means = np.nanmean(X, axis=1)
        self.maf, X = np.minimum(means, 2 - means) / 2, np.nan_to_num(X - means[:, None])
        self.Z = X / np.maximum(X.std(axis=1, keepdims=True), 1e-12)
        self.chrom = pd.factorize(self.data.feature_table()["chrom"])[0]

    def traits(self, n_large, h2_large, h2_small, odd, count=30, seed=0):
        """Equal large effects on common variants, and 1,000 normal ones. With each one's causes."""
        rng, table, causes = np.random.default_rng(seed), {}, {}
        allowed = (self.chrom % 2 == 0) | (not odd)
        for trait in (f"t{i + 1}" for i in range(count)):
            large = rng.choice(np.flatnonzero(allowed & (self.maf >= 0.05)), n_large, replace=False)
            small = rng.choice(np.flatnonzero(allowed & (self.maf >= 0.01)), 1000, replace=False)
            parts = (
                rng.choice([-1, 1], n_large) @ self.Z[large],
                rng.normal(size=1000) @ self.Z[small],
            )
            noise = np.sqrt(1 - h2_large - h2_small) * rng.normal(size=self.Z.shape[1])
            shares = zip(parts, (h2_large, h2_small), strict=True)
            table[trait] = noise + sum(np.sqrt(h2) * part / part.std() for part, h2 in shares)
            causes[trait] = large
        return pd.DataFrame(table), causes

    def tags(self, leads, causes):
        """(leads, causes): whether their r2 is above 0.5."""
        return (self.Z[leads] @ self.Z[causes].T / self.Z.shape[1]) ** 2 > 0.5


def genes(args):
    for name, traits in GENES.items():
        prefix = DATA / name / name
        table = pd.read_csv(f"{prefix}.pheno", sep="\t", dtype={"IID": str}).set_index("IID")
        covariates = table[["GENDER"]] if name == "mice" else None
        result = sisnet.fit(
            prefix, table[list(traits)], covariates, mixed=True, maf=0.05, quiet=True
        )
        for (trait, (gene, chrom, place)), family in zip(
            traits.items(), result.summary["family"], strict=True
        ):
            picks = result.coefficients.query("trait == @trait")
            gap = np.abs(picks["pos"][picks["chrom"] == chrom] / 1e6 - place).min()
            print(f"{trait} ({family}): {len(picks)} loci; a lead {gap:.2f} Mb from {gene}")


def _describe_sets(sets, causes):
    right = np.mean([bool(set(members) & set(causes[trait])) for trait, members in sets])
    size = np.median([len(members) for _, members in sets])
    return f"{len(sets)} sets, {right:.1%} holding a cause, of median size {size:g}"


def _sets(result):
    return [
        (key[0], rows["column"].values) for key, rows in result.loci.groupby(["trait", "locus"])
    ]


def credible_sets(args):
    genotypes = Genotypes("mouse")
    table, causes = genotypes.traits(4, 0.2, 0, odd=False)
    start = time.perf_counter()
    result = sisnet.fit(genotypes.data, table, quiet=True)
    seconds = time.perf_counter() - start
    print(f"sisnet, whole genome: {_describe_sets(_sets(result), causes)}, in {seconds:.1f} s")
    loci = result.loci
    loci["cause"] = [row.column in causes[row.trait] for row in loci.itertuples()]
    bins = loci.groupby(pd.cut(loci["pip"], [0, 0.1, 0.3, 0.6, 0.9, 1]), observed=True)
    print(bins.agg(members=("pip", "size"), pip=("pip", "mean"), causes=("cause", "mean")).round(3))
    prefix = DATA / "finemap" / "finemap"
    truth = pd.read_csv(f"{prefix}.truth.tsv", sep="\t")
    true = {trait: rows["index1"].values - 1 for trait, rows in truth.groupby("trait")}
    sets = _sets(sisnet.fit(prefix, f"{prefix}.pheno", all_traits=True, quiet=True))
    held = sum(len(set(members) & set(true[trait])) for trait, members in sets)
    print(f"finemap: {held} of 6 causes in {_describe_sets(sets, true)}")


def susie(args):
    genotypes = Genotypes("mouse")
    table, causes = genotypes.traits(4, 0.2, 0, odd=False)
    with tempfile.TemporaryDirectory() as folder:
        X, jobs, Y = (Path(folder) / name for name in ("X", "jobs", "Y"))
        genotypes.Z.tofile(X)
        table.to_numpy().T.tofile(Y)
        told = (
            np.isin(genotypes.chrom, genotypes.chrom[causes[t]]) & (genotypes.maf > 0)
            for t in table
        )
        jobs.write_text("".join(" ".join(map(str, np.flatnonzero(one))) + "\n" for one in told))
        start = time.perf_counter()
        printed = subprocess.check_output(
            ["Rscript", "-e", SUSIE, X, str(len(table)), jobs, Y], text=True
        )
    seconds = time.perf_counter() - start
    rows = [list(map(int, line.split())) for line in printed.splitlines()]
    sets = [(table.columns[row[0]], row[1:]) for row in rows]
    print(f"susieR, told the chromosomes: {_describe_sets(sets, causes)}, in {seconds:.1f} s")


def thresholds(args):
    """The rate that each threshold really holds, by 10,000 null traits scored densely."""
    with tempfile.TemporaryDirectory() as folder:
        sisnet.simulation.simulate_cohort(f"{folder}/c", 800, 10_000, n_causal=0)
        for name, source in ("rice", DATA / "rice" / "rice"), ("simulated", f"{folder}/c"):
            genotypes, rng = Genotypes(source), np.random.default_rng(5)
            n = genotypes.data.n_samples
            Y = stats.zscore(rng.standard_normal((n, 10_000), "f4"))
            Z = genotypes.Z.astype("f4")
            r = np.hstack([np.abs(Z @ part).max(axis=0) / n for part in np.hsplit(Y, 10)])
            logs = -np.log10(2 * stats.t.sf(r * np.sqrt((n - 2) / (1 - r**2)), n - 2))
            for rate in 0.05, 0.1:
                summary = sisnet.fit(source, Y[:, 0], error_rate=rate, quiet=True).summary
                print(f"{name}, {rate}: {np.mean(logs > summary['neg_log10_p_threshold'][0]):.3f}")


def error_rates(args):
    """The share of traits with no cause that get any locus."""
    with tempfile.TemporaryDirectory() as folder:
        sisnet.simulation.simulate_cohort(f"{folder}/c", 800, 10_000, n_causal=0)
        for name, source in ("rice", DATA / "rice" / "rice"), ("simulated", f"{folder}/c"):
            data, rng = sisnet.open(source), np.random.default_rng(1)
            shape = data.n_samples, args.replicates
            kinds = {
                "normal": rng.normal(size=shape),
                "log-normal": rng.lognormal(size=shape),
                "t4": rng.standard_t(4, shape),
                "2% cases": 1.0 * (rng.random(shape).argsort(axis=0) < 0.02 * shape[0]),
            }
            for kind, y in kinds.items():
                runs = [{"error_rate": 0.05}, {"mixed": True}]
                runs += (
                    [{"error_rate": 0.1, "mixed": m} for m in (False, True)]
                    if kind == "normal"
                    else [{}]
                )
                for options in runs:
                    result = sisnet.fit(data, y, quiet=True, **options)
                    shares = (
                        t["trait"].nunique() / shape[1] for t in (result.loci, result.coefficients)
                    )
                    print(
                        "{}, {}, {}: a locus {:.3f}, a pick {:.3f}".format(
                            name, kind, options, *shares
                        ),
                        flush=True,
                    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (genes, credible_sets, susie, thresholds, error_rates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--replicates", type=int, default=200, help="traits with no cause")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for part in arguments.parts or parts:
        print(f"== {part}", flush=True)
        parts[part](arguments)
