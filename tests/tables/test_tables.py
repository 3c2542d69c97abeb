import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import matrix

import sisnet
from sisnet.messages import Messages
from sisnet.options import Request
from sisnet.sources.arrays.matrices import Array
from sisnet.tables.table import Samples
from sisnet.traits.cohort import Cohort

IDS = ["007", "7", "NA", "a", "b", "c", "d", "é"]
VALUES = [1.5, -2.25, 3.0, np.nan, 0.5, 6.0, 7.75, 8.0]
CELLS = ["1.5", "-2.25", "3", "NA", ".5", "6e0", "7.75", "8"]
ROWS = list(zip(IDS, CELLS, strict=True))[::-1]


def table(header="IID\ty\n", row="{0}\t{1}\n", comma=False):
    return header + "".join(row.format(i, v.replace(".", ",") if comma else v) for i, v in ROWS)


def read(tmp_path, content, samples=None, **options):
    path, messages = tmp_path / "t.txt", Messages(quiet=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    samples = samples or Samples(IDS, ["0"] * 8)
    data = Array(np.zeros((len(samples), 1)), "X", samples)
    cohort = Cohort(data, Request(data, path, **options), messages)
    trait, y = cohort.trait(cohort.names[0], messages), np.full(len(samples), np.nan)
    y[trait.rows] = trait.response.y
    return y, trait, " ".join(messages.notes)


ORDINARY = {
    "plain": table(),
    "#IID": table("#IID\ty\n"),
    "#FID": table("#FID\tIID\ty\n", "0\t{0}\t{1}\n"),
    "lower case": table("fid iid y\n", "x {0} {1}\n"),
    "tabs under spaces": table("FID IID y\n", "x\t{0}\t{1}\n"),
    "any first name": table("animal,y\n", "{0},{1}\n"),
    "pandas": table(",y\n", "{0},{1}\n"),
    "pandas with row numbers": table(",sample_id,y\n", "0,{0},{1}\n"),
    "R": table('"y"\n', '"{0}" {1}\n'),
    "no header": table("", "0 {0} {1}\n"),
    "no header or FID": table(""),
    "ids last": table("y,sample id\n", "{1},{0}\n"),
    "aligned": table("  IID    y\n", "  {0:6} {1}  \n"),
    "decimal commas": table("id;y\n", "{0};{1}\n", comma=True),
    "quoted decimal commas": table("id,y\n", '{0},"{1}"\n', comma=True),
    "declared separator": table("sep=;\nid;y\n", "{0};{1}\n"),
    "title": table("Body weights of 2024\n\nIID\ty\n"),
    "title of two words": table("Body weights\nIID\ty\n"),
    "padded title": table("Weights,\nid,y\n", "{0},{1}\n"),
    "comment": table("# made on Monday\nIID\ty\n"),
    "blank rows": table("id,y\n,\n", "{0},{1}\n\n,\n"),
    "trailing separator": table("id,y,\n", "{0},{1},\n"),
    "repeated row": table() + "7\t-2.25\n",
    "strangers": table() + "z\t4\n",
    "CRLF": table().replace("\n", "\r\n"),
    "CR": table().replace("\n", "\r"),
    "gzip": gzip.compress(table().encode()),
    **{name: table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{
        f"missing {cell}": table().replace("a\tNA", f"a\t{cell}")
        for cell in ("", "nan", ".", "NONE", "-9")
    },
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files_give_the_clean_result(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, ORDINARY[name])[0], VALUES)


def test_a_spreadsheet(tmp_path):
    pd.DataFrame({"id": IDS, "y": VALUES}).to_excel(tmp_path / "t.xlsx", index=False, startrow=1)
    np.testing.assert_array_equal(read(tmp_path, (tmp_path / "t.xlsx").read_bytes())[0], VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("IID\ty\n", "no rows"),
        (table().replace("7.75", "high"), r"line 3, column 'y': 'high'"),
        (table().replace("7.75", "7_5"), "not a number"),
        (table().replace("7.75", "inf"), "line 3.*infinite"),
        (table().replace("7.75", "7,75"), "one decimal mark"),
        (
            "IID\ty\n" + "".join(f"{i}\t1,23{k}\n" for k, i in enumerate(IDS)),
            "decimals or thousands",
        ),
        (table().replace("\t7.75", ""), "line 3: 1 fields"),
        (table() + "7\t5\n", "disagree: '7'"),
        (table(row="x{0}\t{1}\n"), "no sample id matches.*'xé'.*'007'"),
        (table("IID\ty\tz\n", "{0}\t{1}\t1\n"), "2 traits: 'y', 'z'"),
        (b"\x00\x01\x02" * 50, "not a text table"),
        (gzip.compress(table().encode(), mtime=0)[:-12], "cut short"),
    ],
)
def test_ambiguous_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(sisnet.SisnetError, match=message):
        read(tmp_path, content)


def test_minus_nine_is_missing_only_in_plink_tables_and_is_said_aloud(tmp_path):
    assert "missing, as PLINK does" in read(tmp_path, ORDINARY["missing -9"])[2]
    y, _, notes = read(tmp_path, ORDINARY["missing -9"].replace("IID", "id"))
    assert y[3] == -9 and "read as a number" in notes


def test_fid_is_used_when_iids_repeat_or_are_joined_to_it(tmp_path):
    content = "FID IID y\n" + "".join(f"f{i // 2} {i % 2} {i}.5\n" for i in reversed(range(8)))
    fids, iids = [f"f{i // 2}" for i in range(8)], [str(i % 2) for i in range(8)]
    for samples in (
        Samples(iids, fids),
        Samples([f"{f}_{i}" for f, i in zip(fids, iids, strict=True)]),
    ):
        np.testing.assert_array_equal(read(tmp_path, content, samples)[0], np.arange(8) + 0.5)


@pytest.mark.parametrize(
    ("cells", "case"),
    [
        ("0 0 0 1 1 1 NA 1", "1"),
        ("1 1 1 2 2 2 -9 2", "2"),
        ("1 1 1 2 2 2 0 2", "2"),
        ("control control Control case case case NA case", "case"),
        ("a a a b b b . b", "b"),
    ],
)
def test_binary_codings(tmp_path, cells, case):
    y, trait, notes = read(tmp_path, "IID y\n" + "".join(map("{} {}\n".format, IDS, cells.split())))
    np.testing.assert_array_equal(y, [0, 0, 0, 1, 1, 1, np.nan, 1])
    assert trait.response.name == "binomial" and f"{case!r} as the case" in notes


@pytest.mark.parametrize("content", ["{1}\n", "{0} {1}\n", "{1},note\n"])
def test_keep_lists(tmp_path, content):
    (tmp_path / "keep").write_text("".join(content.format(0, name) for name in IDS[1:]))
    assert list(read(tmp_path, table(), keep=tmp_path / "keep")[1].rows) == [1, 2, 4, 5, 6, 7]


def test_a_series_joins_by_its_index():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((40, 5)), index=[f"s{i}" for i in range(40)])
    result = sisnet.fit(X, (3 * X[2] + 0.1 * rng.standard_normal(40)).iloc[:3:-1], quiet=True)
    assert result.coefficients["feature"][0] == "2" and result.summary["samples"][0] == 36


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": "\t"},
        {"sep": ";", "decimal": ","},
        {"encoding": "utf-16"},
        {"sep": " ", "na_rep": "NA"},
    ],
)
@pytest.mark.parametrize("transpose", [False, True])
def test_predictor_tables(tmp_path, options, transpose, monkeypatch):
    monkeypatch.setattr("sisnet.sources.text.spooling.BATCH_VALUES", 130)
    frame = pd.DataFrame(
        {"g1": VALUES, "g 2": VALUES[::-1], "g3": 1e9 + np.arange(8) / 8}, index=IDS
    )
    (frame.T if transpose else frame).to_csv(tmp_path / "x.csv", index_label="id", **options)
    data = sisnet.open(tmp_path / "x.csv", transpose=transpose, quiet=True)
    np.testing.assert_array_equal(matrix(data), frame)
    assert data.sample_ids == IDS and list(data.feature_table()["feature"]) == list(frame.columns)


