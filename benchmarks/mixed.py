"""The mixed model beside GEMMA and plink2, and its memory."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, PEAK, SISNET, loci, process, timed

import sisnet

MOUSE = "/usr/share/doc/gemma/example/mouse_hs1940"


def _passes(folder):
    model = sisnet.load(folder)._run.traits[0]
    about = model.heritability
    return f"{about.solver}: {about.kinship_passes} kinship passes and {model.search.passes} scans"


def _measured(command):
    """Seconds, and peak MiB."""
    peaks, wrapped = [], [sys.executable, "-c", PEAK, *map(str, command)]
    [seconds] = timed(
        lambda: peaks.append(float(subprocess.check_output(wrapped))), repeats=1, warm=False
    )
    return seconds, peaks[0]


def gemma(work):
    if not (shutil.which("gemma") and Path(f"{MOUSE}.bed.gz").exists()):
        return print("this needs Debian's gemma and gemma-doc")
    work.folder.mkdir(exist_ok=True)
    prefix, out = work.folder / "mouse", work.folder / "out"
    for suffix in "bed", "bim", "fam":
        Path(f"{prefix}.{suffix}").write_bytes(
            gzip.decompress(Path(f"{MOUSE}.{suffix}.gz").read_bytes())
        )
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
    keep, out = work.folder / "train.txt", work.folder / "out"
    work.folder.mkdir(exist_ok=True)
    lines = Path(f"{work.related}.fam").read_text().splitlines()[:20_000]
    keep.write_text("".join(" ".join(line.split()[:2]) + "\n" for line in lines))
    inputs = ["--pheno", f"{work.related}.pheno", "--keep", keep]
    glm = [
        "plink2",
        "--bfile",
        work.related,
        *inputs,
        "--glm",
        "allow-no-covars",
        "--threads",
        CORES,
    ]
    theirs, _ = _measured([*glm, "--out", work.folder / "glm"])
    ours, peak = _measured(
        [SISNET, "fit", work.related, *inputs, "--mixed", "--out", out, "--overwrite", "--quiet"]
    )
    print(
        f"plink2 --glm {theirs:.1f} s; sisnet fit --mixed {ours:.1f} s: {ours / theirs:.1f} times "
        f"as long, in {peak:.0f} MiB; {_passes(out)}"
    )


def mixed_memory(work):
    for shape in (5000, 50_000), (5000, 500_000), (100_000, 100_000):
        prefix, out = work.cohort(*shape), work.folder / "out"
        seconds, peak = _measured(work.command("fit", prefix, "--mixed"))
        found = loci(prefix, sisnet.load(out).coefficients["column"])
        print(f"{shape}: {seconds:.0f} s, peak {peak:.0f} MiB, {found}; {_passes(out)}", flush=True)
