"""Kernels as saved machine code: the calling convention, the cache, and what start-up avoids."""

import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from sisnet.screening.kernels import simd, simd_rows
from sisnet.solvers.jit import machine_code
from sisnet.solvers.jit.compiled import Kernel, strict
from sisnet.solvers.tails import normal

HEAVY = "numba", "scipy", "pandas", "sklearn", "zarr", "distributed"
RUN = f"""import sys
from sisnet.cli import main
assert main(sys.argv[1:]) == 0
print("imported:", *(name for name in {HEAVY} if name in sys.modules))"""
SOLVE = """import sys, sisnet.solvers.tails.normal as normal
print(round(float(normal.log_cdf(-1.0)), 9), "numba" in sys.modules)"""


@strict
def weighted(values, pair, count, factor, negate):
    total = 0.0
    for i in range(count):
        total += values[i, 1] * pair[0][i] + pair[1]
    return -total * factor if negate else total * factor


@strict
def allocating(size):
    return np.arange(size)


def python(script, *arguments, cache):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


def test_every_kind_of_argument_arrives():
    table, weights = np.arange(24.0).reshape(6, 4), np.arange(1, 7, dtype=np.int32)
    for values in table, table.T, table[::-2, 1:], table.astype(np.float32):
        for arguments in (3, 0.5, True), (np.int32(2), np.float32(4), np.False_):
            whole = values, (weights, -7), *arguments
            assert weighted(*whole) == weighted.function(*whole)
    assert all(weighted._ready.values()) or sys.platform != "linux"
    assert pickle.loads(pickle.dumps(weighted)) is weighted


def test_a_kernel_that_cannot_be_saved_still_runs():
    assert allocating(3).tolist() == [0, 1, 2]


def test_a_damaged_kernel_is_compiled_again(tmp_path):
    right = f"{round(special.log_ndtr(-1.0), 9)}"
    assert python(SOLVE, cache=tmp_path).stdout.split() == [right, "True"]
    if sys.platform == "linux":
        assert python(SOLVE, cache=tmp_path).stdout.split() == [right, "False"]
        [saved] = tmp_path.glob("sisnet/*/*")
        saved.write_bytes(saved.read_bytes()[:-9])
        assert python(SOLVE, cache=tmp_path).stdout.split() == [right, "True"]


KERNEL = """import numpy as np
from sisnet.solvers.jit.compiled import strict
from .constants import FACTOR
@strict
def inner(x):
    return FACTOR * x
@strict
def saved(x):
    return inner(x)
@strict
def allocating(x):
    return inner(x) + np.zeros(1)[0]
"""
CALL = """import pathlib, sys
sys.dont_write_bytecode = True
sys.path.insert(0, sys.argv[1])
from own import kernels
if sys.argv[2:]:
    pathlib.Path(sys.argv[1], "own", "constants.py").write_text(sys.argv[2])
print(kernels.saved(1.0), kernels.allocating(1.0))"""


def test_kernels_are_keyed_on_the_source_as_imported(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "kernels.py").write_text(KERNEL)
    (tmp_path / "own" / "constants.py").write_text("FACTOR = 2")
    assert python(CALL, tmp_path, "FACTOR = 3", cache=tmp_path).stdout.split() == ["2.0"] * 2
    assert python(CALL, tmp_path, cache=tmp_path).stdout.split() == ["3.0"] * 2


def test_a_fingerprint_reaches_the_methods_that_write_vector_code(monkeypatch):
    kernels = [value for value in vars(simd_rows).values() if isinstance(value, Kernel)]
    before = [kernel._name() for kernel in kernels]
    assert [kernel._name() for kernel in kernels] == before
    monkeypatch.setattr(simd.Memory, "load", simd.Memory.store)
    assert [kernel._name() for kernel in kernels] != before


@pytest.mark.parametrize(
    ("owner", "name"), [(machine_code, "_NUMBA"), (machine_code.binding, "llvm_version_info")]
)
def test_another_compiler_has_another_folder(monkeypatch, owner, name):
    before = machine_code._edition.__wrapped__()
    monkeypatch.setattr(owner, name, "0")
    assert machine_code._edition.__wrapped__() != before


