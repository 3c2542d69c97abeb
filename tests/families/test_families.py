"""Survival times and counts, wherever a user can take them."""

import json

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from helpers import (
    assert_same_model,
    counts,
    genotypes,
    imputed,
    read_tsv,
    related_genotypes,
    survival_times,
    tool,
    write_bed,
)
from matplotlib.figure import Figure
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import sisnet
from sisnet import ScreenedAdaptiveElasticNet, SisnetError
from sisnet.null.lmm import grm as kinship
from sisnet.solvers.cox import PartialLikelihood
from sisnet.solvers.criteria import Criterion
from sisnet.solvers.glm import Glm
from sisnet.solvers.methods import METHODS
from sisnet.solvers.tuning import Search, tune

CAUSES = [10, 200, 390]
FLAGS = {
    "cox": ["--family", "cox", "--trait", "time", "--event", "status"],
    "poisson": ["--family", "poisson", "--trait", "count", "--offset", "exposure"],
}
SMALL = {"screen_size": 12, "rounds": 2}
both = pytest.mark.parametrize("family", FLAGS)


def keywords(table, family):
    trait, second = table[FLAGS[family][3]], table[FLAGS[family][5]]
    return {"y": trait.to_numpy(), FLAGS[family][4][2:]: second.to_numpy(), "quiet": True}


def traits_of(seed, linear):
    exposure = np.random.default_rng(seed).normal(1, 0.5, len(linear))
    time, status = survival_times(seed, linear)
    columns = {"time": time, "status": 1 * status, "count": counts(seed, linear + exposure, 0.3)}
    index = pd.Index([f"s{i}" for i in range(len(linear))], name="IID")
    return pd.DataFrame(columns | {"exposure": exposure}, index)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, X = tmp_path_factory.mktemp("families"), genotypes(0, 600, 400)
    age, Z = np.random.default_rng(0).standard_normal(600), imputed(X)[:, CAUSES]
    table = traits_of(0, (Z - Z.mean(axis=0)) / Z.std(axis=0) @ [0.5, -0.5, 0.5] + 0.4 * age)
    table.to_csv(folder / "y.tsv", sep="\t")
    table.assign(age=age)[["age"]].to_csv(folder / "c.tsv", sep="\t")
    write_bed(folder / "x", X)
    return folder, X, table, age


@both
def test_the_commands_fit_predict_and_export(study, cli, tmp_path, monkeypatch, family):
    folder, X, table, age = study
    monkeypatch.chdir(tmp_path)
    inputs = folder / "x.bed", "--pheno", folder / "y.tsv", "--covar", folder / "c.tsv"
    cli("fit", *inputs, *FLAGS[family], "--all-stats", "--out", "fit")
    effects, loci = read_tsv("fit/coefficients.tsv"), read_tsv("fit/loci.tsv")
    assert sorted(effects["column"]) == sorted(loci["column"]) == CAUSES
    ratio = effects["hazard_ratio" if family == "cox" else "rate_ratio"]
    np.testing.assert_allclose(np.log(ratio), effects["coef"])
    assert sorted(read_tsv("fit/statistics.tsv")["p"].nsmallest(3).index) == CAUSES
    assert_same_model(sisnet.load("fit"), sisnet.fit(X, covariates=age, **keywords(table, family)))

    printed = cli("predict", "fit", *inputs, "--out", "p.tsv").out
    assert ("C-index 0.7" if family == "cox" else "deviance explained 0.") in printed
    sparse = imputed(X)[:, effects["column"]] @ effects["coef"]
    linear = sparse + read_tsv("fit/covariates.tsv")["coef"][0] * age
    if family == "cox":
        expected = np.exp(linear - linear.mean())
    else:
        expected = np.exp(linear + table["exposure"])
        expected *= table["count"].sum() / expected.sum()
    np.testing.assert_allclose(read_tsv("p.tsv")["prediction"], expected)

    cli("export", "fit", "--out", "w")
    score = "--score", "w", 1, 2, 3, "header", "cols=+scoresums"
    tool("plink2", "--bfile", folder / "x", *score, "--read-freq", "w.afreq")
    np.testing.assert_allclose(read_tsv("plink2.sscore")["SCORE1_SUM"], sparse, atol=1e-4)


