import csv
import json
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from helpers import (
    ROOT,
    imputed,
    linear_data,
    matrix,
    partial_correlations,
    read_tsv,
    related_genotypes,
    tool,
    write_bed,
)
from matplotlib.axes import Axes
from scipy import stats

import sisnet
from sisnet import plots
from sisnet.results.tsv import write_tsv

HOSTILE = "=<script>$\\x$ ../&"


@pytest.fixture(scope="module")
def dosages(cohort):
    return open_bed(f"{cohort}.bed").read(dtype="float64")


def test_prediction_is_the_intercept_plus_the_imputed_product(cohort, fitted, dosages):
    table = fitted.coefficients
    expected = fitted.summary["intercept"][0] + imputed(dosages)[:, table["column"]] @ table["coef"]
    for source in cohort, dosages:
        np.testing.assert_allclose(fitted.predict(source), expected)
    with pytest.raises(sisnet.SisnetError, match="counts must agree"):
        fitted.predict(dosages[:, 1:])


def test_save_and_load(cohort, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    loaded = sisnet.load(tmp_path / "fit")
    for name in "coefficients", "screen", "summary":
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fitted, name))
    pd.testing.assert_frame_equal(loaded.path(), fitted.path())
    with pytest.raises(sisnet.SisnetError, match="--overwrite"):
        fitted.save(tmp_path / "fit")
    (tmp_path / "fit" / "details.npz").unlink()
    np.testing.assert_array_equal(
        sisnet.load(tmp_path / "fit").predict(cohort), fitted.predict(cohort)
    )


@pytest.mark.parametrize("change", ["swapped", "strand", "renamed"])
def test_another_cohort_scores_the_same(cohort, fitted, dosages, tmp_path, change):
    bed, order = open_bed(f"{cohort}.bed"), np.random.default_rng(0).permutation(3000)
    first, second = {"swapped": "GA", "strand": "CT", "renamed": "GA"}[change]
    other = write_bed(
        tmp_path / "x",
        np.ascontiguousarray(2 - dosages[:, order]),
        sid=["."] * 3000 if change == "renamed" else bed.sid[order],
        chromosome=np.char.add("chr", bed.chromosome[order]),
        bp_position=bed.bp_position[order],
        allele_1=[first] * 3000,
        allele_2=[second] * 3000,
    )
    np.testing.assert_allclose(fitted.predict(other), fitted.predict(cohort))


def test_absent_variants_take_their_mean_until_most_weight_is_gone(
    cohort, fitted, dosages, tmp_path, capsys
):
    bed = open_bed(f"{cohort}.bed")
    place = {"chromosome": bed.chromosome, "bp_position": bed.bp_position}
    columns, alleles = fitted.coefficients["column"].to_numpy(), np.array(["G"] * 3000)
    alleles[columns[-1]] = "C"
    blanked = np.where(np.arange(3000) == columns[-1], np.nan, dosages)
    np.testing.assert_allclose(
        fitted.predict(write_bed(tmp_path / "x", dosages, allele_2=alleles, **place)),
        fitted.predict(blanked),
    )
    assert "1 with other alleles" in capsys.readouterr().err
    alleles[columns] = "C"
    with pytest.raises(sisnet.SisnetError, match="100% of its weight"):
        fitted.predict(write_bed(tmp_path / "x", dosages, allele_2=alleles, **place))


def test_plink2_scores_our_export_as_we_do(cohort, fitted, tmp_path):
    fitted.export(tmp_path / "w.tsv")
    (tmp_path / "keep").write_text("".join(f"s{i} s{i}\n" for i in range(300)))
    tool(
        "plink1.9",
        "--bfile",
        cohort,
        "--keep",
        tmp_path / "keep",
        "--make-bed",
        "--out",
        tmp_path / "x",
    )
    tool(
        "plink2",
        "--bfile",
        tmp_path / "x",
        "--score",
        tmp_path / "w.tsv",
        1,
        2,
        3,
        "header",
        "cols=+scoresums",
        "--read-freq",
        tmp_path / "w.tsv.afreq",
        "--out",
        tmp_path / "s",
    )
    ours = fitted.predict(tmp_path / "x") - fitted.summary["intercept"][0]
    np.testing.assert_allclose(
        read_tsv(tmp_path / "s.sscore")["SCORE1_SUM"], ours, rtol=1e-5, atol=1e-5
    )


def test_pgs_catalog_export(fitted, tmp_path):
    fitted.export(tmp_path / "w.txt", "pgs", genome_build="GRCh38")
    table, ours = (
        pd.read_csv(tmp_path / "w.txt", sep="\t", comment="#"),
        fitted.coefficients.sort_values("column"),
    )
    assert "#format_version=2.0\n" in (tmp_path / "w.txt").read_text()
    assert list(table["rsID"]) == list(ours["feature"]) and list(table["chr_position"]) == list(
        ours["pos"]
    )
    np.testing.assert_allclose(table["effect_weight"], ours["coef"])


