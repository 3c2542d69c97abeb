"""sisnet against plain reads, dask.array, plink2, adelie and other path solvers."""

import json
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from common import CORES, MOUSE, SISNET, kinship_product, loci, one_pass, process, timed, trait
from sklearn.linear_model import lasso_path

import sisnet
from sisnet.files import read_range


def _readers(store):
    """Read every chunk and do nothing with it: through zarr, and as bare files."""
    array = zarr.open_group(store, mode="r")["data"]

    def each(read):
        def run():
            with ThreadPoolExecutor(CORES) as pool:
                return list(pool.map(lambda i: len(read(i)), range(array.nchunks)))

        return run

    size = array.chunks[0] * array.chunks[1] * array.dtype.itemsize
    return each(lambda i: array.blocks[i]), each(
        lambda i: read_range(f"{store}/data/c/{i}/0", 0, size)
    )


def _pass_and_reads(name, store, y):
    ours, by_zarr, bare = timed(one_pass(sisnet.open(store), y), *_readers(store), repeats=15)
    print(
        f"{name}: pass {ours:.3f} s; reading by zarr {by_zarr:.3f} s ({by_zarr / ours:.2f} of "
        f"its speed), as bare files {bare:.3f} s ({bare / ours:.2f})"
    )


def passes(work):
    for name, prefix in ("1% missing", work.cohort()), ("none missing", work.cohort(missing=0)):
        data, y = sisnet.open(f"{prefix}.zarr"), trait(prefix)
        _pass_and_reads(name, f"{prefix}.zarr", y)
        scan, product = timed(one_pass(data, y), kinship_product(data, 16), repeats=7)
        print(f"  a kinship product with 16 columns {product:.2f} s: {product / scan:.1f} passes")


def arrays(work):
    prefix, floats = work.cohort(), work.folder / "float32.zarr"
    y, data = trait(prefix), sisnet.open(f"{prefix}.zarr")
    if not floats.exists():
        sisnet.convert(
            da.random.default_rng(0).random((5000, 100_000), "f4", chunks=(-1, 419)), floats
        )
    _pass_and_reads("float32, 5,000 x 100,000", floats, y)

    plain = work.folder / "int8.zarr"
    array = zarr.create_array(
        plain, shape=data.shape, chunks=(5000, 2000), dtype="i1", compressors=None, overwrite=True
    )
    for start in range(0, data.n_features, 2000):
        array[:, start : start + 2000] = np.nan_to_num(
            data.read(start, start + 2000).values().T, nan=-1
        )

    def standardise_and_dot():
        calls = da.from_zarr(plain)
        X = da.where(calls < 0, np.float32(np.nan), calls.astype(np.float32))
        Z = da.nan_to_num((X - da.nanmean(X, axis=0)) / da.nanstd(X, axis=0))
        return (Z.T @ (y - y.mean()).astype(np.float32)).compute()

    [theirs], [ours] = timed(standardise_and_dot, repeats=1, warm=False), timed(one_pass(data, y))
    print(f"dask.array on int8 zarr {theirs:.1f} s; pass {ours:.3f} s: {theirs / ours:.0f}x")
    shutil.rmtree(plain)


def plink2(work):
    if not shutil.which("plink2"):
        return print("plink2 is not installed")
    for name, prefix in ("1% missing", work.cohort()), ("none missing", work.cohort(missing=0)):
        commands = [
            work.glm(prefix, "--pheno", f"{prefix}.pheno"),
            work.command("screen", prefix),
            work.command("screen", prefix, "--all-stats"),
            work.command("fit", prefix, "--no-report"),
            work.command("fit", prefix),
        ]
        theirs, *ours = timed(*map(process, commands), repeats=5)
        print(f"{name}: plink2 --glm {theirs:.2f} s")
        for label, seconds in zip(
            ("screen", "screen --all-stats", "fit --no-report", "fit"), ours, strict=True
        ):
            print(f"  sisnet {label} {seconds:.2f} s: {theirs / seconds:.2f}x")
        print(" ", loci(prefix, sisnet.load(work.folder / "out").coefficients["column"]))


def adelie(work):
    if not work.adelie_python:
        return print("adelie pins numpy<2: install it apart, and give --adelie-python")
    prefix, script = work.cohort(), Path(__file__).with_name("adelie_peer.py")
    command = [work.adelie_python, script, prefix, work.folder / "adelie.snpdat", str(CORES)]
    theirs = json.loads(subprocess.check_output(command))
    (work.folder / "adelie.snpdat").unlink()

    def fit():
        return sisnet.fit(f"{prefix}.zarr", f"{prefix}.pheno", quiet=True)

    def convert():
        process([SISNET, "convert", f"{prefix}.bed", f"{tempfile.mkdtemp(dir=again)}/x.zarr"])()

    with tempfile.TemporaryDirectory(dir=work.folder) as again:
        times = timed(fit, convert)
    for name, ours in zip(("fit", "convert"), times, strict=True):
        print(
            f"{name}: adelie {theirs['version']} {theirs[name]:.1f} s, sisnet {ours:.2f} s: "
            f"{theirs[name] / ours:.1f}x"
        )


