import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr
from helpers import matrix, read_tsv

import sisnet
from sisnet.runs.folder import WORK
from sisnet.runs.lock import exclusive

# Runs the command line, and dies without any clean-up after a function's nth call.
DYING = """
import itertools, os, pkgutil, sys
from sisnet.cli import main
owner, name = pkgutil.resolve_name(sys.argv[1]), sys.argv[2]
original, calls = getattr(owner, name), itertools.count(1)
def dying(*arguments, **options):
    result = original(*arguments, **options)
    if next(calls) == int(sys.argv[3]):
        os._exit(9)
    return result
setattr(owner, name, dying)
main(sys.argv[4:])
"""


def kill_after(owner, name, calls, *command):
    arguments = [sys.executable, "-c", DYING, owner, name, calls, *command]
    assert subprocess.run(list(map(str, arguments)), capture_output=True).returncode == 9


@pytest.fixture
def command(cohort, tmp_path):
    table = read_tsv(f"{cohort}.pheno")
    table.assign(noise=table["trait"][::-1].to_numpy()).to_csv(tmp_path / "y.csv", index=False)
    return (
        "fit",
        f"{cohort}.zarr",
        "--pheno",
        tmp_path / "y.csv",
        "--all-traits",
        "--no-report",
        "--out",
    )


@pytest.mark.parametrize(
    ("point", "skipped"),
    [
        (("sisnet.runs.folder:Saved", "put", 2), "pass 1: 2 of 3 parts"),
        (("sisnet.runs.folder:Saved", "put", 4), "pass 2: 1 of 3 parts"),
        (("sisnet.runs.folder:Saved", "put", 7), "skipping 1 trait"),
        (("sisnet.results.storage", "write_tsv", 1), "skipping 2 traits"),
        (("sisnet.runs.folder:Output", "_publish", 1), "skipping 2 traits"),
    ],
)
def test_a_killed_run_continues_to_the_same_result(cli, command, tmp_path, point, skipped):
    cli(*command, tmp_path / "whole")
    kill_after(*point, *command, tmp_path / "out")
    assert skipped in cli(*command, tmp_path / "out").err
    for name in "coefficients.tsv", "screen.tsv":
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert not (tmp_path / "out" / WORK).exists()


def test_old_work_is_never_mixed_with_new(cli, command, tmp_path):
    kill_after("sisnet.runs.folder:Saved", "put", 7, *command, tmp_path / "out")
    assert "the option method" in cli(*command, tmp_path / "out", "--method", "lasso", status=1).err
    (tmp_path / "y.csv").write_text((tmp_path / "y.csv").read_text().replace("s0,s0", "s0,other"))
    assert "the traits" in cli(*command, tmp_path / "out", status=1).err
    assert "Resuming" not in cli(*command, tmp_path / "out", "--overwrite").err


def test_saved_work_is_tied_to_an_array_s_contents():
    first, same, other = (sisnet.open(np.eye(5) * scale).signature() for scale in (1, 1, 2))
    assert first == same != other


@pytest.mark.parametrize("kind", ["dask", "zarr", "link", "masked"])
def test_and_to_what_lies_behind_an_array(tmp_path, kind):
    array = zarr.create_array(tmp_path / "x.zarr", data=np.eye(5), chunks=(5, 2))
    (tmp_path / "link").symlink_to("x.zarr")
    source = {
        "dask": lambda: da.from_zarr(str(tmp_path / "x.zarr")),
        "zarr": lambda: array,
        "link": lambda: tmp_path / "link",
        "masked": lambda: np.ma.masked_array(np.eye(5), array[:] > 1),
    }[kind]
    first, same = (sisnet.open(source()).signature() for _ in range(2))
    array[4, 4] = 7.25
    assert first == same != sisnet.open(source()).signature()


def test_two_runs_cannot_share_a_folder(command, tmp_path):
    with exclusive(tmp_path / "out" / WORK, "out"):
        second = subprocess.run(
            [sys.executable, "-m", "sisnet", *command, tmp_path / "out"],
            capture_output=True,
            text=True,
        )
    assert second.returncode == 1 and "in use by another sisnet run" in second.stderr


def test_convert_continues_and_redoes_a_chunk_that_did_not_reach_the_disk(cli, cohort, tmp_path):
    command = "convert", cohort, tmp_path / "x.zarr", "--chunk-size", 100
    kill_after("sisnet.sources.store.writer:_Writer", "_write_chunks", 1, *command)
    assert "unfinished" in cli("info", tmp_path / "x.zarr", status=1).err
    chunks = tmp_path / "x.zarr.partial/store/data/c"
    (chunks / "3/0").write_bytes(b"")
    written = (chunks / "4/0").stat().st_mtime_ns
    assert "Resuming: 30 chunks" in cli(*command).err
    assert (tmp_path / "x.zarr/data/c/4/0").stat().st_mtime_ns == written
    np.testing.assert_array_equal(
        matrix(sisnet.open(tmp_path / "x.zarr")), matrix(sisnet.open(cohort))
    )
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]
