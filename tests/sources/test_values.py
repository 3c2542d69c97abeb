"""Values that are not what they seem: codes for missing, dates, levels and codings."""

import numpy as np
import pandas as pd
import pytest
from helpers import matrix

import sisnet
from sisnet.messages import Messages
from sisnet.options import Request
from sisnet.runs.memory import Capacity
from sisnet.sources.arrays.matrices import Array
from sisnet.tables.table import Samples
from sisnet.traits.cohort import Cohort
from sisnet.traits.covariates import Covariates

N = 60
RNG = np.random.default_rng(0)
IDS, Y = [f"s{i}" for i in range(N)], RNG.normal(10, 1, N).round(2)
G = RNG.integers(0, 3, (N, 8))
DATA = Array(G, "X", Samples(IDS))
DATES = pd.date_range("2026-12-01", periods=N, freq="3D")


def covariate(tmp_path, cells, name="c", **options):
    pd.DataFrame({name: list(cells)}, pd.Index(IDS, name="id")).to_csv(tmp_path / "c.csv")
    messages = Messages(quiet=True)
    cohort = Cohort(DATA, Request(DATA, Y, covariates=tmp_path / "c.csv", **options), messages)
    notes = [note for note in messages.notes if "matched" not in note]
    return cohort.covariates[name], " ".join(notes)


@pytest.mark.parametrize(
    ("code", "missing"), [(-999, True), (-99, True), (-9, False), (999, False), (-3, False)]
)
def test_a_code_is_missing_or_is_named(tmp_path, code, missing):
    values, notes = covariate(tmp_path, [code, code, *Y[2:]])
    np.testing.assert_array_equal(values, [np.nan if missing else code] * 2 + list(Y[2:]))
    assert f"{code} in 'c' (2 rows) is read as {'missing' if missing else 'a number'}" in notes


@pytest.mark.parametrize(
    "cells",
    [np.arange(N) * 40 - 999, np.arange(N) + 40, np.arange(N) % 3 - 1, np.arange(N) % 5 + 2001],
)
def test_ordinary_numbers_raise_no_note(tmp_path, cells):
    values, notes = covariate(tmp_path, cells)
    assert list(values) == list(cells) and not notes


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y", "%FT00:00:00Z"]
)
def test_dates_are_days(tmp_path, form):
    values, notes = covariate(tmp_path, DATES.strftime(form))
    assert list(values) == list(20788 + 3 * np.arange(N)) and "dates" in notes


def test_a_few_dates_are_batches_and_doubtful_ones_are_refused(tmp_path):
    assert (
        "3 levels, each a date" in covariate(tmp_path, ["1.2.2026", "2.2.2026", "5.2.2026"] * 20)[1]
    )
    for cells, message in [
        ([f"{i % 12 + 1}/{i // 12 + 1}/2026" for i in range(N)], "day or the month"),
        (DATES.strftime("%d.%m.%y"), "no century"),
        (["2026-02-30", *DATES[1:].strftime("%F")], "line 2.*not a date"),
    ]:
        with pytest.raises(sisnet.SisnetError, match=message):
            covariate(tmp_path, cells)


def test_dates_predict_as_they_were_fitted():
    y, dated = G[:, 0] + np.arange(N) / 10 + Y / 100, pd.DataFrame({"visit": DATES})
    result = sisnet.fit(G, y, dated, quiet=True)
    np.testing.assert_allclose(result.predict(G[:3], dated[:3], quiet=True), y[:3], atol=0.1)


def test_none_is_a_level_of_a_covariate(tmp_path):
    values, notes = covariate(tmp_path, ["None", "Statin", "NONE", "NA"] * 15)
    assert list(values[:4]) == ["None", "Statin", "", ""]
    assert "'None' in 'c' (15 rows) is read as a level" in notes and "'NONE'" in notes
    cohort = Cohort(DATA, Request(DATA, Y, covariates=["a", "b", None] * 20), Messages(quiet=True))
    assert list(cohort.covariates["covariate"][:3]) == ["a", "b", ""]


