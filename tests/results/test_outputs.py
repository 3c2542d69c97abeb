"""No output costs a user a file."""

import csv
import errno
import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import linear_data, matrix

import sisnet
from sisnet.results.tsv import tsv_writer
from sisnet.runs.folder import output_folder
from sisnet.runs.inputs import Inputs

X, Y = linear_data(0, 40, 6)
FIT = "fit c --pheno c.pheno --no-report"


@pytest.fixture
def here(cohort, fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for suffix in "bed", "bim", "fam", "pheno":
        shutil.copy(f"{cohort}.{suffix}", f"c.{suffix}")
    shutil.copytree(f"{cohort}.zarr", "c.zarr")
    fitted.save("run", report=False)
    os.makedirs("w/.sisnet-work/staging")
    for name in "w/covariates.tsv", "w/.sisnet-work/staging/y", "ages.afreq":
        Path(name).write_text("IID\tage\n" + "".join(f"s{i}\t{i % 50}\n" for i in range(601)))
    Path("files.txt").write_text("c.zarr\n")
    Path("plink.txt").write_text("c.bed\n")
    os.symlink("w", "link")
    os.link("c.fam", "hard")
    shutil.copy("run/model.json", "m.afreq")
    shutil.copytree("c.zarr", "d.zarr.partial/old")
    Path("old.txt").write_text("d.zarr.partial/old\n")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        f"{FIT} --covar w/covariates.tsv --out w",
        f"{FIT} --keep link/covariates.tsv --out w",
        f"{FIT} --criterion cv --folds w/covariates.tsv --out link",
        "screen c --pheno w/.sisnet-work/staging/y --out w",
        "screen w/cov*.tsv --pheno c.pheno --out w",
        "predict run c --out c.bim",
        "predict run c --out hard",
        "predict run plink.txt --out plink.txt",
        "predict run plink.txt c.zarr --out c.fam",
        "predict run files.txt --out c.zarr/data/c/0/0",
        "predict run c --covar ages.afreq --out ages.afreq",
        "predict run c --out run/model.json",
        "predict run/model.json c --out run/details.npz",
        "export run --out run/model.json",
        "export m.afreq --out m",
        "convert c.zarr c.zarr",
        "convert c files.txt c.zarr",
        "convert old.txt d.zarr",
    ],
)
def test_no_command_replaces_an_input(here, cli, command):
    before = contents()
    assert "never replaces an input" in cli(*command.split(), "--overwrite", status=1).err
    assert before.items() <= contents().items()


def test_nor_does_a_result_in_python(here):
    result, before = sisnet.fit("c", "c.pheno", "w/covariates.tsv", quiet=True), contents()
    for write, path in (result.save, "w"), (result.export, "c.bim"):
        with pytest.raises(sisnet.SisnetError, match="never replaces an input"):
            write(path, overwrite=True)
    assert before.items() <= contents().items()


def test_a_folder_may_share_its_name_with_a_prefix(here, cli):
    for _ in range(2):
        cli(*f"{FIT} --out c --overwrite".split())
    assert sisnet.load("c").traits == ["trait"]


@pytest.mark.parametrize("way", ["list", "zarr", "dask"])
def test_a_store_at_a_url_is_not_built_from_itself(tmp_path, way):
    first, second = (f"memory://{tmp_path.name}/{name}.zarr" for name in "ab")
    for url in first, second:
        sisnet.convert(X, url)
    array = zarr.open_array(f"{first}/data", mode="r")
    data = {"list": [first, second], "zarr": array, "dask": da.from_zarr(array).T}[way]
    with pytest.raises(sisnet.SisnetError, match="never replaces an input"):
        sisnet.convert(data, first.replace("://", ":///"), overwrite=True)
    np.testing.assert_array_equal(matrix(sisnet.open(first)), X)


def test_a_store_that_holds_other_files_is_not_replaced(here, cli):
    shutil.copy("c.pheno", "c.zarr")
    assert "c.pheno" in cli("convert", "c", "c.zarr", "--overwrite", status=1).err
    assert Path("c.zarr/c.pheno").exists()


def test_a_save_removes_nothing_and_a_run_only_an_earlier_result(tmp_path, recwarn):
    sisnet.screen(X, Y, out=tmp_path, all_stats=True, quiet=True)
    (tmp_path / "covariates.tsv").write_text("IID\tage\n")
    sisnet.load(tmp_path).save(tmp_path, overwrite=True, report=False)
    assert not recwarn
    with pytest.warns(UserWarning, match="still holds statistics.tsv,"):
        sisnet.screen(X, -Y, quiet=True).save(tmp_path, overwrite=True, report=False)
    assert (tmp_path / "statistics.tsv").exists()
    sisnet.screen(X, Y, out=tmp_path, overwrite=True, quiet=True)
    assert {path.name for path in tmp_path.glob("*.tsv")} == {"screen.tsv", "covariates.tsv"}


