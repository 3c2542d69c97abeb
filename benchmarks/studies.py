"""An exome beside plink2, and an expression study beside QTLtools."""

import tarfile

import numpy as np
import pandas as pd
from cohorts import written
from common import OUT, WORK, call, figure, glm, ours, race, table
from scipy import stats

import sisnet
from sisnet.association.window import q_values

SIZE = 20  # variants a gene
TESTS = "burden", "skat", "acatv", "omnibus"
GEUVADIS = "genotypes.chr22.vcf.gz", "genes.50percent.chr22.bed.gz", "genes.covariates.pc50.txt.gz"


def _exome(rng, n, n_genes, sibs=1):
    """Rare variants in genes that do not recombine. Every other one is labelled lof."""
    dosages = np.empty((n_genes, SIZE, n), np.int8)
    for gene in dosages:
        shares = np.exp(rng.uniform(np.log(1 / n), np.log(0.008), (SIZE, 1, 1, 1)))
        parents = rng.random((SIZE, 2, n // sibs, 2), np.float32) < shares
        strand = rng.integers(2, size=(1, 2, n // sibs, sibs))
        gene[:] = np.take_along_axis(parents, strand, 3).sum(axis=1).reshape(SIZE, n)
    chromosomes = 1 + 22 * np.arange(n_genes).repeat(SIZE) // n_genes
    genotypes = written(f"exome-{sibs}", dosages.reshape(-1, n), chromosomes)
    files = {"annotations": WORK / f"labels-{sibs}.txt", "masks": WORK / "masks.txt"}
    lines = (f"v{j} G{j // SIZE} {'other' if j % 2 else 'lof'}\n" for j in range(n_genes * SIZE))
    files["annotations"].write_text("".join(lines))
    files["masks"].write_text("lof lof\nall lof,other\n")
    return genotypes, dosages, files


@figure
def exome():
    rng, n = np.random.default_rng(0), 20_000
    (genotypes, dosages, files), y = _exome(rng, n, 2000), rng.normal(size=n)
    for i, gene in enumerate(causal := rng.choice(2000, 30, replace=False)):
        commonest = np.arange(SIZE) == dosages[gene].sum(axis=1).argmax()
        effects = np.arange(SIZE) % 2 == 0, rng.choice([-1, 1], SIZE), commonest
        y += (score := effects[i % 3] @ dosages[gene]) * np.sqrt(50 / n) / score.std()
    trait = pd.DataFrame({"y": y}, pd.Index(genotypes.data.sample_ids, name="IID"))
    pheno = "--pheno", genotypes.saved(trait, "exome")
    sets = (f"--{name}={path}" for name, path in files.items())
    theirs, own = race(
        glm(genotypes.prefix, *pheno), ours("genes", genotypes.prefix, *pheno, *sets)
    )
    tests = sisnet.load(OUT).genes.query("test == 'omnibus'")
    passing = tests["gene"][tests["neg_log10_p"] > -np.log10(0.05 / 2000)]
    right = passing.isin([f"G{gene}" for gene in causal])
    row = [right.sum(), np.sum(~right), own, theirs]
    return table("genes found, of 30 | others | `sisnet genes` | `plink2 --glm`", [row])


@figure
def null_genes():
    rng, rows, n_traits = np.random.default_rng(1), [], 30
    for n, sibs in (20_000, 1), (2000, 4):
        (genotypes, _, files), shape = _exome(rng, n, 2000, sibs), (n, n_traits)
        liability, options = rng.normal(size=shape), {}
        if sibs > 1:
            liability = 0.4**0.5 * liability[::sibs].repeat(sibs, 0) + 0.6**0.5 * rng.normal(
                size=shape
            )
            options = {
                "kinship": (np.kron(np.eye(n // sibs), np.ones((sibs, sibs))) + np.eye(n)) / 2
            }
        for name, y in ("Log-normal", np.exp(liability)), ("2% cases", 1 * (liability > 2.054)):
            tests = sisnet.genes(genotypes.data, y, quiet=True, **files, **options).genes
            heights = (tests["neg_log10_p"][tests["test"] == test] for test in TESTS)
            cells = (" / ".join(f"{np.mean(h > k) * 10**k:.1f}" for k in (3, 4)) for h in heights)
            rows.append([f"{n:,} {'siblings' if sibs > 1 else 'unrelated'}", name, *cells])
    return table(" | ".join(["samples | trait", *TESTS]), rows)


@figure
def expression():
    with tarfile.open("/usr/share/doc/qtltools/examples/examples.tar.xz") as archive:
        archive.extractall(WORK, filter="data")
    vcf, bed, covariates = (WORK / name for name in GEUVADIS)
    peer = ["QTLtools", "cis", "--vcf", vcf, "--bed", bed, "--cov", covariates, "--permute", 1000]
    fit = ours("fit", vcf, "--pheno", bed, "--covar", covariates, "--cis", 1_000_000)
    theirs, own = race([*peer, "--out", OUT.with_suffix(".txt")], fit)
    p = pd.read_csv(OUT.with_suffix(".txt"), sep=" ", header=None, index_col=0).iloc[:, -1].dropna()
    known, result = p.index[q_values(p.to_numpy()) <= 0.05], sisnet.load(OUT)
    found = result.cis["trait"][result.cis["q_value"] <= 0.05]
    values = pd.read_csv(bed, sep="\t")
    order = np.random.default_rng(0).permutation(values.columns[6:])
    values.columns = [*values.columns[:6], *order]
    values.to_csv(moved := OUT.with_suffix(".bed"), sep="\t", index=False)
    null = sisnet.screen(vcf, moved, cis=1_000_000, quiet=True)
    shuffled = 10 ** -null.cis["neg_log10_p"].dropna()
    version = call("QTLtools", "--help").split("Version")[1].split()[1]
    rows = [
        [f"`QTLtools cis --permute 1000`, {version}, on its one thread", theirs, len(known), ""],
        ["`sisnet fit --cis 1000000`", own, len(found), found.isin(known).sum()],
    ]
    return {
        "expression": table("command | time | genes at an FDR of 5% | of which QTLtools has", rows),
        "expression_null": f"{np.mean(shuffled < 0.05):.1%} of the {len(shuffled)} genes have p < "
        f"0.05, and a Kolmogorov-Smirnov test of uniformity gives p = "
        f"{stats.kstest(shuffled, 'uniform').pvalue:.2f}.",
        "expression_headline": f"On GEUVADIS it finds {found.isin(known).sum()} of the "
        f"{len(known)} genes that QTLtools finds, {theirs.seconds / own.seconds:.1f} times faster.",
    }
