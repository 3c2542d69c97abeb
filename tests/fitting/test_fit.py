import math
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_model, genotypes, linear_data, read_tsv

import sisnet
from sisnet.engine.engine import Engine
from sisnet.families.binomial import Binomial
from sisnet.families.gaussian import Gaussian
from sisnet.fitting.stability import halves
from sisnet.selection import search
from sisnet.solvers import solve, solve_logistic
from sisnet.traits.folds import assign_folds
from sisnet.traits.trait import Trait


def fit(*arguments, **options):
    return sisnet.fit(*arguments, quiet=True, **options)


def chosen(result):
    return sorted(result.coefficients["column"])


def test_finds_the_causal_blocks(cohort, fitted):
    assert set(fitted.coefficients["column"] // 50) == set(read_tsv(f"{cohort}.truth")["block"])
    assert fitted.summary.loc[0, ["criterion", "gamma"]].tolist() == ["ebic", 5]
    assert "strongest predictor left outside" in repr(fitted)


@pytest.mark.parametrize("method", ["aenet", "enet", "alasso", "lasso", "scad"])
@pytest.mark.parametrize("criterion", ["bic", "ebic", "aic", "gcv", "cv"])
def test_every_method_and_criterion_after_screening(method, criterion):
    X, y = linear_data(0, 80, 300)
    result = fit(X, y, method=method, criterion=criterion, rounds=2)
    tuning, table = result._run.traits[0].tuning, result.coefficients
    assert (tuning.method, tuning.criterion) == (method, criterion)
    assert tuning.l2 == 0 or method in ("aenet", "enet")
    np.testing.assert_allclose(table.set_index("column")["coef"][[0, 1, 2]], [2, -2, 2], atol=0.8)
    assert len(table) <= (5 if criterion == "ebic" else 40)
    if criterion != "cv":  # the curve, from the predictions by the criterion's formula
        loss, k, curve = np.mean((y - result.predict(X)) ** 2), len(table), result.criterion_curve()
        penalty = {
            "aic": 2 * k,
            "bic": k * np.log(80),
            "ebic": k * np.log(80) + 2 * np.log(float(math.comb(300, k))),
            "gcv": -160 * np.log(1 - k / 80),
        }
        lowest = curve["value"][curve["l2"] == tuning.l2].min()
        assert lowest == pytest.approx(80 * np.log(loss) + penalty[criterion], abs=1e-5)
    if method in ("lasso", "enet"):  # a minimiser, by its KKT conditions
        Z = ((X - X.mean(axis=0)) / X.std(axis=0))[:, table["column"]]
        b = (table["coef"] * X.std(axis=0)[table["column"]]).to_numpy() / tuning.rescale_factor
        np.testing.assert_allclose(Z.T @ (y - Z @ b) / 80 - tuning.l2 * b, tuning.l1 * np.sign(b))
    at_choice = result.path().loc[result.summary["l1"][0], result.coefficients["feature"]]
    np.testing.assert_allclose(at_choice, result.coefficients["coef"])


@pytest.mark.parametrize("form", ["exact", "offset"])
def test_the_model_is_the_two_stage_minimiser_at_its_reported_penalties(form):
    X, y = linear_data(2, 150, 20, k=5, noise=3)
    X = 3 * (X + X[:, :1]) + 7
    result = fit(X, y, gamma=2, weight_form=form, rescale="paper")
    tuning, Z = vars(result._run.traits[0].tuning), (X - X.mean(axis=0)) / X.std(axis=0)
    G, c, l2 = Z.T @ Z / 150, Z.T @ y / 150, tuning["l2"]
    sizes = np.abs((1 + l2) * solve(G, c, tuning["first_stage_l1"], l2)) + (form == "offset") / 150
    with np.errstate(divide="ignore"):
        expected = (
            (1 + l2) * solve(G, c, tuning["l1"], l2, (sizes.max() / sizes) ** 2) / X.std(axis=0)
        )
    assert chosen(result) == list(np.flatnonzero(expected))
    np.testing.assert_allclose(result.predict(X), y.mean() + (X - X.mean(axis=0)) @ expected)


def test_standard_errors_are_theorem_3_3():
    X, y = linear_data(3, 100, 8, k=4, noise=2)
    X = X + X[:, :1]
    result = fit(X, X[:, :4].sum(axis=1) + y, rescale="paper")
    table, tuning = result.coefficients, vars(result._run.traits[0].tuning)
    active = X[:, table["column"]]
    Z = (active - active.mean(axis=0)) / active.std(axis=0)
    inverse = np.linalg.inv(Z.T @ Z + 100 * tuning["l2"] * np.eye(len(table)))
    variance = np.sum((X[:, :4].sum(axis=1) + y - result.predict(X)) ** 2) / (99 - tuning["df"])
    expected = (1 + tuning["l2"]) * np.sqrt(variance * np.diag(inverse @ Z.T @ Z @ inverse))
    np.testing.assert_allclose(table["se"], expected / active.std(axis=0))


def test_a_growing_working_set_gives_the_whole_screen_s_model(cohort, monkeypatch):
    models = []
    for whole, growth in (10_000, 96), (10, 8):
        monkeypatch.setattr(search, "SMALL_SCREEN", whole)
        monkeypatch.setattr(search, "GROWTH", growth)
        models.append(fit(cohort, f"{cohort}.pheno", rounds=1, method="alasso"))
    assert_same_model(*models)


def test_units_and_row_order_do_not_matter():
    X, y = linear_data(4, 120, 500)
    scales, order = 10 ** np.random.default_rng(4).uniform(-3, 3, 500), np.arange(120)[::-1]
    plain, moved = (
        fit(X, y).coefficients,
        fit((X * scales + 5)[order], 1e4 * y[order] - 3).coefficients,
    )
    assert list(plain["column"]) == list(moved["column"])
    np.testing.assert_allclose(
        moved["coef"], 1e4 * plain["coef"] / scales[plain["column"]], rtol=1e-6
    )


def test_masked_values_are_missing():
    X, y = linear_data(0, 100, 300)
    hidden, site = np.arange(100) % 10 == 0, np.array(["a", "b", "c", "d"] * 25)
    masked_y = np.ma.masked_array(np.where(hidden, 1e9, y), hidden)
    masked = sisnet.fit(X, masked_y, np.ma.masked_array(site, np.roll(hidden, 1)), quiet=True)
    used = ~(hidden | np.roll(hidden, 1))
    dropped = sisnet.fit(X[used], y[used], site[used], quiet=True)
    assert len(dropped.coefficients)
    pd.testing.assert_frame_equal(masked.coefficients, dropped.coefficients)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_trait_in_extreme_units_fits_or_is_refused(sign):
    X, y = linear_data(0, 100, 300)
    plain, far = (fit(X, y * unit) for unit in (1, 1e70**sign))
    np.testing.assert_allclose(far.coefficients["coef"] / 1e70**sign, plain.coefficients["coef"])
    with pytest.raises(sisnet.SisnetError, match="change its units"):
        sisnet.fit(X, y * 1e120**sign, quiet=True)


def test_copies_become_proxies():
    X, y = linear_data(5, 100, 400)
    X[:, 300], X[:, 301] = X[:, 1], 4 - 2 * X[:, 1]
    table = fit(X, y).coefficients.set_index("column")
    assert table["proxies"].to_dict() == {0: "", 1: "300,301", 2: ""}


def test_noise_gives_an_empty_model_that_says_so_and_predicts_the_mean():
    X, y = linear_data(6, 200, 1000, k=0)
    result = fit(X, y)
    assert result.coefficients.empty and "strongest candidates" in repr(result)
    np.testing.assert_allclose(result.predict(X), y.mean())


def test_a_noiseless_trait_is_recovered():
    result = fit(*linear_data(7, 60, 300, noise=0))
    assert chosen(result) == [0, 1, 2]
    np.testing.assert_allclose(np.abs(result.coefficients["coef"]), 2, rtol=2e-2)


@pytest.mark.parametrize("budget", [2e9, 0])
def test_rescreening_finds_a_hidden_predictor(budget, monkeypatch):
    monkeypatch.setattr("sisnet.null.model.CONDITIONING_BUDGET", budget)
    rng = np.random.default_rng(8)
    factor = rng.standard_normal(200)
    X = (rng.standard_normal((200, 1000)) + factor[:, None]) / np.sqrt(2)
    X[:, 3] = factor
    y = 5 * X[:, :3].sum(axis=1) - 15 * factor / np.sqrt(2) + 1.5 * rng.standard_normal(200)
    once = fit(X, y, rounds=1)
    assert 3 not in chosen(once) and once.summary["passes"][0] == 1
    assert chosen(fit(X, y)) == [0, 1, 2, 3]


def test_a_population_covariate_removes_ancestry_hits():
    rng, population = np.random.default_rng(9), np.arange(600) % 2
    X = rng.binomial(2, (0.5 + rng.uniform(-0.25, 0.25, (2, 2000)))[population])
    y = 3.0 * population + 0.8 * X[:, 7] + rng.standard_normal(600)
    assert len(chosen(fit(X, y))) > 3
    covariates = pd.DataFrame(
        {"pop": np.array(["a", "b"])[population], "age": rng.normal(size=600)}
    )
    covariates["again"] = 2 * covariates["age"]
    result = fit(X, y, covariates)
    assert chosen(result) == [7] and any("'again'" in note for note in result.notes)
    rest = y - X[:, 7] * result.coefficients["coef"][0]
    oracle = sm.OLS(rest, np.column_stack([np.ones(600), population, covariates["age"]])).fit()
    np.testing.assert_allclose(result.covariates["coef"], [0, *oracle.params[1:], 0], atol=1e-10)
    np.testing.assert_allclose(y - result.predict(X, covariates), oracle.resid, atol=1e-9)


def test_cross_validation_is_honest_on_noise_and_sees_signal():
    noise = [fit(*linear_data(seed, 100, 3000, k=0), criterion="cv") for seed in range(4)]
    assert np.mean([result.summary["cv_r2"][0] for result in noise]) < 0.03
    result = fit(*linear_data(0, 200, 1000), criterion="cv")
    assert result.summary["cv_r2"][0] == pytest.approx(12 / 13, abs=0.03)


def test_cross_validation_outgrows_the_screen():
    result = fit(*linear_data(1, 300, 600, k=25), criterion="cv", screen_size=12)
    assert set(chosen(result)) >= set(range(25))


def test_given_folds_keep_families_together():
    X, y = linear_data(2, 40, 500, k=0)
    family = np.repeat(np.arange(40), 4)
    X = X[family] + 0.05 * np.random.default_rng(2).standard_normal((160, 500))
    assert fit(X, y[family], criterion="cv").summary["cv_r2"][0] > 0.7
    assert fit(X, y[family], criterion="cv", folds=family).summary["cv_r2"][0] < 0.2


def test_folds_and_halves_balance_the_cases():
    trait = Trait.bare(Binomial(cases := 1.0 * (np.arange(101) < 10)))
    assert list(np.bincount(assign_folds(trait, 5, 0, None), cases)) == [2] * 5
    first, second = halves(trait, 2, 0)
    assert len(first) == len(second) == 50 and not set(first) & set(second)
    assert abs(cases[first].sum() - cases[second].sum()) <= 1


@pytest.fixture(scope="module")
def traits():
    X, rng = genotypes(10, 300, 1500), np.random.default_rng(10)
    table = pd.DataFrame(
        {f"t{j}": 1.5 * np.nan_to_num(X[:, j], nan=1) + rng.standard_normal(300) for j in range(4)}
    )
    table["t3"] = 1.0 * (table["t3"] > table["t3"].median())
    return X, table.mask(rng.random(table.shape) < 0.1).assign(flat=1.5), rng.standard_normal(300)


@pytest.mark.parametrize("criterion", ["auto", "cv"])
def test_a_batch_equals_each_trait_alone_and_shares_its_passes(traits, criterion, monkeypatch):
    X, table, covariate = traits
    passes, scan = [], Engine._scan
    monkeypatch.setattr(Engine, "_scan", lambda self, qs: passes.append(bool(qs)) or scan(self, qs))
    options = {"criterion": criterion, "screen_size": 30}
    options |= {"folds": 3} if criterion == "cv" else {}
    batch = fit(X, table, covariate, **options)
    assert sum(passes) == batch.summary["passes"].max()
    assert list(batch.failures) == ["flat"] and "constant" in batch.failures["flat"]
    assert list(batch.summary["family"]) == ["gaussian"] * 3 + ["binomial"]
    for name, together in batch.coefficients.groupby("trait"):
        alone = fit(X, table[name], covariate, **options).coefficients
        assert list(together["coef"]) == list(alone["coef"])


def test_small_batches_and_a_cluster_give_the_same_results(traits, request, monkeypatch):
    X, table, _ = traits
    expected = fit(X, table).coefficients
    request.getfixturevalue("client")
    monkeypatch.setattr("sisnet.runs.memory.MAX_WAVE", 1)
    pd.testing.assert_frame_equal(fit(X, table).coefficients, expected)


def test_a_binary_model_is_the_logistic_minimiser():
    X, y = linear_data(11, 400, 12, noise=3)
    result = fit(X, np.where(y > 1, "case", "control"), method="lasso")
    intercept, coef = solve_logistic(X / X.std(axis=0), y > 1, result.summary["l1"][0])
    table = result.predict_table(X)
    np.testing.assert_allclose(
        table["linear_score"], intercept + X @ (coef / X.std(axis=0)), atol=1e-6
    )
    np.testing.assert_allclose(table["prediction"], 1 / (1 + np.exp(-table["linear_score"])))
    np.testing.assert_allclose(
        result.coefficients["odds_ratio"], np.exp(result.coefficients["coef"])
    )


def test_binary_errors_and_covariates_agree_with_statsmodels():
    X, y = linear_data(12, 1500, 900, noise=4)
    covariate, cases = X[:, 2] + 10, 1 * (y > 0)
    result = fit(np.delete(X, 2, axis=1), cases, covariate, method="alasso")
    table = result.coefficients.sort_values("column")
    oracle = sm.Logit(cases, sm.add_constant(np.column_stack([X[:, :2], covariate]))).fit(disp=0)
    np.testing.assert_allclose(
        [*table["coef"], *result.covariates["coef"]], oracle.params[1:], rtol=0.02
    )
    np.testing.assert_allclose(table["se"], oracle.bse[1:3], rtol=0.02)


@pytest.mark.parametrize("options", [{}, {"criterion": "cv", "folds": 2}, {"method": "scad"}])
def test_separation_gives_a_finite_fit_and_a_warning(options):
    X, _ = linear_data(13, 80, 100)
    X[:, 5] += 3 * np.sign(X[:, 5])
    with pytest.warns(UserWarning, match="separates"):
        result = fit(X, X[:, 5] > 0, **options)
    assert 5 in chosen(result) and np.isfinite(result.coefficients[["coef", "se"]]).all(axis=None)


def test_very_few_cases_warn_or_are_refused():
    X, _ = linear_data(14, 100, 200)
    with pytest.warns(UserWarning, match="only 6 samples"):
        fit(X, np.arange(100) < 6)
    with pytest.raises(sisnet.SisnetError, match="2 cases"):
        fit(X, np.arange(100) < 2)


@pytest.mark.parametrize("binary", [False, True])
def test_stability_groups_a_split_vote(binary):
    X, y = linear_data(15, 400, 50, k=2, noise=2)
    X[:, 9] = X[:, 0] + 0.02 * X[:, 9]
    y, small = 1.0 * (y > 0) if binary else y, {"screen_size": 8, "method": "alasso"}
    result = sisnet.stability(X, y, replicates=20, threshold=0.75, quiet=True, **small)
    subsets = halves(Trait.bare((Binomial if binary else Gaussian)(y)), 20, 0)
    picks = [j for rows in subsets for j in chosen(fit(X[rows], y[rows], **small))]
    votes = pd.Series(picks).value_counts()
    table, about = result.frequencies.set_index("column"), result.summary.iloc[0]
    assert table["frequency"].to_dict() == (votes / 20).to_dict() and votes[1] == 20
    assert set(table.index[table["stable"]]) == set(votes.index[votes >= 15])
    assert table["group"][0] == table["group"][9] != table["group"][1]
    assert table["group_frequency"][0] == 1
    assert about["mean_selected"] == pytest.approx(table["frequency"].sum())
    assert about["expected_false_bound"] == pytest.approx((votes.sum() / 20) ** 2 / 25)


def test_stability_of_noise_is_empty():
    result = sisnet.stability(*linear_data(16, 100, 300, k=0), replicates=4, quiet=True)
    assert list(result.frequencies["frequency"]) in ([], [0.25]) and ": 0 predictors" in repr(
        result
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(50)}, "constant"),
        ({"y": np.ones(49)}, "49 rows"),
        ({"y": np.where(np.arange(50) < 3, np.arange(50.0) + 3, np.nan)}, "too few samples"),
        ({"y": np.append(np.inf, np.arange(49.0))}, "infinite"),
        ({"data": np.ones((50, 9))}, "no predictor to use"),
        ({"data": np.ones(50)}, "samples x predictors"),
        ({"data": np.where(np.eye(50, 9, -41), np.inf, 1)}, "feature '0' is infinite.* row 41"),
        ({"covariates": np.arange(50.0), "y": np.arange(50.0)}, "fully explained"),
        ({"method": "ridge"}, "choose from"),
        ({"screen_size": 0}, "whole number"),
        ({"family": "binomial"}, "needs two"),
    ],
)
def test_bad_input_is_explained(change, message):
    X, y = linear_data(0, 50, 9)
    with pytest.raises(sisnet.SisnetError, match=message):
        fit(**{"data": X, "y": y} | change)