@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes")
def test_a_kernel_is_loaded_only_from_where_no_other_user_can_write(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "above" / "cache"))
    machine_code.save("name", kernel := machine_code.MachineCode("symbol", None, b"code"))
    [file] = tmp_path.rglob("name")
    for path in file, *file.parents[:4]:
        usual = path.stat().st_mode
        path.chmod(usual | 0o002)
        assert machine_code.load("name") is None
        path.chmod(usual | 0o1002)
        assert (machine_code.load("name") is None) == (path in (file, file.parent))
        path.chmod(usual)
        if os.geteuid() == 0:
            os.chown(path, 12345, -1)
            assert machine_code.load("name") is None
            os.chown(path, 0, -1)
    assert machine_code.load("name") == kernel
    (tmp_path / "above").chmod(0o777)
    assert machine_code.writable_folder() is None


def test_a_user_without_a_home_gets_no_folder_named_for_one(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setattr(os.path, "expanduser", str)
    assert [folder.parent.name for folder in machine_code._folders()] == ["__pycache__"]


def test_fits_share_a_cold_cache_and_then_start_without_heavy_libraries(cli, cohort, tmp_path):
    """It lacks the kernels of the normal tails. The rest are copied, to save compiling them."""
    inputs = f"{cohort}.bed", "--pheno", f"{cohort}.pheno", "--no-report"
    cli("fit", *inputs, "--out", tmp_path / "first")
    for folder in filter(Path.exists, machine_code._folders()):
        lacking = shutil.ignore_patterns(f"{normal.__name__}.*", "*.tmp")
        copy = tmp_path / "cache" / "sisnet" / folder.name
        shutil.copytree(folder, copy, ignore=lacking, dirs_exist_ok=True)

    def fit(name):
        run = python(RUN, "fit", *inputs, "--out", tmp_path / name, cache=tmp_path / "cache")
        return run, (tmp_path / name / "coefficients.tsv").read_text()

    with ThreadPoolExecutor(2) as pool:
        cold = list(pool.map(fit, "ab"))
    warm, table = fit("c")
    assert [own for _, own in cold] == [table] * 2 and not list(tmp_path.rglob("*.tmp"))
    if sys.platform == "linux":
        assert max(run.stderr.count("Compiling") for run, _ in cold) == 1
        assert "Compiling" not in warm.stderr and warm.stdout.endswith("imported:\n")


def test_normal_tails_agree_with_scipy():
    z = np.concatenate([np.linspace(-45, 9, 541), -np.geomspace(45, 1e6, 30)])
    np.testing.assert_allclose(normal.log_cdf(z), special.log_ndtr(z), rtol=1e-13)
    logs = np.log(0.5) - np.append(0, np.geomspace(1e-9, 1e12, 300))
    ours, theirs = normal.upper_quantile(logs), -special.ndtri_exp(logs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)
    np.testing.assert_array_equal(normal.upper_quantile([-np.inf, np.nan]), [np.inf, np.nan])
    np.testing.assert_array_equal(normal.log_cdf([-np.inf, np.inf, np.nan]), [-np.inf, 0, np.nan])


@pytest.mark.parametrize("df", [1, 30, 99, 100, 250, 5000, 10**7])
def test_the_t_quantile_agrees_with_scipy(df):
    assert normal.t_975(df) == pytest.approx(special.stdtrit(df, 0.975), rel=1e-10)


@pytest.mark.parametrize("df", [3, 199, 200, 1000, 50_000])
def test_a_correlation_s_p_value_agrees_with_the_beta_distribution(df):
    r = np.concatenate([[0, 1e-9], np.linspace(-0.9, 0.9, 400), np.geomspace(1e-4, 0.3, 100)])
    expected = special.betaincc(0.5, df / 2, r**2)
    logs = normal.log_correlation_p(r, df)
    np.testing.assert_allclose(np.exp(logs), expected, rtol=1e-10, atol=1e-295)
    assert np.isfinite(logs).all() and logs.max() == 0
    assert np.isnan(normal.log_correlation_p(np.array([np.nan]), df)).all()