def test_an_output_may_be_a_folder(tmp_path):
    def write(name, overwrite=True, inputs=None):
        with output_folder(tmp_path, ["w.zarr", "model.json"], overwrite, inputs) as output:
            output.resume({})
            if name:
                zarr.open_group(output.staging / "w.zarr").create_array(name, data=X)

    write("a")
    with pytest.raises(sisnet.SisnetError, match="--overwrite"):
        write("b", False)
    with pytest.raises(sisnet.SisnetError, match="never replaces an input"):
        write("b", inputs=Inputs(sisnet.open(tmp_path / "w.zarr/a")))
    write("b")
    assert list(zarr.open_group(tmp_path / "w.zarr")) == ["b"]
    write(None)
    assert not os.listdir(tmp_path)
    (tmp_path / "w.zarr/mine").mkdir(parents=True)
    with pytest.raises(sisnet.SisnetError, match="sisnet did not write"):
        write("a")


@pytest.mark.parametrize("command", [FIT, "predict run c", "export run", "demo", "simulate table3"])
def test_results_do_not_go_to_a_url(here, cli, command):
    assert "local disk" in cli(*command.split(), "--out", "memory://a/b", status=1).err
    assert not Path("memory:").exists()


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.warns(UserWarning, match="without locks"):
        data = sisnet.convert(X, tmp_path / "x.zarr")
        sisnet.screen(data, Y, out=tmp_path / "out", quiet=True)
    assert sisnet.load(tmp_path / "out").traits == ["y"]


def test_parquet_statistics_equal_the_text_and_replace_only_their_own(cohort, tmp_path, cli):
    inputs = (
        "screen",
        f"{cohort}.bed",
        "--pheno",
        f"{cohort}.pheno",
        "--maf",
        0.2,
        "--out",
        tmp_path,
    )
    cli(*inputs, "--all-stats")
    text = pd.read_csv(
        tmp_path / "statistics.tsv", sep="\t", dtype={"chrom": str}, float_precision="round_trip"
    )
    cli(*inputs, "--stats-format", "parquet", "--overwrite")
    assert 0 < text["p"].isna().sum() < len(text) and not (tmp_path / "statistics.tsv").exists()
    binary = pd.read_parquet(tmp_path / "statistics.parquet")
    pd.testing.assert_frame_equal(binary, text, check_exact=True, check_dtype=False)
    cli(*inputs, "--overwrite")
    assert not (tmp_path / "statistics.parquet").exists()
    text[["feature"]].to_parquet(tmp_path / "statistics.parquet")
    cli(*inputs, "--overwrite")
    assert (tmp_path / "statistics.parquet").exists()
    assert "choose from" in cli(*inputs, "--stats-format", "csv", status=1).err


def test_blocks_of_floats_are_written_exactly(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((3, 400)) * 10.0 ** rng.integers(-320, 300, (3, 400))
    values[0, :3] = np.nan, 0, -1
    for last in 2.5, -np.inf:
        values[2, -1] = last
        with tsv_writer(tmp_path / "t.tsv", "abc") as write:
            write([values])
        rows = (tmp_path / "t.tsv").read_text().replace("NA", "nan").splitlines()[1:]
        np.testing.assert_array_equal([[*map(float, row.split("\t"))] for row in rows], values.T)


@pytest.mark.parametrize("size", [0, 7, 6000])
@pytest.mark.parametrize("odd", ["b", "=1+1", 'a\t"\n', "x\0y", "", "\xff\u2603", "[null,]"])
def test_long_and_short_tables_read_back_as_they_were(tmp_path, size, odd):
    rng = np.random.default_rng(size)
    floats = rng.standard_normal((3, size)) * 10.0 ** rng.integers(-300, 300, (3, size))
    floats[rng.random(floats.shape) < 0.2] = np.nan
    infinite = np.where(rng.random((1, size)) < 0.5, -np.inf, 1.5)
    words, whole = (
        np.array(["a", odd], object)[rng.integers(0, 2, size)],
        rng.integers(-9, 99, size),
    )
    with tsv_writer(tmp_path / "t", list("abcdefgh")) as write:
        for _ in range(2):
            write([floats[:2], words, whole, infinite, whole.tolist(), floats[2:], words])
    with open(tmp_path / "t", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file, delimiter="\t")
    assert header == list("abcdefgh") and rows[:size] == rows[size:] and len(rows) == 2 * size
    cells = np.array(rows[:size], object).reshape(size, 8).T
    assert list(cells[2]) == list(cells[7]) == [f"'{w}" if w[:1] == "=" else w for w in words]
    assert list(cells[3]) == list(cells[5]) == list(map(str, whole))
    numbers = np.where(cells == "NA", np.nan, cells)[[0, 1, 6, 4]].astype(float)
    np.testing.assert_array_equal(numbers, np.vstack([floats, infinite]))
