"""The mixed model beside GEMMA and plink2, and its memory."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, MOUSE, SISNET, loci, measured, process, timed

import sisnet


def _passes(folder):
    model = sisnet.load(folder)._run.traits[0]
    about = model.heritability
    return f"{about.solver}: {about.kinship_passes} kinship passes and {model.search.passes} scans"


def gemma(work):
    if not (shutil.which("gemma") and Path(f"{MOUSE}.bed.gz").exists()):
        return print("this needs Debian's gemma and gemma-doc")
    prefix, out = work.mouse(), work.folder / "out"
    peer = [
        "env",
        f"OPENBLAS_NUM_THREADS={CORES}",
        "gemma",
        "-silence",
        "-bfile",
        prefix,
        "-outdir",
        work.folder,
    ]
    matrix, ours = work.folder / "k.cXX.txt", [prefix, "--out", out, "--overwrite", "--quiet"]
    kinship, scan, fit = timed(
        process([*peer, "-gk", 1, "-o", "k"]),
        process([*peer, "-k", matrix, "-lmm", 1, "-o", "g"]),
        process([SISNET, "fit", *ours, "--mixed"]),
        repeats=3,
    )
    print(
        f"mouse CD8: GEMMA {kinship:.1f} + {scan:.1f} s; sisnet fit --mixed {fit:.2f} s: "
        f"{(kinship + scan) / fit:.1f}x; {_passes(out)}"
    )
    process([SISNET, "screen", *ours, "--kinship", matrix, "--all-stats"])()
    theirs = pd.read_csv(work.folder / "g.assoc.txt", sep="\t", index_col="rs")["p_wald"]
    tests = pd.read_csv(out / "statistics.tsv", sep="\t", index_col="feature")["neg_log10_p"]
    gaps = np.abs(tests[theirs.index] / -np.log10(theirs) - 1)[theirs < 0.5]
    pve = (work.folder / "g.log.txt").read_text().split("pve estimate in the null model =")[1]
    print(
        f"given its kinship: heritability {sisnet.load(out).heritability:.4f} against "
        f"{pve.split()[0]}; -log10 p differs by at most {gaps.max():.2%}, where p < 0.5"
    )


def related(work):
    """--related names a cohort of sibships with .pheno, whose first 20,000 samples train."""
    if not (work.related and shutil.which("plink2")):
        return print("this needs plink2, and --related PREFIX")
    inputs, out = work.training(), work.folder / "out"
    theirs, _ = measured(work.glm(work.related, *inputs))
    ours, peak = measured(work.fit(work.related, *inputs, "--mixed"))
    print(
        f"plink2 --glm {theirs:.1f} s; sisnet fit --mixed {ours:.1f} s: {ours / theirs:.1f} times "
        f"as long, in {peak:.0f} MiB; {_passes(out)}"
    )


def mixed_memory(work):
    for shape in (5000, 50_000), (5000, 500_000), (100_000, 100_000):
        prefix, out = work.cohort(*shape), work.folder / "out"
        seconds, peak = measured(work.command("fit", prefix, "--mixed"))
        found = loci(prefix, sisnet.load(out).coefficients["column"])
        print(f"{shape}: {seconds:.0f} s, peak {peak:.0f} MiB, {found}; {_passes(out)}", flush=True)
