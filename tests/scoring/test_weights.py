"""A mixed fit's whole score: stored, used, exported and judged."""

import gc
import json
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import ROOT, genotypes, pack_dosages, read_tsv, tool, write_bed
from scipy import sparse
from sklearn.metrics import roc_auc_score
from test_scoring import SITES, G, changed, vcf

import sisnet
from sisnet.families import family_named
from sisnet.fitting.batch import Batch
from sisnet.records import Polygenic
from sisnet.scoring import predict, weight_store
from sisnet.screening.kernels import sums

N, P, TRAINED = 403, 700, 300
RNG = np.random.default_rng(0)
X = genotypes(0, N, P)
IDS = pd.Index([f"s{i}" for i in range(N)], name="IID")
AGE = pd.DataFrame({"age": RNG.normal(50, 10, N)}, IDS)
LIABILITY = np.nan_to_num(X - np.nanmean(X, axis=0)) @ np.append(1.5, RNG.normal(0, 0.07, P - 1))
LIABILITY += 0.03 * AGE["age"].to_numpy() + 0.5 * RNG.standard_normal(N)
TRAITS = pd.DataFrame({"height": LIABILITY, "ill": 1.0 * (LIABILITY > 1.7)}, IDS)
TRAITS.iloc[:10, 1] = np.nan
NAMES = np.array([f"v{j}" for j in range(P)])


def fit(data, y=TRAITS, **options):
    return sisnet.fit(data, y, **{"mixed": True, "quiet": True, "report": False} | options)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    TRAITS.to_csv(folder / "y.csv")
    AGE.to_csv(folder / "age.csv")
    fit(write_bed(folder / "c", X), covariates=AGE, keep=IDS[:TRAINED], out=folder / "run")
    return folder


@pytest.fixture
def run(home, tmp_path):
    return shutil.copytree(home / "run", tmp_path / "run")


def expected(folder, values=X, age=None):
    """The linear scores, (samples, traits), by plain zarr and the formula in the manual."""
    group, scores = zarr.open_group(folder / "weights.zarr", mode="r"), []
    for trait in json.loads((folder / "model.json").read_text())["traits"]:
        whole = trait["polygenic"]
        weight, mean = (group[whole["group"]][name][:] for name in ("weight", "mean"))
        scores.append(whole["intercept"] + np.nan_to_num(values - mean) @ weight)
        for term in whole["covariates"] if age is not None else ():
            scores[-1] += term["coef"] * (age["age"].to_numpy() - term["mean"])
    return np.column_stack(scores)


def linear(result, data, *more, **options):
    table = result.predict_table(data, *more, **options)
    return (
        table.get("linear_score", table["prediction"]).to_numpy().reshape(len(result.traits), -1).T
    )


def other_cohort(prefix, absent=0.05):
    """Shuffled, with some variants gone and half swapped. Also X as sisnet should see it."""
    rng = np.random.default_rng(1)
    kept = rng.permutation(P)[int(absent * P) :]
    swapped = rng.random(len(kept)) < 0.5
    alleles = {"allele_1": np.where(swapped, "G", "A"), "allele_2": np.where(swapped, "A", "G")}
    values = np.where(swapped, 2 - X[:, kept], X[:, kept])
    path = write_bed(prefix, values, sid=NAMES[kept], bp_position=kept + 1, **alleles)
    return path, np.where(np.isin(np.arange(P), kept), X, np.nan)


def built(data, n_traits=1):
    """A result with random weights, for any input. Also those weights, and means of 0.7."""
    data = sisnet.open(data, quiet=True)
    y = np.random.default_rng(2).standard_normal(data.n_samples)
    run, store = sisnet.fit(data, y, quiet=True)._run, weight_store.WeightStore()
    weights, ones = RNG.uniform(1, 2, (n_traits, data.n_features)), np.ones(data.n_features)
    wholes = [Polygenic(0.0, (), "even", {}, row, 0.7 * ones, ones) for row in weights]
    models = [
        store.put(f"t{i}", replace(run.traits[0], trait=f"t{i}", polygenic=whole), data)
        for i, whole in enumerate(wholes)
    ]
    return sisnet.Result(replace(run, traits=tuple(models)), weights=store), weights.T


def plink2(prefix, weights, *modifiers):
    score = "--score", weights, 1, 2, 3, "header", *modifiers, "cols=+scoresums"
    tool("plink2", "--bfile", prefix, *score, "--read-freq", f"{weights}.afreq", "--out", weights)
    return read_tsv(f"{weights}.sscore")["SCORE1_SUM"].to_numpy()