def test_predict_says_when_covariates_are_absent_or_new(capsys):
    X, y = linear_data(0, 90, 20)
    site = pd.DataFrame({"site": ["a", "b", "c"] * 30})
    result = sisnet.fit(X, y + 5 * (site["site"] == "b"), site, quiet=True)
    alone = result.predict(X)
    assert "predictors' part only" in capsys.readouterr().err
    assert result.predict(X, site).mean() == pytest.approx(alone.mean())
    np.testing.assert_allclose(result.predict(X, site.assign(site="z")), alone)
    assert "never saw" in capsys.readouterr().err


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.plots, self.text = [], [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.plots += [value for name, value in attributes if name == "data-plot"]

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text(tmp_path):
    X, y = linear_data(1, 60, 30)
    frame = pd.DataFrame(X).add_prefix(HOSTILE)
    result = sisnet.fit(frame, pd.Series(y, name=HOSTILE), out=tmp_path, quiet=True)
    assert read_tsv(tmp_path / "coefficients.tsv")["feature"][0].startswith(f"'{HOSTILE}")
    assert json.loads((tmp_path / "model.json").read_text())["traits"][0]["trait"] == HOSTILE
    for text in (
        (tmp_path / "report.html").read_text(),
        result._repr_html_(),
        sisnet.open(frame)._repr_html_(),
    ):
        page = Page(text)
        assert "script" not in page.tags and HOSTILE[:9] in page.text
        assert all(link.startswith(("data:", "#")) for link in page.links)


@pytest.mark.parametrize(
    "odd", ["plain", "a\tb", 'say "hi"', "a\nb", "a\rb", "a-b", "", "=1", "-x"]
)
def test_tables_read_back_with_the_csv_module(odd, tmp_path):
    table = {"id": ["x", odd], "full": np.array([-0.1, 1e-300]), "gaps": [np.float64(0.5), None]}
    write_tsv(tmp_path / "t.tsv", table | {"nan": np.array([np.nan, 2])})
    with open(tmp_path / "t.tsv", newline="") as file:
        assert list(csv.reader(file, delimiter="\t")) == [
            ["id", "full", "gaps", "nan"],
            ["x", "-0.1", "0.5", "NA"],
            [f"'{odd}" if odd in ("=1", "-x") else odd, "1e-300", "NA", "2.0"],
        ]


def test_the_report_stays_small_with_many_traits(cli, tmp_path):
    X, _ = linear_data(2, 60, 40)
    sisnet.fit(X, X + np.random.default_rng(2).normal(size=X.shape), out=tmp_path, quiet=True)
    page = Page((tmp_path / "report.html").read_text())
    assert page.plots.count("manhattan") == 3 and (tmp_path / "report.html").stat().st_size < 3e5
    assert set(page.links) == {"#traits", *(f"#trait-{i}" for i in range(40))}
    cli("report", tmp_path, "--trait", "y40")
    assert Page((tmp_path / "report.html").read_text()).plots.count("manhattan") == 1


def test_every_kind_of_run_has_its_plots(tmp_path):
    X, y = linear_data(0, 120, 200, k=1)
    for result, expected in (
        (sisnet.fit(X, y, quiet=True), "locus manhattan qq coefficients path criterion"),
        (sisnet.fit(X, y, error_rate=1e-4, quiet=True), "locus manhattan qq coefficients"),
        (sisnet.stability(X, y, replicates=2, quiet=True), "manhattan qq stability"),
        (sisnet.screen(X[:, :1], y, quiet=True), "manhattan qq"),
    ):
        result.save(tmp_path / expected)
        page = Page((tmp_path / expected / "report.html").read_text())
        assert " ".join(dict.fromkeys(page.plots)) == expected


def test_the_report_imports_no_heavy_library(fitted, tmp_path):
    fitted.save(tmp_path, report=False)
    script = (
        "import sys; from sisnet.cli import main; assert not main(['report', sys.argv[1]]); "
        "print(sorted({'matplotlib', 'pandas', 'scipy'} & set(sys.modules)))"
    )
    assert tool(sys.executable, "-c", script, tmp_path).endswith("[]\n")


@pytest.mark.parametrize("name", ["manhattan", "qq", "path", "criterion", "coefficients"])
def test_plots_return_labelled_axes(fitted, name):
    empty = sisnet.fit(*linear_data(6, 200, 1000, k=0), quiet=True)
    for result in fitted, empty:
        ax = getattr(plots, name)(result)
        ax.figure.canvas.draw()
        assert isinstance(ax, Axes) and ax.get_xlabel()
    plt.close("all")


def drawn(ax, label):
    [line] = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata()


def test_a_mixed_fit_s_plots_agree_and_an_unknown_position_is_not_shown(tmp_path):
    X = related_genotypes(0, 240, 600)
    X[:, 31] = X[:, 30]
    y = 0.7 * np.nan_to_num(X[:, 30], nan=1) + np.nan_to_num(X, nan=1)[:, ::3].sum(axis=1) / 12
    bed = write_bed(tmp_path / "x", X, bp_position=np.full(600, -9))
    result = sisnet.fit(bed, y, mixed=True, error_rate=0.5, quiet=True)
    expected, observed = plots.qq(result).lines[-1].get_xydata().T
    top = drawn(plots.manhattan(result), "selected")[:, 1].max()
    assert observed.max() == pytest.approx(top, rel=0.005)
    assert expected.max() == pytest.approx(np.log10(600), abs=0.01)  # the middle of two copies
    assert " NA " in str(result) and " -9 " not in str(result) and set(result.loci["pos"]) == {-9}


def test_plots_draw_the_result_s_own_numbers(cohort, fitted, dosages):
    table, summary = fitted.coefficients, fitted.summary.iloc[0]
    r = np.abs(partial_correlations(dosages, read_tsv(f"{cohort}.pheno")["trait"].to_numpy()))
    log_p = -np.log10(2 * stats.t.sf(r * np.sqrt(599 / (1 - r**2)), 599))
    columns, heights = drawn(plots.manhattan(fitted), "selected").T
    assert set(columns) == set(table["column"]) & set(fitted.screen["column"])
    np.testing.assert_allclose(heights, log_p[columns.astype(int)], rtol=1e-3)
    expected, observed = plots.qq(fitted).lines[-1].get_xydata().T
    assert observed.max() == pytest.approx(log_p.max(), rel=0.01)
    assert np.interp(0.5, expected, observed) == pytest.approx(np.quantile(log_p, 0.684), rel=0.03)
    ax = plots.coefficients(fitted)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["coef"])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, table[["ci_low", "ci_high"]])
    paths = drawn(plots.path(fitted), "selected")
    at_choice = paths[np.isclose(paths[:, 0], np.log10(summary["l1"])), 1]
    standardised = table["coef"] * imputed(dosages).std(axis=0)[table["column"]]
    np.testing.assert_allclose(np.sort(at_choice), np.sort(standardised))
    ax, curve = plots.criterion(fitted), fitted.criterion_curve().query("l2 == 0")
    lowest = curve.groupby("size")["value"].min().reset_index()
    np.testing.assert_allclose(drawn(ax, "l2 = 0"), lowest)
    assert drawn(ax, "chosen")[0, 0] == len(table)
    plt.close("all")


