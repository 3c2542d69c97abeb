import os
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from distributed import Client, LocalCluster
from helpers import MOUSE

import sisnet
from sisnet.cli import main

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("SISNET_REFERENCE_DATA")
    if not folder:
        pytest.skip("SISNET_REFERENCE_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture(scope="session")
def mouse():
    if not MOUSE.exists():
        pytest.skip("the mouse data comes with Debian's gemma-doc")
    return MOUSE


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """The prefix of a small PLINK cohort with LD and 4 causal variants, also as PREFIX.zarr."""
    prefix = tmp_path_factory.mktemp("cohort") / "c"
    sisnet.simulation.simulate_cohort(prefix, 601, 3000, n_causal=4, seed=1)
    sisnet.convert(f"{prefix}.bed", f"{prefix}.zarr", chunk_size=128, quiet=True)
    return prefix


@pytest.fixture(scope="session")
def fitted(cohort):
    return sisnet.fit(f"{cohort}.zarr", f"{cohort}.pheno", quiet=True)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder that `sisnet demo` kept, and what it printed."""
    folder = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-m", "sisnet", "demo", "--out", folder]
    return folder, subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.fixture(scope="session")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as active:
        yield active


@pytest.fixture
def cli(capsys):
    """Run a command in this process, check its exit status, and return what it printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skip_in_ci((yield))


def _no_skip_in_ci(report):
    """.ci/run provides every tool and data set, so there a skip means that a check was lost."""
    if report.skipped and os.environ.get("SISNET_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report
