"""Tests that leave a chromosome out, the regions that they mark, and the loci of a cross."""

import golden_loci
import numpy as np
import pandas as pd
import pytest
from helpers import cross, imputed, read_tsv, related_genotypes, write_bed
from scipy import optimize, stats

import sisnet
from sisnet.association import loco
from sisnet.null.reml import Reml, Spectrum

N, CHROMOSOMES, MARKERS = 300, 12, 25
CHROM = 1 + np.arange(CHROMOSOMES * MARKERS) // MARKERS
CAUSES = np.arange(6) * 2 * MARKERS + 10


@pytest.fixture(scope="module")
def f2(tmp_path_factory):
    folder, X = tmp_path_factory.mktemp("f2"), cross(0, N, CHROMOSOMES, MARKERS)
    write_bed(folder / "g", X, chromosome=CHROM)
    genetic = X[:, CAUSES] @ [1, -1, 1, -1, 1, -1]
    y = genetic / genetic.std() + 0.7 * np.random.default_rng(1).standard_normal(N)
    out = folder / "out"
    return (
        X,
        y,
        folder,
        sisnet.fit(folder / "g", y, mixed=True, all_stats=True, out=out, quiet=True),
    )


def deviance(K, design, y, ratio, restricted=slice(None)):
    inverse = np.linalg.inv(ratio * K + np.eye(len(y)))
    information = design.T @ inverse @ design
    coef = np.linalg.solve(information, design.T @ inverse @ y)
    terms = information[restricted, restricted]
    rss, df = (y - design @ coef) @ inverse @ (y - design @ coef), len(y) - len(terms)
    value = df * np.log(rss) + np.linalg.slogdet(terms)[1] - np.linalg.slogdet(inverse)[1]
    return value, coef[-1] / np.sqrt(np.linalg.inv(information)[-1, -1] * rss / df)


def lowest(function):
    found = optimize.minimize_scalar(lambda h: function(h / (1 - h))[0], bounds=(0, 0.99))
    return found.x / (1 - found.x), *function(found.x / (1 - found.x))


def grm(X):
    Z = stats.zscore(imputed(X))
    return Z @ Z.T / Z.shape[1]


def test_a_cross_does_not_hide_its_own_loci(f2):
    leads = f2[3].loci.query("locus == feature")
    assert sorted(leads["chrom"].astype(int)) == CHROM[CAUSES].tolist()
    assert set(leads["feature"]) == set(f2[3].coefficients["feature"])


def test_a_locus_that_just_fails_does_not_bring_down_the_rest():
    """With the polygenic variance free, about one such trait in six kept five QTL or fewer."""
    X, rng = cross(1, 400, 12, 10), np.random.default_rng(2)
    genetic = X[:, 5:100:10] @ rng.choice([-1, 1], (10, 10))
    y = genetic / genetic.std(axis=0) + rng.standard_normal((400, 10))
    found = sisnet.fit(X, y, mixed=True, quiet=True).summary["loci"]
    assert found.min() >= 7 and found.max() <= 11


def test_each_test_is_the_dense_one_at_its_own_ratio(f2):
    X, y, folder, _ = f2
    tests = read_tsv(folder / "out" / "statistics.tsv")
    for j in (*CAUSES[:2], 30, 299):
        K, design = grm(X[:, CHROM[j] != CHROM]), np.column_stack([np.ones(N), X[:, j]])
        t = lowest(lambda ratio, K=K, design=design: deviance(K, design, y, ratio))[2]
        assert tests["t"][j] == pytest.approx(t, rel=5e-3, abs=2e-3)


def test_a_binary_traits_tests_are_those_of_a_fit_without_the_chromosome(f2, tmp_path):
    X, y, folder, _ = f2
    options = {"y": 1 * (y > 0.3), "all_stats": True, "quiet": True}
    sisnet.screen(folder / "g", mixed=True, out=tmp_path / "ours", **options)
    sisnet.screen(folder / "g", kinship=grm(X[:, CHROM != 1]), out=tmp_path / "given", **options)
    ours, given = (read_tsv(tmp_path / k / "statistics.tsv")[CHROM == 1] for k in ("ours", "given"))
    np.testing.assert_allclose(ours["t"], given["t"], rtol=0.02, atol=0.02)