@both
@pytest.mark.parametrize(
    "options",
    [
        {"method": "aenet", "criterion": "cv", "folds": 2},
        {"method": "enet", "criterion": "bic"},
        {"method": "alasso", "criterion": "aic"},
        {"method": "lasso", "criterion": "gcv"},
        {"method": "scad"},
        {"method": "mcp"},
        {"error_rate": 0.001},
    ],
    ids=str,
)
def test_every_way_of_tuning_puts_the_causes_first(study, family, options):
    _, X, table, age = study
    result = sisnet.fit(X, covariates=age, **keywords(table, family) | SMALL | options)
    assert sorted(result.coefficients["column"][:3]) == sorted(result.loci["column"][:3]) == CAUSES


@pytest.mark.parametrize("leader", [42, 46, 50])
def test_like_effects_are_not_abandoned_while_they_are_shrunk(leader):
    """Each gains a little more than the extended BIC asks, and all enter the path at once. The
    leader's chi-square moves the grid of l1 against their entry.
    """
    size, rng = 3000, np.random.default_rng(0)
    time, event = survival_times(0, np.zeros(size))
    likelihood = PartialLikelihood(time, 1.0 * event)
    residual = event - likelihood.evaluate(np.zeros(size))[0]
    columns = np.column_stack([np.ones(size), residual, rng.standard_normal((size, 12))])
    features = np.linalg.qr(columns)[0].T[2:] * size**0.5
    features += np.outer(np.sqrt(np.array([leader, *[33] * 11]) / size), residual / residual.std())
    search = Search(METHODS["alasso"], Criterion("ebic", size, 500_000), 5.0, 0.0, 64)
    [fit] = tune(Glm(features, np.ones((1, size)), likelihood, np.zeros(1)), search)
    assert len(fit.final.support) == 12


def test_survival_curves_with_fewer_than_three_risks(study):
    _, X, table, _ = study
    ax, carrier = lambda: Figure().add_subplot(), imputed(X)[:, [10]] > 1
    for predictor, names in (carrier, ["lower risk", "higher risk"]), (X[:, :1], ["all"]):
        result = sisnet.fit(1.0 * predictor, **keywords(table, "cox"), error_rate=1e-3)
        lines = sisnet.plots.survival(result, ax=ax()).lines
        assert [line.get_label().partition(":")[0] for line in lines] == names
    with pytest.raises(SisnetError, match="needs a survival time, and 'y' is poisson"):
        sisnet.plots.survival(sisnet.fit(X[:, :1], **keywords(table, "poisson")), ax=ax())


@both
def test_stability_selection(study, family):
    _, X, table, age = study
    result = sisnet.stability(X, covariates=age, **keywords(table, family) | SMALL, replicates=4)
    assert sorted(result.frequencies["column"][:3]) == CAUSES


@both
@pytest.mark.parametrize("exact", [True, False])
def test_a_mixed_fit_removes_inflation_and_predicts_relatives(family, exact, monkeypatch):
    if not exact:
        monkeypatch.setattr(kinship.GenotypeGRM, "is_exact", lambda self, n_rows: False)
    X, rng = related_genotypes(1, 720, 1000), np.random.default_rng(1)
    Z = (imputed(X) - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)
    table = traits_of(1, 0.6 * Z[:, 7] + Z @ rng.normal(0, 0.8 / 1000**0.5, 1000))
    held = np.arange(720) % 3 == 0
    result = sisnet.fit(X[~held], **keywords(table[~held], family), mixed=True, error_rate=1e-3)
    about = result.summary.iloc[0]
    assert list(result.coefficients["column"]) == [7] and 0.15 < result.heritability < 0.9
    assert about["inflation_after"] < min(1.2, about["inflation_before"])
    whole, sparse = (
        result.evaluate(X[held], **keywords(table[held], family), sparse_only=only)["value"][0]
        for only in (False, True)
    )
    assert whole > sparse + 0.01
    if family == "poisson":
        for only in (False, True):
            expected = result.predict(X, offset=table["exposure"].to_numpy(), sparse_only=only)
            assert expected.mean() == pytest.approx(table["count"].mean(), rel=0.25)