def test_a_fit_too_large_for_memory_is_refused_before_any_read(monkeypatch):
    monkeypatch.setattr("sisnet.runs.memory._local_limit", lambda: 1 << 30)
    unreadable = sisnet.Dataset("nowhere", 100_000, 10**6, np.float64)
    with pytest.raises(sisnet.SisnetError, match=r"needs about .* GiB.*--screen-size"):
        fit(unreadable, np.arange(100_000.0))


@pytest.mark.parametrize(
    ("task", "options", "idle"),
    [
        ("fit", {"folds": 3}, "--folds"),
        ("fit", {"folds": np.arange(60) % 3}, "--folds"),
        ("fit", {"seed": 1}, "--seed"),
        ("fit", {"gamma": 2, "method": "lasso"}, "--gamma"),
        ("fit", {"weight_form": "offset", "method": "enet"}, "--weight-form"),
        ("fit", {"rescale": "paper", "method": "scad"}, "--rescale"),
        ("fit", {"rescale": "paper", "y": np.arange(60) % 2}, "--rescale"),
        ("fit", {"overwrite": True}, "overwrite"),
        ("screen", {"method": "lasso"}, "--method"),
        ("fit", {"folds": 3, "seed": 1, "criterion": "cv", "gamma": 2, "rescale": "none"}, None),
    ],
)
def test_an_option_that_cannot_apply_is_named(task, options, idle):
    X, y = linear_data(0, 60, 9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        getattr(sisnet, task)(**{"data": X, "y": y, "quiet": True} | options)
    assert [str(one.message).split()[0] for one in caught] == [idle] * bool(idle)


def test_results_are_frozen(fitted):
    model = fitted._run.traits[0]
    with pytest.raises(AttributeError):
        model.intercept = 0
    with pytest.raises(ValueError, match="read-only"):
        model.effects.coef[0] = 0