@pytest.mark.parametrize("family", golden_loci.FAMILIES)
def test_matrix_free_tests_are_near_the_exact_ones(family, tmp_path, monkeypatch):
    """K has few variants, so it shrinks its own far more than those that it leaves out."""
    (X, table), squares = golden_loci.study(1500), []
    bed = write_bed(tmp_path / "g", X, chromosome=1 + np.arange(X.shape[1]) // 200)
    options = golden_loci.FAMILIES[family] | {"trait": family, "mixed": True, "all_stats": True}
    for most in 2500, 0:
        for name in "ALWAYS_EXACT", "NEVER_EXACT":
            monkeypatch.setattr(f"sisnet.null.lmm.grm.{name}", most)
        sisnet.screen(bed, table, out=(out := tmp_path / str(most)), quiet=True, **options)
        squares.append(pd.read_csv(out / "statistics.tsv", sep="\t")["t"] ** 2)
    ratios = (squares[1] / squares[0])[squares[0] > 2]
    assert ratios.median() == pytest.approx(1, abs=0.06)
    assert ratios.quantile([0.1, 0.9]).between(0.85, 1.15).all()


def test_a_downdate_gives_the_tests_of_a_new_decomposition(f2, tmp_path, monkeypatch):
    y, tables = f2[1], []
    for share in 1, 0:
        monkeypatch.setattr(loco, "DOWNDATE_SHARE", share)
        out = tmp_path / str(share)
        sisnet.screen(f2[2] / "g", y, mixed=True, all_stats=True, out=out, quiet=True)
        tables.append(read_tsv(out / "statistics.tsv")[["t", "se"]])
    np.testing.assert_allclose(*tables, rtol=0.01, atol=0.01)


def test_regions_hold_every_passing_test_and_every_set(f2):
    _, _, folder, result = f2
    tests, regions = (read_tsv(folder / "out" / f"{k}.tsv") for k in ("statistics", "regions"))
    assert list(regions) == [
        "trait",
        "region",
        "chrom",
        "start",
        "end",
        "peak",
        "neg_log10_p",
        "loci",
    ]
    passing = tests[tests["neg_log10_p"] >= result.summary["neg_log10_p_threshold"][0]]
    inside = passing.merge(regions, on="chrom").query("start <= pos <= end")
    assert len(inside) == len(passing) > 20
    best = inside.groupby("region")["neg_log10_p_x"].max()
    np.testing.assert_allclose(best, regions.set_index("region")["neg_log10_p"][best.index], 1e-5)
    members = result.loci.merge(regions, on="region")
    assert members.eval("start <= pos <= end").all() and len(members) == len(result.loci)
    assert regions["loci"].sum() == result.loci["locus"].nunique()
    pd.testing.assert_frame_equal(sisnet.load(folder / "out").regions, result.regions)
    assert "<h3>Regions</h3>" in (folder / "out" / "report.html").read_text()


def test_the_plot_shows_the_tables_p_values(tmp_path):
    """Rare variants and few cases, so that the saddlepoint changes them much."""
    rng = np.random.default_rng(0)
    X, y = rng.binomial(2, 0.01, (500, 400)).astype(float), 1 * (np.arange(500) < 25)
    X[:, 7], X[:4, 7] = 0, 1
    write_bed(tmp_path / "g", X, chromosome=1 + np.arange(400) // 100)
    out = tmp_path / "out"
    result = sisnet.screen(tmp_path / "g", y, mixed=True, all_stats=True, out=out, quiet=True)
    test = read_tsv(out / "statistics.tsv").iloc[7]
    drawn = np.vstack([one.get_xydata() for one in sisnet.plots.manhattan(result).lines])
    assert test["neg_log10_p"] == pytest.approx(-4 * np.log10(25 / 500), abs=0.7)
    assert -stats.norm.logsf(test["t"]) / np.log(10) > 2 * test["neg_log10_p"]
    assert drawn[drawn[:, 0] == 7, 1].max() == pytest.approx(test["neg_log10_p"], rel=1e-4)


def test_the_likelihood_ratio_estimates_the_variance_under_each_hypothesis():
    X, rng = imputed(related_genotypes(0, 120, 200)), np.random.default_rng(2)
    K, design = grm(X), np.column_stack([np.ones(120), X[:, 3], X[:, 90]])
    y = 1.5 * X[:, 90] + 0.05 * X @ rng.standard_normal(200) + rng.standard_normal(120)
    values, vectors = np.linalg.eigh(K)
    spectrum = Spectrum(values := values.clip(0), np.ones(120))
    reml = Reml(np.vstack([design.T, y]) @ vectors, values, spectrum, np.zeros(3), 118)

    def within(ratio):
        return deviance(K, design, y, ratio, slice(2))

    def without(ratio):
        return deviance(K, design[:, :2], y, ratio)

    ratio, best, _ = lowest(within)
    share = (lowest(without)[1] - best) / (without(ratio)[0] - best)
    assert share < 0.99
    assert reml.likelihood_ratio_shares(ratio, 2)[1] == pytest.approx(share, abs=2e-3)


def test_loci_that_share_a_region_are_named(f2):
    X, _, folder, _ = f2
    y = X[:, 5] + X[:, 15] + 0.4 * np.random.default_rng(3).standard_normal(N)
    result = sisnet.fit(folder / "g", y, mixed=True, quiet=True)
    assert result.regions["loci"].max() == 2
    assert "same region" in str(result) and "'v5'" in str(result)


def test_a_kinship_of_a_few_variants_is_warned_of(f2):
    with pytest.warns(UserWarning, match="kinship is made from only 20 predictors"):
        sisnet.fit(f2[0][:, :20], f2[1], mixed=True, quiet=True)