@pytest.mark.parametrize("k", [1, 3, 11])
@pytest.mark.parametrize("n", [5, 403])
def test_sums_of_packed_calls(n, k):
    which, (weights, fills) = RNG.integers(P, size=301), RNG.standard_normal((2, 301, k))
    values, factor = X[:n, which], RNG.random(n)
    values[:, 7] *= factor
    found, n_missing = sums.weighted_sums(pack_dosages(X[:n].T), which, weights, fills, {7: factor})
    np.testing.assert_allclose(found, np.nan_to_num(values) @ weights + np.isnan(values) @ fills)
    assert n_missing == np.isnan(values).sum()


def test_predict_uses_the_whole_score(home):
    result, group = sisnet.load(home / "run"), zarr.open_group(home / "run/weights.zarr", mode="r")
    assert list(group["feature"][:]) == list(NAMES) and group["pos"][-1] == P
    np.testing.assert_allclose(linear(result, home / "c", AGE), expected(home / "run", age=AGE))
    np.testing.assert_allclose(linear(result, X), expected(home / "run"))
    assert all(model.polygenic.weight is None for model in result._run.traits)
    for text in repr(result), result._repr_html_():
        assert result.summary["prior"][0][:10] in text
    assert f"R2 {result.summary['expected_r2'][0]:.3f}" in repr(result)


def test_sparse_only_needs_no_weights(cli, home, run):
    shutil.rmtree(run / "weights.zarr")
    command = "predict", run, home / "c", "--out", run / "p.tsv"
    assert re.search("weights.zarr is absent.*--sparse-only", cli(*command, status=1).err)
    assert "--sparse-only" in cli("export", run, "--trait=ill", "--out", run / "w", status=1).err
    cli(*command, "--sparse-only")
    cli("export", run, "--trait=height", "--out", run / "w", "--sparse-only")
    result = sisnet.load(run)
    table = result.coefficients.query("trait == 'height'")
    assert set(read_tsv(run / "w")["ID"]) == set(table["feature"])
    values = pd.DataFrame(X[:, table["column"]])
    scores = values.fillna(values[:TRAINED].mean()) @ table["coef"].to_numpy()
    found = read_tsv(run / "p.tsv")["prediction"][:N]
    np.testing.assert_allclose(found, scores + result.summary["intercept"][0])


@pytest.mark.parametrize("file", ["trait-1/weight/c/0", "trait-0/mean/c/0", "effect_allele/c/0"])
@pytest.mark.parametrize("harm", ["lost", "cut", "changed"])
def test_damage_is_never_scored_or_saved(home, run, file, harm):
    raw = (path := run / "weights.zarr" / file).read_bytes()
    path.write_bytes(raw[:-8] if harm == "cut" else raw[:20] + bytes([raw[20] ^ 1]) + raw[21:])
    if harm == "lost":
        path.unlink()
    for use in lambda r: r.predict(home / "c"), lambda r: r.save(run.parent / "copy"):
        with pytest.raises(sisnet.SisnetError, match=r"damaged.*--sparse-only"):
            use(sisnet.load(run))
    assert not (run.parent / "copy").exists()


def test_the_files_of_another_run_are_not_used(home, run):
    earlier, model = sisnet.load(run), (run / "model.json").read_bytes()
    fit(home / "c", keep=IDS[100:], out=run, overwrite=True)
    (run / "model.json").write_bytes(model)
    for result in earlier, sisnet.load(run):
        with pytest.raises(sisnet.SisnetError, match=r"another run.*--sparse-only"):
            result.predict(home / "c")
    assert set(sisnet.load(run).evaluate(home / "c", TRAITS, sparse_only=True).group) == {"unknown"}
    fit(home / "c", mixed=False, out=run, overwrite=True)
    assert not (run / "weights.zarr").exists()


def test_no_output_replaces_weights_or_a_user_s_files(cli, home, run, tmp_path):
    for out in run / "weights.zarr/pos/c/0", home / "y.csv":
        command = "predict", run, home / "c", "--pheno", home / "y.csv", "--overwrite", "--out", out
        assert "never replaces an input" in cli(*command, status=1).err
    zarr.open_group(tmp_path / "mine/weights.zarr")
    with pytest.raises(sisnet.SisnetError, match="sisnet did not write"):
        fit(home / "c", out=tmp_path / "mine", overwrite=True)


