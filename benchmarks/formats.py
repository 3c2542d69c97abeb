"""Reading BGEN, beside plink2's import of the same file, on the same cores."""

import shutil
from functools import partial
from itertools import pairwise

import dask
import numpy as np
from common import CORES, SISNET, process, timed

import sisnet

SIZE = 5000, 50_000


def _imputed(prefix, path):
    """As UK Biobank's: 8 bits and zlib, with 15% of the calls uncertain."""
    from bgen import BgenWriter

    data, rng = sisnet.open(f"{prefix}.bed"), np.random.default_rng(0)
    with BgenWriter(path, data.n_samples, data.sample_ids, compression="zlib") as file:
        for j in range(data.n_features):
            chances = np.eye(3)[np.nan_to_num(data.read(j, j + 1).values()[0]).astype(int)]
            unsure = rng.random(data.n_samples) < 0.15
            chances[unsure] += rng.exponential(0.05, (unsure.sum(), 3))
            chances /= chances.sum(axis=1, keepdims=True)
            file.add_variant("", f"v{j}", "1", j + 1, ["A", "G"], chances)


def _exported(options, prefix, path):
    out = path.with_suffix("")
    process(["plink2", "--bfile", prefix, "--export", *options.split(), "--out", out])()


FILES = {
    "imputed-8-zlib": _imputed,
    "calls-8-zlib": partial(_exported, "bgen-1.2 bits=8"),
    "calls-16-zstd": partial(_exported, "bgen-1.3 bits=16"),
}


def _read_all(path, threads):
    data = sisnet.open(path)
    read = dask.delayed(lambda start, stop: len(data.read(start, stop)))
    tasks = [read(*edges) for edges in pairwise(data.boundaries().tolist())]
    dask.compute(*tasks, scheduler="threads", num_workers=threads)


def bgen(work):
    if not shutil.which("plink2"):
        return print("plink2 is not installed")
    prefix, out = work.cohort(*SIZE), work.folder / "out"
    for name, write in FILES.items():
        if not (path := work.folder / f"{name}.bgen").exists():
            write(prefix, path)
        options = "--make-pgen", "--threads", CORES, "--out", work.folder / "imported"
        screen = "screen", path, "--pheno", f"{prefix}.pheno", "--out", out
        theirs, ours, alone, whole = timed(
            process(["plink2", "--bgen", path, "ref-first", *options]),
            partial(_read_all, path, CORES),
            partial(_read_all, path, 1),
            process([SISNET, *screen, "--overwrite", "--quiet"]),
            repeats=3,
        )
        print(
            f"{name}: plink2 imports it in {theirs:.2f} s. sisnet opens and decodes it in "
            f"{ours:.2f} s: {theirs / ours:.1f}x ({alone:.2f} s on one thread). The whole of "
            f"sisnet screen takes {whole:.2f} s: {theirs / whole:.1f}x."
        )
