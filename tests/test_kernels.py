"""The scan's kernels against dense float64, however they come to be compiled."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, genotypes

import sisnet
from sisnet.screening.block import pack_dosages
from sisnet.screening.probes import Probes
from sisnet.screening.query import Query


def check_the_scan():
    rng, X = np.random.default_rng(0), genotypes(0, 331, 37)
    rows = np.flatnonzero(rng.random(331) < 0.8)
    vectors, weights = rng.standard_normal((7, len(rows))), rng.random(len(rows))
    query = Query(rows, vectors[0], vectors[1:], 37, weights=weights)
    Z = np.nan_to_num(X[rows] - np.nanmean(X[rows], axis=0))
    Z /= np.linalg.norm(Z, axis=0)
    products = Probes([query], 331, True).measure(pack_dosages(X.T))[0]
    np.testing.assert_allclose(products, np.vstack([vectors @ Z, weights @ Z**2]), atol=1e-5)


def checked_apart(prelude="", **variables):
    """Run the check in a new process, and return what it wrote to stderr."""
    script = f"{prelude}\nimport test_kernels\ntest_kernels.check_the_scan()"
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT / "tests", env=environment, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    return run.stderr.decode()


def test_the_kernel_without_avx_agrees(tmp_path):
    assert "rejected" not in checked_apart(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=tmp_path)


@pytest.mark.parametrize(
    "fault",
    [
        "simd._FLOATS = simd._INTS",
        "simd._LOOK_UP = 'llvm.x86.withdrawn'",
        "del sys.modules[simd.__name__], numba.extending.intrinsic",
    ],
)
def test_rejected_vector_code_falls_back(tmp_path, fault):
    prelude = (
        "import sys, numba.extending\nfrom sisnet.screening import simd\n"
        f"numba.njit(lambda: 0)()\nsimd.supported = lambda: True\n{fault}"
    )
    assert "rejected the vector code" in checked_apart(prelude, NUMBA_CACHE_DIR=tmp_path)


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    package, ignored = tmp_path / "sisnet", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sisnet.__file__).parent, package, ignore=ignored)
    for folder in "solvers", "screening":
        (package / folder / "__pycache__").touch()  # a file in the folder's place stops root too
    blocked = package / "solvers" / "__pycache__"
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    prelude = f"import sisnet.solvers\nassert sisnet.__path__ == [{str(package)!r}]"
    assert "rejected" not in checked_apart(prelude, PYTHONPATH=tmp_path, **places)
    assert not list(tmp_path.rglob("*.nbi"))