def test_a_table_the_wrong_way_round_or_without_labels_is_explained(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((8, 4)), index=IDS).add_prefix("g")
    for saved, options, message in [
        (frame.T, {}, "--transpose"),
        (frame, {"index": False}, "column of ids"),
        (frame, {"header": False}, "header line"),
    ]:
        saved.to_csv(tmp_path / "x.csv", **options)
        with pytest.raises(sisnet.SisnetError, match=message):
            sisnet.fit(tmp_path / "x.csv", frame["g0"], quiet=True)


def test_a_sample_file_says_which_columns_are_traits_and_which_covariates(cohort, tmp_path):
    trait = pd.read_csv(f"{cohort}.pheno", sep="\t").iloc[:, 2]
    rows = "".join(f"s{i} s{i} 0 {i % 47} {value}\n" for i, value in enumerate(trait))
    (path := tmp_path / "c.sample").write_text(f"ID_1 ID_2 missing age height\n0 0 0 C P\n{rows}")
    ours = sisnet.fit(f"{cohort}.bed", path, path, quiet=True)
    named = sisnet.fit(f"{cohort}.bed", trait.to_numpy(), np.arange(601.0) % 47, quiet=True)
    assert list(ours.summary["trait"]) == ["height"]
    np.testing.assert_allclose(ours.coefficients["coef"], named.coefficients["coef"])