@pytest.mark.parametrize("options", [{}, {"error_rate": 0.05}], ids=str)
def test_overdispersed_counts_with_no_cause_seldom_get_a_locus(options):
    """Taken for Poisson counts, every one of them would."""
    rng = np.random.default_rng(2)
    X, offset = rng.binomial(2, np.geomspace(0.005, 0.5, 500), (400, 500)), rng.normal(2, 1, 400)
    y = np.column_stack([counts(seed, offset, 2.0) for seed in range(20)])
    summary = sisnet.fit(X, y, offset=offset, screen_size=20, quiet=True, **options).summary
    assert summary["dispersion"].min() > 5
    assert np.count_nonzero(summary["loci"] + summary["selected"]) <= 4


def test_events_and_offsets_are_not_taken_for_traits_or_covariates(study, cli, tmp_path):
    folder, X, table, age = study
    time, status = survival_times(9, imputed(X)[:, 50])
    table.assign(t2=time, s2=status + 1)[["time", "status", "t2", "s2"]].to_csv(tmp_path / "y.csv")
    pairs = "--event", "status", "--event", "s2", "--no-report", "--out", tmp_path / "a"
    cli("fit", folder / "x.bed", "--pheno", tmp_path / "y.csv", "--all-traits", *pairs)
    found = sisnet.load(tmp_path / "a").coefficients.groupby("trait")["column"].apply(sorted)
    assert found.to_dict() == {"time": CAUSES, "t2": [50]}

    covariates = table[["exposure"]].assign(age=age)
    result = sisnet.fit(folder / "x.bed", table["count"], covariates, offset="exposure", quiet=True)
    assert list(result.covariates["covariate"]) == ["age"]
    assert_same_model(result, sisnet.fit(X, covariates=age, **keywords(table, "poisson")))


def test_a_survival_trait_may_be_given_in_many_forms(study):
    X, table = study[1][:, ::10], study[2]
    time, event = table["time"].to_numpy(), table["status"].to_numpy()
    expected = sisnet.fit(X, time, event=event, quiet=True)
    structured = np.array(list(zip(event, time, strict=True)), [("dead", bool), ("days", float)])
    for y in structured, np.column_stack([time, event]), table[["status", "time"]]:
        result = sisnet.fit(X, y, family="cox", quiet=True)
        assert_same_model(result, expected)
        model = ScreenedAdaptiveElasticNet(family="cox").fit(X, y)
        np.testing.assert_allclose(model.predict(X), expected.predict(X, quiet=True))
        assert model.score(X, y) == pytest.approx(result.evaluate(X, y, quiet=True)["value"][0])
    for coded in event + 1, np.where(event, "TRUE", "FALSE"):
        assert_same_model(sisnet.fit(X, time * 86400, event=coded, quiet=True), expected)
    gaps = np.where(np.arange(600) < 9, np.nan, event)
    left = sisnet.fit(X[9:], time[9:], event=event[9:], quiet=True)
    assert_same_model(sisnet.fit(X, time, event=gaps, quiet=True), left)
    assert (
        cross_val_score(ScreenedAdaptiveElasticNet(family="cox"), X, structured, cv=2).min() > 0.55
    )


def test_offsets_in_a_new_cohort(study, cli, tmp_path):
    folder, X, table, _ = study
    result = sisnet.fit(folder / "x.bed", table, trait="count", offset="exposure", out=tmp_path)
    with pytest.warns(UserWarning, match="predictions are rates"):
        rates = result.predict(folder / "x.bed")
    new = pd.DataFrame({"exposure": 2.0, "other": [np.nan, *np.ones(599)]}, table.index)
    new[::-1].to_csv(tmp_path / "new.csv")
    command = "predict", tmp_path, folder / "x.bed", "--overwrite", "--out", tmp_path / "p.tsv"
    for flags, name in (["--pheno"], "exposure"), (["--offset", "other", "--covar"], "other"):
        cli(*command, *flags, tmp_path / "new.csv")
        expected = rates * np.exp(new[name])
        np.testing.assert_allclose(read_tsv(tmp_path / "p.tsv")["prediction"], expected)
    model = ScreenedAdaptiveElasticNet().fit(X, table["count"], offset=table["exposure"])
    np.testing.assert_allclose(model.predict(X, offset=new["exposure"]), rates * np.exp(2))
    with pytest.warns(UserWarning), pytest.raises(SisnetError, match="needs the offset 'exposure'"):
        result.predict(folder / "x.bed"), result.evaluate(folder / "x.bed", table["count"])


