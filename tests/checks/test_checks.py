"""Each flaw of a study is named or cured, and a sound study passes."""

import numpy as np
import pandas as pd
import pytest
from helpers import cross, genotypes, imputed, related_genotypes, write_bed

import sisnet
from sisnet import SisnetError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def checked(start, *arguments, task=sisnet.screen, **options):
    """The status and the text of the check whose name starts so, for the first trait."""
    table = task(*arguments, quiet=True, **options).checks
    return tuple(table[table["check"].str.startswith(start)].iloc[0][["status", "text"]])


def noise(seed, *shape):
    return np.random.default_rng([seed, 9]).standard_normal(shape)


def test_a_sound_study_of_relatives_passes_and_the_report_says_so(tmp_path):
    X, covariates = related_genotypes(0, 300, 600), noise(1, 300, 3)
    y = imputed(X)[:, 5] + covariates[:, 0] + noise(0, 300)
    sisnet.fit(write_bed(tmp_path / "g", X), y, covariates, mixed=True, out=tmp_path / "o")
    assert list(sisnet.load(tmp_path / "o").checks["status"]) == ["passed"] * 6
    assert "Checks of the study" in (tmp_path / "o/report.html").read_text()


@pytest.mark.parametrize("kind", ["packed", "dosages", "other"])
def test_samples_entered_twice_are_used_once(kind, tmp_path):
    """Though 1% of their calls differ, and others are missing."""
    rng, X = np.random.default_rng(0), genotypes(0, 300, 900, 0.0)
    X, y = noise(2, 300, 900) * 50 + 7 if kind == "other" else X, noise(0, 300)
    rows = np.append(np.arange(300), rng.choice(300, 20))
    X = np.where(rng.random((320, 900)) < 0.005, X[::-1][rows], X[rows])
    X[rng.random(X.shape) < 0.01] = np.nan
    data = write_bed(tmp_path / "g", X) if kind == "packed" else X
    with pytest.warns(UserWarning, match="Left out 20 duplicates"):
        result = sisnet.screen(data, y[rows], quiet=True)
    once = sisnet.screen(data, y[rows], keep=np.arange(320) < 300, quiet=True)
    assert result.screen.equals(once.screen) and result.summary["samples"][0] == 300


@pytest.mark.parametrize(("twins", "status"), [(2, "note"), (30, "warning")])
def test_twins_with_their_own_values_stay_and_are_named(twins, status):
    X = genotypes(0, 300, 500)
    X[-twins:] = X[:twins]
    found = checked("Dupl", X, noise(0, 300) > 0)
    assert found[0] == status and f"{twins} of 300 (row 0 and row {300 - twins}" in found[1]


def test_calls_that_whole_families_lack_make_no_loci_and_the_score_keeps_the_families():
    rng, family = np.random.default_rng(1), np.repeat(np.arange(10), 50)
    differs = rng.random((10, 500)) < 0.6
    called = rng.random((10, 500)) < 0.5 * (rng.random(500) < 0.05)
    X = np.where(differs[family], cross(0, 500, 10, 50), np.where(called[family], 0, np.nan))
    X[rng.random(X.shape) < 0.02] = np.nan
    y = 1.5 * noise(0, 10, 3)[family] + noise(1, 500, 3)
    result = sisnet.fit(X, y, mixed=True, quiet=True)
    assert len(result.loci.groupby(["trait", "locus"])) <= 1 and not len(result.covariates)
    assert "into 10 groups" in " ".join(result.notes) and result.summary["expected_r2"].min() > 0.1
    labels = np.array([f"f{i}" for i in family])
    assert checked("Calls", X, y[:, 0], labels)[0] == "passed"
    assert checked("Calls", X, family < 5)[0] == "warning"


@pytest.mark.parametrize(
    ("name", "recorded", "copies", "status"),
    [
        ("X", 1, 2, "adjusted"),
        ("10", 1, 2, "adjusted"),
        ("chrX", 0, 2, "warning"),
        ("X", 0, 1, "warning"),
    ],
)
def test_sex_that_is_left_out_is_put_in_or_named(name, recorded, copies, status, tmp_path):
    X, male = genotypes(0, 300, 500, 0.0), np.arange(300) % 2 == 0
    X[male, 450:] = copies * (X[male, 450:] > 1)
    about = {"chromosome": ["1"] * 450 + [name] * 50, "sex": recorded * (2 - male)}
    bed, y = write_bed(tmp_path / "g", X, **about), 2 * male + noise(0, 300)
    assert checked("Sex", bed, y)[0] == status
    assert checked("Sex", bed, y, 1.0 * male)[0] == checked("Sex", bed, y - 2 * male)[0] == "passed"
    if recorded:
        ours, given = (sisnet.screen(bed, y, c, quiet=True).screen for c in (None, 1.0 * male))
        np.testing.assert_allclose(ours["correlation"], given["correlation"], atol=1e-9)


def test_a_covariate_that_copies_the_trait_is_named_or_refused():
    X, (a, b, c) = genotypes(0, 200, 50), noise(0, 3, 200)
    copies = [(np.exp(2 * a), a), (a + b + 0.1 * c, np.c_[a, b]), (a + 0.02 * b > 0, a)]
    for y, covariates in copies:
        assert checked("Covariates", X, y, covariates)[0] == "warning"
    assert checked("Covariates", X, a + 0.6 * b, a)[0] == "passed"
    assert checked("Covariates", X, 30 * (a > 0) + b, np.where(a > 0, "u", "v"))[0] == "passed"
    counts = np.exp(a).round()
    for options in {"family": "poisson"}, {"event": b > 0}:
        with pytest.raises(SisnetError, match="among its own covariates"):
            sisnet.screen(X, counts, counts, quiet=True, **options)


def test_a_wider_spread_is_seen_by_covariate_and_by_ancestry():
    rng, minority = np.random.default_rng(1), np.arange(500) < 100
    X = rng.binomial(2, rng.beta(2, 4, (2, 400))[1 * minority])
    y, groups = noise(0, 500) * np.where(minority, 3.3, 1), pd.DataFrame({"g": minority * 1.0})
    assert "--variance-group g" in checked("Residual", X, y, groups)[1]
    assert "one ancestry" in checked("Residual", X, y)[1]
    assert checked("Residual", X, y, groups, variance_group="g")[0] == "passed"


@pytest.mark.parametrize("size", [40, 400])
def test_a_kinship_of_few_variants_is_named_however_it_is_given(size):
    X, y = genotypes(0, 240, 400, 0.0), noise(0, 240)
    Z = X[:, :size] - X[:, :size].mean(axis=0)
    for data, kinship in (X[:, :size], None), (X, Z @ Z.T / size):
        status, _ = checked("Variants", data, y, mixed=True, kinship=kinship)
        assert status == ("warning" if size == 40 else "passed")


@pytest.mark.parametrize("name", ["arabidopsis", "celegans", "drops", "rice", "wheat"])
def test_real_panels_raise_no_warning(reference, name):
    files = (reference / name / f"{name}.{end}" for end in ("bed", "pheno"))
    bed, table = next(files), pd.read_csv(next(files), sep="\t", dtype={"IID": str})
    result = sisnet.screen(bed, table.set_index("IID").iloc[:, 1:5], quiet=True)
    assert set(result.checks["status"]) <= {"passed", "note"}
