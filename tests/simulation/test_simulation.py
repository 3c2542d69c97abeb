import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from distributed import Client
from helpers import read_tsv

import sisnet
from sisnet.simulation import Design, study
from sisnet.simulation.designs import paper_table

SMALL = Design(60, [2, 0, -2, 0, 0, 0], rho=0.5)


def test_threads_and_a_cluster_give_identical_numbers(cluster):
    options = {"replicates": 4, "methods": ["aenet", "scad"], "quiet": True}
    designs = [SMALL, paper_table("table3")[0][0]]
    on_threads = sisnet.simulate(designs, **options)
    with Client(cluster):
        pd.testing.assert_frame_equal(
            sisnet.simulate(designs, **options), on_threads, check_exact=True
        )
    assert not sisnet.simulate(designs, seed=1, **options).equals(on_threads)


def test_the_command_writes_ours_beside_the_published(cli, tmp_path):
    cli("simulate", "table1", "--replicates", 3, "--out", tmp_path)
    table = read_tsv(tmp_path / "simulation.tsv")
    assert list(table.columns[:9]) == [
        "table",
        "n",
        "p",
        "rho",
        "method",
        "mse",
        "mse_se",
        "C",
        "IC",
    ]
    ours = table[table["method"] == "aenet"]
    assert len(table) == 36 and ours["published_mse"].iloc[0] == 5.07
    assert ours["mse"].sum() < ours["published_mse"].sum()


def test_the_aenet_row_is_the_default_estimator():
    designs, rows = paper_table("table2")
    X, y, beta = designs[0]._draw(
        np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0, 0)))
    )
    error = sisnet.AdaptiveElasticNet(gamma=5).fit(X, y).coef_ - beta
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(81), np.arange(81)))
    table = sisnet.simulate(designs[0], 1, methods={"aenet": rows["aenet"]})
    assert table["mse"][0] == pytest.approx(error @ covariance @ error)


def test_a_method_that_the_paper_lacks_gets_the_tables_settings():
    rows = paper_table("table2", ["mcp", "aenet_paper"])[1]
    assert rows["mcp"] == rows["scad"] | {"method": "mcp"} and "method" not in rows["aenet_paper"]
    table = sisnet.simulate("table3", 2, methods=["scad", "mcp"], quiet=True)
    assert table["published_mse"].isna().tolist() == [False, True] and table["mse"].max() < 1


def test_a_design_has_the_stated_covariance():
    X, _, _ = Design(20_000, np.zeros(3), rho=0.75)._draw(np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(X.T)[0], [1, 0.75, 0.5625], atol=0.03)


def test_an_interrupted_study_skips_its_finished_replicates(tmp_path, monkeypatch):
    whole, calls, original = sisnet.simulate(SMALL, 12), [], study._replicate

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(study, "_replicate", counted)
    monkeypatch.setattr(study, "runner_for", lambda _: study.Runner(threads=1))
    with pytest.raises(KeyboardInterrupt):
        sisnet.simulate(SMALL, 12, out=tmp_path)
    pd.testing.assert_frame_equal(sisnet.simulate(SMALL, 12, out=tmp_path), whole)
    assert len(calls) == 13


def test_the_cohort_has_ld_within_blocks_only(cohort):
    X = open_bed(f"{cohort}.bed").read(np.s_[:, :500])
    assert np.isnan(X).mean() == pytest.approx(0.01, abs=0.002)
    neighbours = np.diag(pd.DataFrame(X).corr().to_numpy(), 1)
    assert np.abs(neighbours[49::50]).max() < 0.2 and neighbours.mean() > 0.4