@pytest.mark.parametrize(("name", "first"), [("c", 11001), ("study_site", 1), ("54-0.0", 1)])
def test_numbered_groups_are_named(tmp_path, name, first):
    assert "codes of 5 groups" in covariate(tmp_path, np.arange(N) % 5 + first, name)[1]


def test_the_samples_in_use_decide_a_type(tmp_path):
    values, _ = covariate(tmp_path, ["withdrawn"] * 40 + list(Y[40:]), keep=IDS[40:])
    assert list(values[40:]) == list(Y[40:])
    messages, y = Messages(quiet=True), ["1.5"] * 40 + ["case", "control"] * 10
    assert (
        Cohort(DATA, Request(DATA, y, keep=IDS[40:]), messages).trait("y", messages).response.name
        == "binomial"
    )


@pytest.mark.parametrize(("code", "missing"), [(-9, True), (-999, True), (-1, False), (9, False)])
def test_a_code_among_genotypes(tmp_path, code, missing):
    frame = pd.DataFrame(G, IDS).add_prefix("g").mask(np.eye(N, 8, dtype=bool), code)
    frame.to_csv(tmp_path / "x.csv")
    frame.to_parquet(tmp_path / "x.parquet")
    for name in "x.csv", "x.parquet":
        data = sisnet.open(tmp_path / name, quiet=True)
        np.testing.assert_array_equal(matrix(data), frame.mask(missing & (frame == code)))
        assert f"{code} among its values (8 values)" in data.notes[0]
    assert f"{code} in its first rows" in sisnet.open(frame.to_numpy()).notes[0]


def test_maf_refuses_other_codings(tmp_path):
    for X in (
        G // 2,
        G - 1,
        np.where(G == 0, 1, G) - 2 * np.eye(N, 8),
        sisnet.convert(G // 2, tmp_path / "s"),
    ):
        with pytest.raises(sisnet.SisnetError, match="--maf needs dosages"):
            sisnet.screen(X, Y, maf=0.05, quiet=True)


@pytest.mark.parametrize("n_levels", [5, 150])
def test_the_basis_of_a_large_category_spans_its_design(n_levels):
    n, rng = 600, np.random.default_rng(1)
    level = np.arange(n) % n_levels
    columns = {
        "age": 1e6 + rng.normal(size=n),
        "batch": np.array([f"b{i:03}" for i in level], object),
        "site": np.array([f"s{i % 5}" for i in level], object),
        "pc": rng.normal(size=n),
    }
    whole = Covariates.of(columns, np.arange(n))
    assert [str(term) for term in whole.dropped()] == [f"site=s{i}" for i in range(1, 5)]
    for part, rank in (whole, n_levels + 1), (whole.subset(np.flatnonzero(level)), n_levels):
        basis, centred = part.basis_at(part), part.values - part.centre[:, None]
        np.testing.assert_allclose(basis @ basis.T, np.eye(rank), atol=1e-9)
        np.testing.assert_allclose(centred @ basis.T @ basis, centred, atol=1e-8)
        expected = part.transform @ (whole.values - part.centre[:, None])
        np.testing.assert_allclose(part.basis_at(whole), expected, atol=1e-9)


def test_too_many_levels_are_refused_before_a_design_is_built(monkeypatch):
    X = np.random.default_rng(2).normal(size=(6000, 3))
    batches = [pd.DataFrame({"batch": [f"b{i % k}" for i in range(6000)]}) for k in (2001, 2000)]
    monkeypatch.setattr(Capacity, "of", lambda *_: Capacity(600 << 20, 1, False))
    for frame, message in zip(
        batches, ["limit is 2,000", "2,000 from 'batch'.*memory"], strict=True
    ):
        with pytest.raises(sisnet.SisnetError, match=message):
            sisnet.fit(X[:, 1:], X[:, 0], frame, quiet=True)
