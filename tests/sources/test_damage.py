"""Cut and corrupt small inputs at random: each must give a clear error, or a right answer."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import genotypes, matrix, partial_correlations, tool, write_bed

import sisnet

X = genotypes(0, 21, 12)
IDS = [f"s{i}" for i in range(21)]
Y = pd.Series(np.random.default_rng(0).standard_normal(21), IDS)


def damaged(paths, seed, rounds, alphabet=None):
    """Each time round, one of the files is damaged, and the rest are whole."""
    rng = np.random.default_rng(seed)
    for _ in range(rounds):
        path = paths[rng.integers(len(paths))]
        whole = path.read_bytes()
        at, noise = rng.integers(len(whole)), rng.bytes(rng.integers(1, 4))
        noise = bytes(alphabet[byte % len(alphabet)] for byte in noise) if alphabet else noise
        kind = rng.choice(["cut", "overwrite", "insert", "delete"], p=[0.3, 0.45, 0.2, 0.05])
        rest = {
            "cut": b"",
            "overwrite": noise + whole[at + len(noise) :],
            "insert": noise + whole[at:],
        }
        path.unlink() if kind == "delete" else path.write_bytes(whole[:at] + rest[kind])
        yield kind
        path.write_bytes(whole)


def check_screen(source, y):
    """Whatever is read must be screened correctly."""
    data = sisnet.open(source, quiet=True)
    table = sisnet.screen(data, y, quiet=True).screen
    truth = partial_correlations(matrix(data).astype(float), y)
    np.testing.assert_allclose(table["correlation"], truth[table["column"]], atol=1e-9)
    return data


def test_a_damaged_store_is_never_misread(tmp_path):
    whole = sisnet.convert(write_bed(tmp_path / "x", X), tmp_path / "x.zarr", chunk_size=5)
    names, refused = whole.feature_table(), 0
    for _ in damaged([p for p in sorted((tmp_path / "x.zarr").rglob("*")) if p.is_file()], 0, 300):
        try:
            data = check_screen(tmp_path / "x.zarr", Y.to_numpy())
        except sisnet.SisnetError:
            refused += 1
        else:
            np.testing.assert_array_equal(matrix(data), X)
            assert data.feature_table().equals(names) and data.sample_ids == IDS
    assert refused > 150


@pytest.mark.parametrize("kind", ["bed", "pgen", "csv", "npy", "vcf"])
def test_damaged_files_give_a_clear_error_or_a_sound_screen(tmp_path, kind):
    folder = tmp_path / kind
    folder.mkdir()
    if kind == "csv":
        pd.DataFrame(X, IDS).add_prefix("g").to_csv(folder / "x.csv")
    elif kind == "npy":
        np.save(folder / "x.npy", np.nan_to_num(X).astype(np.int8))
    elif kind == "bed":
        write_bed(folder / "x", X)
    else:
        write_bed(tmp_path / "x", X)
        action = ["--make-pgen"] if kind == "pgen" else ["--export", "vcf"]
        tool("plink2", "--bfile", tmp_path / "x", *action, "--out", folder / "x")
        (folder / "x.log").unlink()
    refused = 0
    for damage in damaged(sorted(folder.iterdir()), 1, 150):
        try:
            data = check_screen(folder / f"x.{kind}", Y.to_numpy())
        except sisnet.SisnetError as error:
            refused += 1
            assert str(folder) in str(error) or "rows" in str(error)
        else:
            if damage == "cut" and kind in ("bed", "pgen"):
                np.testing.assert_array_equal(matrix(data), X)
    assert refused > 50


def test_a_damaged_phenotype_table_is_refused_or_read_as_it_stands(tmp_path):
    Y.rename_axis("IID").to_csv(path := tmp_path / "y.tsv", sep="\t")
    frame, read = pd.DataFrame(X, IDS), 0
    for _ in damaged([path], 2, 200):
        try:
            table = sisnet.screen(frame, path, quiet=True).screen
        except sisnet.SisnetError:
            continue
        rows = [re.split(r"\t", line) for line in re.split("[\r\n]", path.read_text("latin-1"))]
        cells = pd.Series({row[0].strip(): row[1].strip() for row in rows if len(row) > 1})
        y = pd.to_numeric(cells, errors="coerce").reindex(IDS).dropna()
        truth = partial_correlations(frame.loc[y.index].to_numpy(), y.to_numpy())
        np.testing.assert_allclose(table["correlation"], truth[table["column"]], atol=1e-9)
        read += 1
    assert 20 < read < 180


def test_a_damaged_model_is_refused_or_predicts_as_it_stands(tmp_path, cohort, fitted):
    fitted.save(tmp_path, report=False)
    dosages, read = matrix(sisnet.open(cohort)).astype(float), 0
    for _ in damaged([tmp_path / "model.json", tmp_path / "details.npz"], 3, 200, b'0123456789 -"'):
        try:
            predictions = sisnet.load(tmp_path).predict(dosages, quiet=True)
        except sisnet.SisnetError:
            continue
        [model] = json.loads((tmp_path / "model.json").read_text())["traits"]
        parts = [
            p["coef"] * np.nan_to_num(dosages[:, p["column"]], nan=p["mean"])
            for p in model["predictors"]
        ]
        np.testing.assert_allclose(predictions, model["intercept"] + sum(parts))
        read += 1
    assert 10 < read < 120


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_bad_chunk_is_named(cli, cohort, tmp_path, damage):
    chunk = shutil.copytree(f"{cohort}.zarr", tmp_path / "x.zarr") / "data/c/7/0"
    chunk.unlink() if damage == "missing" else chunk.write_bytes(chunk.read_bytes()[::-1])
    error = cli(
        "fit",
        tmp_path / "x.zarr",
        "--pheno",
        f"{cohort}.pheno",
        "--out",
        tmp_path / "out",
        status=1,
    ).err
    assert (
        f"{chunk}: this chunk of the store is {damage}" in error and not (tmp_path / "out").exists()
    )