def test_temporary_weights_go_with_the_result(home, tmp_path):
    result = sisnet.fit(home / "c", TRAITS["height"], mixed=True, quiet=True)
    folder, scores, pickled = result._weights.path.parent, result.predict(X), pickle.dumps(result)
    result.save(tmp_path / "a", report=False)
    del result
    gc.collect()
    assert not folder.exists()
    for _ in range(2):
        sisnet.load(tmp_path / "a/model.json").save(tmp_path / "a", overwrite=True, report=False)
    for copy in sisnet.load(tmp_path / "a"), pickle.loads(pickled):
        np.testing.assert_array_equal(copy.predict(X), scores)


@pytest.mark.parametrize(("lost", "skipped"), [(False, "2 traits"), (True, "1 trait")])
def test_resuming_keeps_finished_weights(home, tmp_path, monkeypatch, capsys, lost, skipped):
    def interrupted(self, plan, whole=Batch.run):
        whole(self, plan)
        raise KeyboardInterrupt

    options = {"covariates": AGE, "keep": IDS[:TRAINED], "out": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Batch, "run", interrupted)
        fit(home / "c", **options)
    if lost:
        next(tmp_path.rglob("trait-1/sd/c/0")).unlink()
    result = fit(home / "c", **options, quiet=False)
    assert f"skipping {skipped}" in capsys.readouterr().err
    np.testing.assert_allclose(linear(result, X), expected(home / "run"), atol=1e-4)
    assert list(result.evaluate(home / "c", TRAITS)["samples"]) == [103, 300, 103, 290]


def test_a_fit_imports_neither_zarr_nor_pandas(home, tmp_path):
    code = "import sys, sisnet.cli; sisnet.cli.main(); print({'zarr', 'pandas'} & {*sys.modules})"
    options = "--pheno", home / "y.csv", "--trait=height", "--mixed", "--no-report"
    command = sys.executable, "-c", code, "fit", home / "c", *options, "--out", tmp_path
    assert subprocess.check_output(command, text=True).endswith("set()\n")
    assert (tmp_path / "weights.zarr").exists()


def test_plink2_reproduces_the_export(cli, home, tmp_path):
    printed = cli("export", home / "run", "--trait", "height", "--out", weights := tmp_path / "w")
    plain = float(re.search(r"intercept, (\S+),", printed.out)[1])
    centred = float(re.search(r"add (\S+) instead", printed.err)[1])
    scores = expected(home / "run")[:, 0]
    np.testing.assert_allclose(plink2(home / "c", weights) + plain, scores, atol=1e-4)

    _, seen = other_cohort(other := tmp_path / "other")
    said = cli("predict", home / "run", other, "--out", tmp_path / "p.tsv").err
    assert "35 absent" in said and "swapped alleles" in said
    ours = read_tsv(tmp_path / "p.tsv")["prediction"][:N]
    np.testing.assert_allclose(ours, expected(home / "run", seen)[:, 0])
    tool("plink2", "--bfile", other, "--make-pgen", "--sort-vars", "--out", other)
    assert np.ptp(plink2(other, weights) - ours) < 2e-4
    np.testing.assert_allclose(
        plink2(other, weights, "center", "no-mean-imputation") + centred, ours, atol=1e-4
    )
    np.testing.assert_allclose(sisnet.load(home / "run").predict(f"{other}.pgen")[:, 0], ours)


def test_most_of_the_weight_must_be_there(home, tmp_path):
    with pytest.raises(sisnet.SisnetError, match=r"absent are 489 of the 700.*of its weight"):
        sisnet.load(home / "run").predict(other_cohort(tmp_path / "x", 0.7)[0])


def test_variants_without_a_usable_id(tmp_path):
    ids = [".", ".", "twin", "twin", *NAMES[4:]]
    result, weights = built(write_bed(tmp_path / "c", X, sid=ids))
    with pytest.warns(UserWarning, match="4 of the score's 700 variants have no id of their own"):
        intercept = result.export(tmp_path / "w")
    scores = np.nan_to_num(X - 0.7)[:, 4:] @ weights[4:, 0]
    np.testing.assert_allclose(
        plink2(tmp_path / "c", tmp_path / "w") + intercept, scores, atol=0.01
    )

    result.export(tmp_path / "pgs.txt", "pgs", genome_build="GRCh38")
    (out := tmp_path / "out").mkdir()
    program = Path(sys.executable).with_name("pgscatalog-format")
    tool(str(program), "-s", tmp_path / "pgs.txt", "-t", "GRCh38", "-o", out)
    np.testing.assert_allclose(read_tsv(next(out.glob("*.txt*")))["effect_weight"], weights[:, 0])
    with pytest.raises(sisnet.SisnetError, match=r"100\.0% of its weight.*--format pgs"):
        built(write_bed(tmp_path / "c", X, sid=["."] * P))[0].export(tmp_path / "none")