def test_stability_and_simulation_plots():
    result = sisnet.stability(*linear_data(0, 120, 200), replicates=4, quiet=True)
    ax, table = plots.stability(result), result.frequencies.set_index("feature")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert set(names) >= {"0", "1", "2"}
    assert list(ax.containers[1].datavalues) == list(table["frequency"][names])
    assert len(plots.simulation(sisnet.simulate("table3", 2)).containers) == 3
    plt.close("all")


def test_the_overview_summarises_every_predictor(cohort, fitted, dosages):
    r = np.abs(partial_correlations(dosages, read_tsv(f"{cohort}.pheno")["trait"].to_numpy()))
    np.testing.assert_allclose(
        fitted._run.traits[0].screen.peaks, r.reshape(1500, 2).max(axis=1), atol=1e-6
    )
    p = 2 * stats.t.sf(r * np.sqrt(599 / (1 - r**2)), 599)
    expected = stats.chi2.isf(np.median(p), 1) / stats.chi2.median(1)
    assert fitted.summary["inflation"][0] == pytest.approx(expected, rel=0.01)


def test_format_version_1_still_opens():
    folder = ROOT / "tests" / "fixtures" / "v1"
    data, result = sisnet.open(folder / "store.zarr"), sisnet.load(folder / "model")
    expected = read_tsv(folder / "expected.tsv")
    np.testing.assert_array_equal(matrix(data), expected.filter(regex="^v"))
    assert data.sample_ids == list(expected["IID"]) and data.feature_table().shape == (6, 5)
    assert data.phenotypes().names == ["PHENO1"]
    predictions = result.predict(data, expected.set_index("IID")[["site"]])
    np.testing.assert_allclose(predictions, expected[["predicted_height", "predicted_ill"]])
    assert len(result.path("height")) and len(result.criterion_curve("ill")) and len(result.screen)
    floats = sisnet.open(folder / "floats.zarr")
    np.testing.assert_array_equal(matrix(floats), [[0.5, np.nan], [1.5, -2], [3, 4]])
