"""A mixed fit's whole score, by `sisnet predict` and by `plink2 --score`: whole commands."""

import shutil

import numpy as np
import pandas as pd
from common import CORES, SISNET, process, timed

import sisnet


def _another_cohort(prefix, target):
    """The same samples, without 5% of the variants, and with the alleles of half swapped."""
    variants, rng = pd.read_csv(f"{prefix}.bim", sep="\t", header=None), np.random.default_rng(0)
    kept = variants[rng.random(len(variants)) > 0.05]
    kept[1].to_csv(f"{target}.kept", index=False, header=False)
    kept[[1, 4]].sample(frac=0.5, random_state=0).to_csv(
        f"{target}.ref", sep="\t", index=False, header=False
    )
    changes = "--extract", f"{target}.kept", "--ref-allele", "force", f"{target}.ref", 2, 1
    process(["plink2", "--bfile", prefix, *changes, "--make-bed", "--out", target])()
    return target


def scoring(work):
    if not shutil.which("plink2"):
        return print("plink2 is not installed")
    prefix, run, out = work.cohort(), work.folder / "out", work.folder / "scores"
    process(work.command("fit", prefix, "--mixed", "--no-report"))()
    sisnet.load(run).export(weights := work.folder / "weights.tsv", overwrite=True)
    score = "--score", weights, 1, 2, 3, "header", "cols=+scoresums"
    options = "--read-freq", f"{weights}.afreq", "--threads", CORES, "--out", out
    cohorts = {
        "the training cohort": prefix,
        "swapped alleles, 5% absent": _another_cohort(prefix, work.folder / "another"),
    }
    for name, cohort in cohorts.items():
        commands = (
            ["plink2", "--bfile", cohort, *score, *options],
            [SISNET, "predict", run, f"{cohort}.bed", "--out", out, "--overwrite", "--quiet"],
        )
        theirs, ours = timed(*map(process, commands), repeats=3)
        sums = pd.read_csv(f"{out}.sscore", sep="\t")["SCORE1_SUM"]
        gap = pd.read_csv(out, sep="\t")["prediction"] - sums
        print(
            f"{name}: plink2 --score {theirs:.1f} s, sisnet predict {ours:.1f} s: "
            f"{theirs / ours:.1f}x. Scores agree within {np.ptp(gap):.0e}, but for a constant."
        )