def test_export_names_what_plink2_scores_otherwise(tmp_path):
    about = {"chromosome": ["1"] * (P - 2) + ["24", "MT"], "bp_position": [-9, *range(1, P)]}
    with pytest.warns(UserWarning) as caught:
        built(write_bed(tmp_path / "c", X, **about))[0].export(tmp_path / "w")
    said = " ".join(str(warning.message) for warning in caught)
    assert "1 variant at a negative position" in said and "2 variants on Y or MT" in said


def test_many_traits_chunks_and_files_on_a_cluster(tmp_path, monkeypatch, client):
    monkeypatch.setattr(weight_store, "CHUNK", 96)
    monkeypatch.setattr(predict, "PASS_WEIGHTS", 3 * P)
    result, weights = built(write_bed(tmp_path / "c", X), n_traits=7)
    np.testing.assert_array_equal(zarr.open(result._weights.path)["t6/weight"][:], weights[:, 6])
    parts = [
        write_bed(
            tmp_path / name, X[::step, at], sid=NAMES[at], bp_position=at + 1, iid=IDS[::step]
        )
        for name, at, step in [("a", np.arange(400, P), 1), ("b", np.arange(400), -1)]
    ]
    parts.append(write_bed(tmp_path / "y", X[:50, :1].copy(), sid=["y0"], chromosome=["Y"]))
    scores = np.nan_to_num(X - 0.7) @ weights
    np.testing.assert_allclose(result.predict(parts, client=client), scores)
    np.testing.assert_allclose(result.predict(da.from_array(X, (100, 300))), scores)


def test_multi_allelic_sites_and_twins(tmp_path):
    result, weights = built(vcf(tmp_path / "a.vcf", changed(v1="1 200 rs1 C T,G")))
    scores = (G.T - 0.7) @ weights[:, 0]
    surplus = [("0/2", "1/2", "1/1")[call] for call in G[0]]
    sites = changed("1 200 . C G", v0="1 100 rs0 G A,C")
    calls = [surplus, G[1] // 2, *G[2:], G[1] - G[1] // 2]
    np.testing.assert_allclose(result.predict(vcf(tmp_path / "b.vcf", sites, calls)), scores)
    with pytest.raises(sisnet.SisnetError, match="several predictors could be 'rs0'"):
        result.predict(vcf(tmp_path / "c.vcf", [*SITES, SITES[0]], [*G, G[1]]))


def test_predict_says_what_it_cannot_give(home, capsys):
    kinship = np.corrcoef(np.nan_to_num(X - np.nanmean(X, axis=0)))
    y = np.exp(TRAITS["height"])
    result = sisnet.fit(home / "c", y, kinship=kinship, transform="rank", quiet=True)
    with pytest.warns(UserWarning, match="no polygenic weights.*--kinship"):
        scores = result.predict(X)
    assert "transformed scale" in capsys.readouterr().err
    np.testing.assert_array_equal(scores, result.predict(X, sparse_only=True))
    normal = family_named("gaussian")(y.to_numpy()).ranked().y
    [r2] = result.evaluate(home / "c", y, sparse_only=True)["value"]
    assert r2 == pytest.approx(1 - np.mean((normal - scores) ** 2) / normal.var())
    with pytest.warns(UserWarning, match="no polygenic weights"):
        sisnet.ScreenedAdaptiveElasticNet(kinship=kinship).fit(X, normal).predict(X)


def test_estimators_predict_with_the_whole_score():
    y, filled = TRAITS.to_numpy()[10:], np.nan_to_num(X)
    model = sisnet.ScreenedAdaptiveElasticNet(mixed=True).fit(X[10:], y[:, 0])
    scores = sisnet.fit(X[10:], y[:, 0], mixed=True, quiet=True).predict(X)
    assert np.count_nonzero(model.coef_) < 10 and np.count_nonzero(model.polygenic_coef_) == P
    np.testing.assert_allclose(model.predict(X), scores, atol=1e-5)
    lazy = model.predict(da.from_array(X, (100, 300)))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), model.predict(X))
    by_formula = filled @ model.polygenic_coef_ + model.polygenic_intercept_
    np.testing.assert_allclose(model.predict(sparse.csr_array(filled)), by_formula)
    assert model.set_params(mixed=False).fit(X[10:], y[:, 0]).polygenic_coef_ is None
    classifier = sisnet.ScreenedAdaptiveElasticNetClassifier(mixed=True).fit(X[10:], y[:, 1])
    chances = sisnet.fit(X[10:], y[:, 1], mixed=True, quiet=True).predict(X)
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], chances, atol=1e-5)