def test_an_exposure_given_for_its_log_is_noticed():
    X, years = genotypes(0, 200, 5), np.linspace(2, 9, 200)
    y = counts(0, np.log(years), 0.3)
    with pytest.warns(UserWarning, match="its log fits the counts far better"):
        sisnet.fit(X, y, offset=years, quiet=True)
    assert "give its log" not in str(sisnet.fit(X, y, offset=np.log(years), quiet=True))


@both
def test_a_cluster_gives_the_same_model(study, cluster, family):
    folder, _, table, age = study
    given = keywords(table, family) | SMALL | {"covariates": age, "error_rate": 0.05}
    expected = sisnet.fit(folder / "x.bed", **given)
    with Client(cluster) as client:
        assert_same_model(sisnet.fit(folder / "x.bed", client=client, **given), expected)


def test_a_run_resumes_only_with_the_same_events(study, tmp_path, monkeypatch):
    from sisnet.results import storage

    _, X, table, _ = study
    given = keywords(table, "cox") | {"out": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(storage, "write_folder", lambda *_: 1 / 0)
        sisnet.fit(X, **given)
    with pytest.raises(SisnetError, match="changed since: the events"):
        sisnet.fit(X, **given | {"event": 1 - given["event"]})
    resumed, fresh = sisnet.fit(X, **given), sisnet.fit(X, **given | {"out": None})
    assert_same_model(resumed, fresh)
    assert str(resumed) == str(fresh)
    assert json.loads((tmp_path / "model.json").read_text())["traits"][0]["companion"] == "event"


STEPS = np.arange(40.0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"y": STEPS - 1, "event": STEPS % 2}, "row 0: .* is -1, and a time cannot be negative"),
        ({"y": [f"2020-03-{i % 28 + 1:02}" for i in range(40)], "event": STEPS % 2}, "not a time"),
        ({"event": STEPS % 3}, "row 2: the event .* must be 0 for censored and 1 for an event"),
        ({"event": ["gone", "alive"] * 20}, "holds 'alive', 'gone'"),
        ({"event": 0 * STEPS}, "no event among 40 samples"),
        ({"event": np.nan * STEPS}, "too few samples: 0 samples"),
        ({"y": STEPS.clip(0, 35), "event": STEPS >= 35}, "all its events at the last time, 35"),
        ({"family": "cox"}, "--family cox needs --event"),
        ({"event": "status"}, "no column of --pheno or --covar is named 'status'"),
        ({"event": "y"}, "ids but no trait column|named both"),
        ({"event": np.ones((40, 2))}, "2 columns for 1 trait"),
        ({"event": STEPS % 2, "family": "binomial"}, "--event is for --family cox"),
        ({"event": STEPS % 2, "offset": STEPS}, "--offset is for --family poisson"),
        ({"event": STEPS % 2, "criterion": "cv", "folds": 40}, "folds are too small"),
        ({"y": STEPS - 2, "family": "poisson"}, "a count cannot be negative"),
        ({"y": 1.0 * (STEPS < 2), "family": "poisson"}, "2 counts above zero"),
        ({"offset": 100 * STEPS}, "give the log of the exposure"),
        ({"offset": ["a", "b"] * 20}, "must be numbers"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_bad_input_is_refused_by_its_cause(given, message):
    with pytest.raises(SisnetError, match=message):
        sisnet.fit(genotypes(0, 40, 5), **{"y": STEPS, "quiet": True} | given)


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_of_counts_meets_scikit_learn_s_checks():
    check_estimator(ScreenedAdaptiveElasticNet(family="poisson"))
