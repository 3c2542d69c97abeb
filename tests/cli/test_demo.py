"""The demo's cohort is what it says it is, and what the demo prints is what its files hold."""

import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from helpers import imputed, read_tsv

from sisnet.cli.demo import loci_rows, tally
from sisnet.simulation.sibships import SHARES, Truth, write_sibships


def test_the_demo_prints_what_its_files_hold(cli, tmp_path):
    command = [sys.executable, "-m", "sisnet", "demo", "--out", (folder := tmp_path / "demo")]
    printed = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Traceback" not in printed.stderr and "Warning" not in printed.stderr
    assert (folder / "fit" / "report.html").exists() and (folder / "cohort.zarr").is_dir()
    large, small = (set(read_tsv(folder / f"cohort.{k}")["block"]) for k in ("truth", "background"))
    leads = [int(name[1:]) // 50 for name in set(read_tsv(folder / "fit" / "loci.tsv")["locus"])]
    found, false = len(large & set(leads)), sum(block not in large | small for block in leads)
    assert f"Recovered {found} of 10 causal loci, with {false} false" in printed.stdout
    assert found >= 7 and false <= 2

    inputs = "--pheno", folder / "cohort.pheno", "--covar", folder / "covariates.csv"
    cli("predict", folder / "fit", folder / "cohort.bed", *inputs, "--out", tmp_path / "p.tsv")
    y, guess = read_tsv(inputs[1])["trait"], read_tsv(tmp_path / "p.tsv")["prediction"]
    fam = pd.read_csv(folder / "cohort.fam", sep=" ", header=None)
    seen = fam[0].isin(pd.read_csv(folder / "cohort.train", sep=" ", header=None)[0])
    r2 = 1 - np.sum((y - guess)[~seen] ** 2) / np.sum((y[~seen] - y[seen].mean()) ** 2)
    assert re.search(rf"with --mixed .* {r2:.2f} \(", printed.stdout) and (~seen).sum() == 500


@pytest.mark.parametrize("name", ["cohort.bed", "fit", "covariates.csv"])
def test_the_demo_replaces_nothing_unasked(name, cli, tmp_path):
    (tmp_path / name).write_text("mine")
    assert "--overwrite" in cli("demo", "--out", tmp_path, status=1).err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_missed_false_and_misplaced_loci_are_shown():
    columns = np.array([10, 11, 60, 160, 210, 220])
    loci = {"locus": ["v10", "v10", "v60", "v160", "v210", "v220"], "column": columns}
    loci |= {"feature": [f"v{j}" for j in columns], "pip": [0.6, 0.4, 1, 1, 1, 1]}
    table = pd.DataFrame(loci).assign(neg_log10_p=9.0, coef=0.5)
    result = SimpleNamespace(loci=table, coefficients=table)
    causes = pd.DataFrame({"variant": ["v11", "v61", "v100", "v160", "v300"], "effect": 1.0})
    causes["block"] = [0, 1, 2, 3, 6]
    truth = Truth(causes[:3], causes[3:])
    assert tally(result, truth) == (2, 1, 2)
    assert [(row[0], row[2], row[-1]) for row in loci_rows(result, truth)] == [
        ("v11", "v10", "yes, with probability 0.40"),
        ("v61", "v60", "no"),
        ("v100", "missed", ""),
        ("v160 (small)", "v160", "yes, with probability 1.00"),
        ("none", "v210", "no"),
        ("none", "v220", "no"),
    ]


def test_siblings_share_half_and_the_causes_make_the_trait(tmp_path):
    truth = write_sibships(tmp_path, 300, 110, 5, 20, seed=3)
    with open_bed(tmp_path / "cohort.bed") as bed:
        X, family = pd.DataFrame(imputed(bed.read(dtype=float)), columns=bed.sid), bed.fid
    Z = ((X - X.mean()) / X.std()).dropna(axis=1).to_numpy()
    K, population = Z @ Z.T / Z.shape[1], np.array([int(name[1:]) % 3 for name in family])
    sibs, alike = np.equal.outer(family, family), np.equal.outer(population, population)
    assert K[sibs & ~np.eye(len(K), dtype=bool)].mean() == pytest.approx(0.52, abs=0.04)
    assert K[alike & ~sibs].mean() - K[~alike].mean() == pytest.approx(0.06, abs=0.025)  # 2 Fst
    y = read_tsv(tmp_path / "cohort.pheno")["trait"]
    for kind, causes in vars(truth).items():
        part = X[causes["variant"]].to_numpy() @ causes["effect"]
        assert part.var() == pytest.approx(SHARES[kind], rel=0.03)
        assert np.polyfit(part, y, 1)[0] == pytest.approx(1, abs=0.4)