def test_skill_is_apart_for_the_training_set(cli, home, tmp_path):
    backwards = write_bed(tmp_path / "c", X[::-1].copy(), iid=IDS[::-1])
    table = sisnet.load(home / "run").evaluate(backwards, TRAITS, AGE).set_index(["trait", "group"])
    scores, y = expected(home / "run", age=AGE), TRAITS.to_numpy()
    for group, rows in ("held out", slice(TRAINED, N)), ("training", slice(TRAINED)):
        errors, spread = y[rows, 0] - scores[rows, 0], y[rows, 0] - y[:TRAINED, 0].mean()
        known = ~np.isnan(y[rows, 1])
        values = (
            1 - errors @ errors / (spread @ spread),
            roc_auc_score(*(v[rows, 1][known] for v in (y, scores))),
        )
        np.testing.assert_allclose(table.xs(group, level=1)["value"], values)
    tables = "--pheno", home / "y.csv", "--covar", home / "age.csv"
    printed = cli(
        "predict", home / "run", backwards, *tables, "--trait=ill", "--out", tmp_path / "p"
    )
    figures = table.loc[("ill", "held out"), ["value", "ci_low", "ci_high"]]
    line = "ill: AUC {:.3f} (95% interval {:.3f} to {:.3f}) in 103 held-out samples."
    assert line.format(*figures) in printed.out and "height:" not in printed.out


def test_skill_with_awkward_input(cli, home, run, capsys):
    result, data = sisnet.load(run), home / "c"
    for y, trait, said in [
        (TRAITS.add_prefix("x"), None, "no column named"),
        (TRAITS, "weight", "no trait 'weight'"),
        (TRAITS * np.nan, None, "none of the scored samples"),
        (TRAITS.assign(ill=np.arange(N)), None, "needs two"),
    ]:
        with pytest.raises(sisnet.SisnetError, match=said):
            result.evaluate(data, y, trait=trait)
    assert "--pheno" in cli("predict", run, data, "--trait=ill", "--out", run / "p", status=1).err
    assert result.evaluate(data, TRAITS.query("ill == 1"), trait="ill")["value"].isna().all()
    with pytest.warns(UserWarning, match="'2' as the case"):
        recoded = result.evaluate(data, TRAITS + 1, trait="ill")
    assert recoded.equals(result.evaluate(data, TRAITS[["ill"]]))
    assert set(result.evaluate(X, TRAITS)["group"]) == {"unknown"}
    assert "the scored data has no sample ids" in capsys.readouterr().err

    plain = sisnet.fit(data, TRAITS["height"][:TRAINED], quiet=True)
    with pytest.raises(sisnet.SisnetError, match="name one with --trait"):
        plain.evaluate(data, AGE)
    assert list(plain.evaluate(data, AGE, trait="age")["samples"]) == [N - TRAINED, TRAINED]
    old = ROOT / "tests/fixtures/v1"
    y = read_tsv(old / "expected.tsv").set_index("IID")
    truth = y[["predicted_height"]].set_axis(["height"], axis=1)
    table = sisnet.load(old / "model").evaluate(old / "store.zarr", truth, y[["site"]])
    assert list(table["group"]) == ["unknown"] and table["value"][0] == pytest.approx(1)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_intervals_cover(family):
    rng = np.random.default_rng(3)
    scores = rng.standard_normal((1000, 100))
    y = scores + rng.standard_normal(scores.shape)
    y, kind = 1.0 * (y > 1) if family == "binomial" else y, family_named(family)
    truth = kind(y.ravel()).accuracy(scores.ravel(), 0).value
    found = [kind(values).accuracy(row, 0) for values, row in zip(y, scores, strict=True)]
    assert 0.93 < np.mean([one.low < truth < one.high for one in found]) < 0.975


def test_format_version_2_still_opens():
    folder = ROOT / "tests" / "fixtures" / "v2"
    data, result = folder / "cohort.bed", sisnet.load(folder / "model")
    table = read_tsv(folder / "expected.tsv").set_index("IID")
    for name in "whole", "sparse":
        found = result.predict(data, table, sparse_only=name == "sparse")
        np.testing.assert_allclose(found, table.filter(like=name))
    assert list(result.evaluate(data, table, table)["samples"]) == [30, 90, 30, 90]
    assert list(result.loci["locus"]) == ["v3", "v10"] and len(result.heritability) == 2
    assert result.summary["prior"].notna().all() and result.coefficients["ci_low"].notna().all()
    assert len(result.screen) and len(result.path("height")) and len(result.covariates) == 6
    assert all(model.plots and model.error_rate for model in result._run.traits)