GLMNET = """a <- commandArgs(TRUE); d <- as.matrix(read.csv(a[1], header = FALSE)); l1 <- scan(a[2])
glmnet::glmnet.control(fdev = 0, devmax = 1)
run <- function() glmnet::glmnet(d[, -1], d[, 1], lambda = l1, standardize = FALSE,
    intercept = FALSE, thresh = as.numeric(a[3]), maxit = 1e8, type.gaussian = "covariance")
fit <- run()
cat(median(replicate(3, system.time(run())[3])), sprintf("%.17g", as.matrix(fit$beta)))"""


def solver(work):
    """Each peer runs at the loosest of its own tolerances that reaches a KKT violation of 1e-7."""
    if not Path(f"{MOUSE}.bed.gz").exists():
        return print("the mouse data comes with Debian's gemma-doc")
    data = sisnet.open(f"{MOUSE}.bed.gz", quiet=True)
    cd8 = pd.read_csv(f"{MOUSE}.fam.gz", sep=r"\s+", header=None)[5].to_numpy().copy()
    cd8[np.flatnonzero(~np.isnan(cd8))[::5]] = np.nan
    columns, rows = sisnet.screen(data, cd8, quiet=True).screen["column"], ~np.isnan(cd8)
    X, y = (
        data.read(0, data.n_features).values()[columns][:, rows].T.astype(float),
        cd8[rows] - np.nanmean(cd8),
    )
    X, (n, p), l2 = np.nan_to_num((X - np.nanmean(X, 0)) / np.nanstd(X, 0)), X.shape, 0.05
    G, c = X.T @ X / n, X.T @ y / n
    l1s = np.abs(c).max() * np.geomspace(1, 0.01, 100)
    # The ridge as p extra rows makes it a lasso, so that every peer can hold l2 fixed on its path.
    tall = np.asfortranarray(np.vstack([X, np.sqrt(n * l2) * np.eye(p)]) * np.sqrt((n + p) / n))
    padded = np.append(y, np.zeros(p)) * np.sqrt((n + p) / n)
    tall_gram, tall_cov = tall.T @ tall, tall.T @ padded

    def violation(path):
        gradient = c - path @ G - l2 * path
        gaps = np.abs(gradient) - l1s[:, None], np.abs(gradient - l1s[:, None] * np.sign(path))
        return np.where(path == 0, *gaps).max()

    def clocked(function):
        return lambda tol: (timed(lambda: function(tol), repeats=3)[0], function(tol))

    def scikit_learn(tol):
        return lasso_path(
            tall, padded, alphas=l1s, precompute=tall_gram, Xy=tall_cov, tol=tol, max_iter=10**6
        )[1].T

    def skglm(tol):
        from skglm import ElasticNet

        model, design = (
            ElasticNet(fit_intercept=False, warm_start=True, tol=tol, max_iter=1000),
            np.asfortranarray(X),
        )
        return np.array(
            [
                model.set_params(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2)).fit(design, y).coef_.copy()
                for l1 in l1s
            ]
        )

    def glmnet(tol):
        files = work.folder / "design.csv", work.folder / "l1.txt"
        np.savetxt(files[0], np.column_stack([padded, tall]), delimiter=",")
        np.savetxt(files[1], l1s)
        printed = subprocess.check_output(
            ["Rscript", "-e", GLMNET, *files, str(tol**2)], stderr=subprocess.DEVNULL
        )
        values = np.array(printed.split(), float)
        return values[0], values[1:].reshape(-1, p)

    ours, path = clocked(lambda tol: sisnet.solvers.solve_path(G, c, l1s, l2))(None)
    print(f"sisnet, {p} SNPs: {ours * 1e3:.1f} ms, KKT violation {violation(path):.1e}")
    for name, peer in (
        ("scikit-learn", clocked(scikit_learn)),
        ("skglm", clocked(skglm)),
        ("glmnet", glmnet),
    ):
        try:
            for tol in 10 ** -np.arange(6, 13, 0.5):
                seconds, path = peer(tol)
                if violation(path) <= 1e-7:
                    break
            print(
                f"{name}: {seconds * 1e3:.0f} ms, KKT violation {violation(path):.1e}: "
                f"{seconds / ours:.0f}x"
            )
        except (ImportError, FileNotFoundError):
            print(f"{name} is not installed")
