"""Who is who: the id column, whatever wrote the table and whichever front reads it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import matrix, read_tsv, write_bed

import sisnet
from sisnet.messages import Messages
from sisnet.options import Request
from sisnet.sources.arrays.matrices import Array
from sisnet.tables.table import Samples
from sisnet.traits.cohort import Cohort

N = 60
RNG = np.random.default_rng(0)
ORDER, Y, G = RNG.permutation(N), RNG.normal(size=N).round(3), RNG.integers(0, 3, (N, 6))
NUMBERS, FAMILIES = [str(i + 1) for i in range(N)], [str(i // 3 + 1) for i in range(N)]
WORDS = [f"s{i}" for i in range(N)]
PEDIGREE = Samples(NUMBERS, FAMILIES)


def cohort_of(y, samples=PEDIGREE, **options):
    messages = Messages(quiet=True)
    data = Array(np.zeros((N, 1)), "X", samples)
    return Cohort(data, Request(data, y, **options), messages), messages


def joined(y, samples=PEDIGREE, name="y"):
    cohort, messages = cohort_of(y, samples, trait=name)
    trait, found = cohort.trait(cohort.names[0], messages), np.full(N, np.nan)
    found[trait.rows] = trait.response.y
    return found


def written(tmp_path, header, row, ids=NUMBERS, order=ORDER, footer=""):
    fields = [
        {"k": k, "r": k + 1, "id": ids[i], "f": FAMILIES[i], "y": Y[i], "age": 20 + i % 9}
        for k, i in enumerate(order)
    ]
    path = tmp_path / "t.txt"
    path.write_text(header + "".join(row.format(**one) + "\n" for one in fields) + footer)
    return path


LAYOUTS = {
    "write.csv": ('"","patient_id","y"\n', '"{r}",{id},{y}'),
    "write.table": ('"animal" "y"\n', '"{r}" {id} {y}'),
    "write.table with a label": ('"eid" "y" "sex"\n', '"{r}" {id} {y} "F"'),
    "read and written again": ('"","X","subject","y"\n', '"{r}",{r},{id},{y}'),
    "to_csv": (",y,participant\n", "{k},{y},{id}"),
    "to_csv twice": (",Unnamed: 0,eid,y\n", "{k},{k},{id},{y}"),
    "SAS": ("Obs,SUBJID,y\n", "{r},{id},{y}"),
    "UK Biobank": ("f.eid\tage\ty\n", "{id}\t{age}\t{y}"),
    "family first": ("family_id,individual_id,y\n", "{f},{id},{y}"),
    "ids after values": ("age,y,mouse_id\n", "{age},{y},{id}"),
    "Oxford": ("ID_1 ID_2 missing y\n0 0 0 P\n", "{f} {id} 0 {y}"),
    "TASSEL": ("<Phenotype>\ntaxa\tdata\nTaxa\ty\n", "{id}\t{y}"),
    "cBioPortal": (
        '#Patient\tHeight, "in cm\n#STRING\tNUMBER\n#1\t1\nPATIENT_ID\ty\n',
        "{id}\t{y}",
    ),
    "QIIME": ("#SampleID\ty\n#q2:types\tnumeric\n", "{id}\t{y}"),
    "comments above #FID": ("#made,on,Monday\n" * 50 + "#FID IID y\n", "{f} {id} {y}"),
    "savetxt": ("# FID IID y\n", "{f} {id} {y}"),
}


@pytest.mark.parametrize("ids", [NUMBERS, WORDS], ids=["numbers", "words"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_id_column_is_found(tmp_path, name, ids):
    path = written(tmp_path, *LAYOUTS[name], ids)
    np.testing.assert_array_equal(joined(path, Samples(ids, FAMILIES)), Y)


@pytest.mark.parametrize("ids", [NUMBERS, WORDS], ids=["numbers", "words"])
@pytest.mark.parametrize(
    "name", ["write.csv", "to_csv", "to_csv twice", "family first", "ids after values"]
)
def test_a_frame_and_parquet_join_as_the_file_does(tmp_path, name, ids):
    frame = pd.read_csv(written(tmp_path, *LAYOUTS[name], ids))
    frame.to_parquet(tmp_path / "t.parquet")
    for y in frame, frame.sample(frac=1, random_state=1), tmp_path / "t.parquet":
        np.testing.assert_array_equal(joined(y, Samples(ids)), Y)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        (",y\n", "{k},{y}", "row numbers"),
        ('"","y"\n', '"{r}",{y}', "row numbers"),
        ('"",ring,y\n', "{r},{id},{y}", "both its first column and 'ring'"),
        ("id,patient_id,y\n", "{r},{id},{y}", "both 'id' and 'patient_id'"),
        ("X,ring,y\n", "{r},{id},{y}", "both its first column and 'ring'"),
        ("y,age\n", "{y},{age}", "no column of sample ids"),
    ],
)
def test_row_numbers_are_never_joined_to_ids(tmp_path, header, row, message):
    with pytest.raises(sisnet.SisnetError, match=message):
        joined(written(tmp_path, header, row), Samples(NUMBERS[::-1]))


def test_row_numbers_join_only_with_their_like(tmp_path):
    frame = pd.DataFrame(G).add_prefix("g")
    frame.to_csv(tmp_path / "x.csv")
    samples = sisnet.open(tmp_path / "x.csv", quiet=True).samples
    np.testing.assert_array_equal(joined(pd.Series(Y, name="y").iloc[ORDER], samples), Y)
    with pytest.raises(sisnet.SisnetError, match="row numbers"):
        joined(written(tmp_path, "id,y\n", "{id},{y}"), samples)
    with pytest.raises(sisnet.SisnetError, match="row numbers"):
        joined(pd.Series(Y, name="y").drop(5))


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("", "{y} {age}", "PHENO1"),
        ("", "{y}", "PHENO1"),
        ("", "1 {age} {y}", "PHENO3"),
        ("", "{id} {y}", "PHENO1"),
        ("", "{id} {id} {y}", "PHENO1"),
        ("y\n", "{y}", "y"),
        ("y,age\n", "{y},{age}", "y"),
        (",y\n", "{k},{y}", "y"),
    ],
)
def test_without_ids_no_column_of_values_is_lost(tmp_path, header, row, name):
    path = written(tmp_path, header, row, WORDS, range(N))
    np.testing.assert_array_equal(joined(path, None, name), Y)


@pytest.mark.parametrize("samples", [PEDIGREE, Samples(NUMBERS)], ids=["FIDs", "no FIDs"])
@pytest.mark.parametrize(
    ("header", "row"),
    [("", "{f} {id}"), ("", "{id}"), ("", "{f} {id} 0 0 1 -9"), ('"x"\n', '"{r}" {id}')],
)
def test_a_keep_list_of_numbered_families(tmp_path, samples, header, row):
    path = written(tmp_path, header.replace("x", "id"), row, order=range(24, N))
    assert list(np.flatnonzero(cohort_of(Y, samples, keep=path)[0].kept)) == list(range(24, N))


def test_keep_from_python():
    frame = pd.DataFrame({"FID": FAMILIES, "IID": NUMBERS})[24:]
    mask = pd.Series(np.arange(N) >= 24, pd.Index(NUMBERS)).iloc[ORDER]
    pairs, bare = list(frame.itertuples(False)), frame.set_axis([0, 1], axis=1)
    for keep in frame, frame["IID"].astype(float), pairs, mask, bare, set(frame["IID"]):
        assert list(np.flatnonzero(cohort_of(Y, keep=keep)[0].kept)) == list(range(24, N))


def test_other_families_are_remarked_on(tmp_path):
    for row, remarked in ("herd {id} {y}", True), ("0 {id} {y}", False), ("{f} {id} {y}", False):
        notes = cohort_of(written(tmp_path, "FID IID y\n", row))[1].notes
        assert ("FID disagrees for 59 samples" in str(notes)) == remarked


def test_a_totals_row_is_no_sample(tmp_path):
    path = written(tmp_path, "id,y\n", "{id},{y}", WORDS, range(N), "Total:,n/k\nMean,0.1\n")
    np.testing.assert_array_equal(joined(path, None), Y)
    path = written(tmp_path, "id,a\n", "{id},{y}", WORDS, range(N), "TOTAL,3\n")
    assert sisnet.open(path, quiet=True).sample_ids == WORDS


def test_samples_in_columns(tmp_path):
    for ids in NUMBERS, WORDS:
        frame = pd.DataFrame({"sex": np.arange(N) % 2 + 1, "y": Y}, ids).iloc[ORDER].T
        for label in "ID", False:
            frame.to_csv(tmp_path / "t.txt", sep="\t", index_label=label)
            np.testing.assert_array_equal(joined(tmp_path / "t.txt", Samples(ids)), Y)


def test_predictors_have_the_same_ids_in_every_form(tmp_path):
    pedigree = {"FID": 7, "IID": np.arange(N) + 1001, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": Y}
    for labels in pedigree, {"patient_id": pedigree["IID"]}:
        frame = pd.DataFrame(labels).join(pd.DataFrame(G).add_prefix("g"))
        frame.to_csv(tmp_path / "x.csv")
        frame.to_parquet(tmp_path / "x.parquet")
        for X in tmp_path / "x.csv", tmp_path / "x.parquet", frame, dd.from_pandas(frame, 2):
            data = sisnet.open(X, quiet=True)
            np.testing.assert_array_equal(matrix(data), G)
            assert data.sample_ids == [str(i + 1001) for i in range(N)]


@pytest.mark.parametrize(("header", "message"), [(False, "header line"), (True, "column of ids")])
def test_genotypes_without_labels_lose_no_row_or_column(tmp_path, header, message):
    pd.DataFrame(G).add_prefix("g").to_csv(tmp_path / "x.csv", index=False, header=header)
    with pytest.raises(sisnet.SisnetError, match=message):
        sisnet.open(tmp_path / "x.csv", quiet=True)


def test_a_dask_frame_joins_by_its_sorted_index():
    frame = pd.DataFrame(G, WORDS)
    lazy, y = dd.from_pandas(frame, npartitions=2), frame[3] + 0.2 * Y
    assert list(sisnet.fit(lazy, y, quiet=True).coefficients["feature"]) == ["3"]
    model = sisnet.ScreenedAdaptiveElasticNet().fit(lazy, y)
    assert list(np.flatnonzero(model.coef_)) == [3] and model.predict(lazy).shape == (N,)
    with pytest.warns(UserWarning, match="different orders"):
        sisnet.AdaptiveElasticNet().fit(frame, y.iloc[ORDER])


def test_a_trait_is_never_its_own_predictor(tmp_path):
    frame = pd.DataFrame(G, WORDS).add_prefix("g").assign(y=G[:, 3] + 0.2 * Y)
    frame.to_csv(path := tmp_path / "d.csv")
    for data, y in (path, path), (frame, frame), (sisnet.convert(path, tmp_path / "s.zarr"), path):
        result = sisnet.fit(data, y, trait="y", quiet=True)
        assert list(result.coefficients["feature"]) == ["g3"] and "traits: 'y'" in str(result.notes)
    with pytest.warns(UserWarning, match="'y' is perfectly correlated"):
        sisnet.screen(frame, frame["y"].rename("z"), quiet=True)


def test_a_pattern_leaves_what_lies_beside_a_plink_set(tmp_path):
    write_bed(tmp_path / "c", G.astype(float))
    written(tmp_path, "IID y\n", "{id} {y}", WORDS).rename(pheno := tmp_path / "c.pheno")
    for given in tmp_path / "c.*", sorted(tmp_path.iterdir()):
        assert sisnet.open(given, quiet=True).shape == G.shape
    with pytest.raises(sisnet.SisnetError, match="both the table of traits"):
        sisnet.fit([tmp_path / "c", pheno], pheno, quiet=True)


def test_repeated_options_are_used_or_refused(tmp_path, cli, capsys):
    ids, out = ["-1", "=A1", *WORDS[2:]], tmp_path / "run"
    frame = pd.DataFrame(RNG.normal(size=(N, 4)), ids, ["PC1", "PC2", "PC3", "age"])
    frame.iloc[:, :3].to_csv(tmp_path / "pcs.csv")
    frame[["age"]].iloc[ORDER].to_csv(tmp_path / "age.csv")
    pd.DataFrame({"y": G[:, 0] + frame["age"] + 0.1 * Y}).to_csv(tmp_path / "y.csv")
    bed = write_bed(tmp_path / "c", G.astype(float), iid=ids)
    covar = "--covar", tmp_path / "pcs.csv", "--covar", tmp_path / "age.csv"
    fit = "fit", bed, "--pheno", tmp_path / "y.csv", *covar, "--no-report", "--out", out
    cli(*fit, "--covar-name", "PC1-PC2,age")
    assert list(read_tsv(out / "covariates.tsv")["covariate"]) == ["PC1", "PC2", "age"]
    cli("predict", out, bed, *covar, "--out", tmp_path / "p.tsv")
    predicted = read_tsv(tmp_path / "p.tsv")
    assert list(predicted["sample"][:2]) == ["-1", "'=A1"]
    np.testing.assert_allclose(predicted["prediction"], G[:, 0] + frame["age"], atol=0.2)
    with pytest.raises(SystemExit, match="2"):
        cli(*fit, "--pheno", tmp_path / "age.csv")
    assert "--pheno is given twice" in capsys.readouterr().err


def test_tables_that_share_a_covariate_must_agree():
    one = pd.DataFrame({"age": Y}, WORDS)
    assert list(cohort_of(Y, Samples(WORDS), covariates=[one, one])[0].covariates) == ["age"]
    with pytest.raises(sisnet.SisnetError, match="'age', and they disagree"):
        cohort_of(Y, Samples(WORDS), covariates=[one, one + 1])


def test_only_the_wanted_columns_of_a_wide_table_are_held(tmp_path):
    frame = pd.DataFrame(RNG.integers(0, 9, (N, 300)), WORDS).add_prefix("t")
    frame.to_csv(tmp_path / "t.csv")
    cohort, messages = cohort_of(tmp_path / "t.csv", Samples(WORDS), trait="t200")
    (tmp_path / "t.csv").rename(tmp_path / "away.csv")
    np.testing.assert_array_equal(cohort.table.values(200, messages), frame["t200"])
    with pytest.raises(sisnet.SisnetError, match="no such file"):
        cohort.table.values(100, messages)
    (tmp_path / "away.csv").rename(tmp_path / "t.csv")
    np.testing.assert_array_equal(cohort.table.values(100, messages), frame["t100"])


def test_a_frame_whose_ids_have_any_name():
    frame = pd.DataFrame({"ring": np.arange(N) + 500, "y": Y})
    samples, shuffled = Samples(list(map(str, frame["ring"]))), frame.iloc[ORDER]
    np.testing.assert_array_equal(joined(shuffled.reset_index(drop=True), samples), Y)
    with pytest.raises(sisnet.SisnetError, match="may be a rank"):
        joined(pd.DataFrame({"ring": ORDER + 1, "y": Y}))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1001, 1001 + N),
        pd.RangeIndex(N, name="IID"),
        pd.RangeIndex(100, 100 + 5 * N, 5, name="animal"),
        pd.MultiIndex.from_arrays([range(7, 7 + N), ["f"] * N], names=["IID", "FID"]),
        pd.MultiIndex.from_arrays([range(7, 7 + N), ["b"] * N], names=["sample", "batch"]),
    ],
)
def test_parquet_keeps_the_ids_of_any_pandas_index(tmp_path, index):
    pd.DataFrame(G, index).add_prefix("g").to_parquet(tmp_path / "x.parquet")
    pd.DataFrame({"y": Y}, index)[::-1].to_parquet(tmp_path / "y.parquet")
    data = sisnet.open(tmp_path / "x.parquet", quiet=True)
    assert data.sample_ids == list(map(str, index.get_level_values(0)))
    found, right = (sisnet.screen(data, y, quiet=True).screen for y in (tmp_path / "y.parquet", Y))
    pd.testing.assert_frame_equal(found, right)
