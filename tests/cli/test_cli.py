import errno
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import read_tsv

from sisnet.cli import main
from sisnet.messages import Messages


def test_help_imports_nothing_heavy():
    code = "import sys, sisnet.cli; sisnet.cli.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "sisnet.cli" in loaded and not {"numba", "dask", "sklearn", "numpy"} & set(loaded)


def test_from_plink_to_predictions(cli, cohort, fitted, tmp_path):
    store, inputs = tmp_path / "c.zarr", ("--pheno", f"{cohort}.pheno", "--trait", "trait")
    cli("convert", cohort, store)
    assert "601 samples x 3,000 predictors" in cli("info", store).out
    cli("screen", store, *inputs, "--screen-size", 9, "--out", tmp_path / "s")
    assert list(read_tsv(tmp_path / "s" / "screen.tsv")["feature"]) == list(
        fitted.screen["feature"][:9]
    )
    printed = cli("fit", store, *inputs, "--out", tmp_path / "f")
    assert "matched 601" in printed.err and "\r" not in printed.err and "selected" in printed.out
    table = read_tsv(tmp_path / "f" / "coefficients.tsv")
    assert (
        " ".join(table.columns[:9])
        == "trait feature coef se proxies chrom pos effect_allele other_allele"
    )
    assert {path.name for path in (tmp_path / "f").iterdir()} == {
        "screen.tsv",
        "coefficients.tsv",
        "loci.tsv",
        "model.json",
        "details.npz",
        "report.html",
    }
    assert not cli("predict", tmp_path / "f", cohort, "--out", tmp_path / "p.tsv", "--quiet").err
    np.testing.assert_allclose(read_tsv(tmp_path / "p.tsv")["prediction"], fitted.predict(cohort))
    cli("export", tmp_path / "f", "--out", tmp_path / "w.tsv")
    cli("stability", store, *inputs, "--replicates", 4, "--out", tmp_path / "b")
    assert read_tsv(tmp_path / "b" / "stability.tsv")["frequency"].max() > 0.5
    assert (
        "fits no model"
        in cli("predict", tmp_path / "s", cohort, "--out", tmp_path / "q", status=1).err
    )


def test_results_are_replaced_only_on_request(cli, cohort, tmp_path):
    command = "fit", cohort, "--pheno", f"{cohort}.pheno", "--out", tmp_path, "--no-report"
    (tmp_path / "mine.txt").write_text("keep")
    cli(*command)
    before = (tmp_path / "model.json").read_text()
    assert "--overwrite" in cli(*command, status=1).err
    cli(*command, "--overwrite", "--trait", "absent", status=1)
    assert (tmp_path / "model.json").read_text() == before
    cli(*command, "--overwrite", "--method", "lasso")
    assert (tmp_path / "model.json").read_text() != before and (tmp_path / "mine.txt").exists()


def test_one_bad_trait_does_not_stop_the_others(cli, cohort, tmp_path):
    read_tsv(f"{cohort}.pheno").assign(flat=3).to_csv(tmp_path / "y.csv", index=False)
    printed = cli(
        "fit",
        cohort,
        "--pheno",
        tmp_path / "y.csv",
        "--all-traits",
        "--out",
        tmp_path / "f",
        status=3,
    )
    assert "flat: not fitted" in printed.out and len(read_tsv(tmp_path / "f" / "coefficients.tsv"))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("cut", "cut short"),
        ("ids", "no sample id matches"),
        ("constant", "constant"),
        ("no pheno", "--pheno"),
        ("no input", "no such file"),
        ("memory", "memory"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(cli, cohort, tmp_path, mistake, message):
    for suffix in "bed", "bim", "fam":
        shutil.copy(f"{cohort}.{suffix}", tmp_path)
    bed, table = tmp_path / "c.bed", read_tsv(f"{cohort}.pheno")
    if mistake == "cut":
        bed.write_bytes(bed.read_bytes()[:-5])
    table.assign(
        **{"ids": {"IID": table["IID"] + "x"}, "constant": {"trait": 4}}.get(mistake, {})
    ).to_csv(tmp_path / "y.csv", index=False)
    arguments = [] if mistake == "no pheno" else ["--pheno", tmp_path / "y.csv"]
    arguments += ["--memory-limit", "10MB"] * (mistake == "memory")
    error = cli(
        "fit",
        tmp_path / "z" if mistake == "no input" else bed,
        *arguments,
        "--quiet",
        "--out",
        tmp_path / "a" / "b",
        status=1,
    ).err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "a").exists()


def test_a_full_disk_is_explained_and_the_run_can_be_repeated(cli, cohort, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    command = "fit", cohort, "--pheno", f"{cohort}.pheno", "--out", tmp_path, "--no-report"
    with monkeypatch.context() as patch:
        patch.setattr("sisnet.results.tsv.lines", full)
        assert "No space left on device" in cli(*command, status=1).err
    assert [path.name for path in tmp_path.iterdir()] == [".sisnet-work"]
    assert "skipping 1 trait" in cli(*command).err


def test_a_log_gets_a_line_of_progress_now_and_then(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # the notebooks' tests load it
    clock = [0]
    monkeypatch.setattr("sisnet.messages.time", SimpleNamespace(monotonic=lambda: clock[-1]))
    with Messages().progress("Solving", 4, "fits") as advance:
        for now in 4, 11, 12, 25:
            clock.append(now)
            advance()
    assert capsys.readouterr().err.splitlines() == [
        "Solving: 2 of 4 fits, after 11 s; about 11 s left.",
        "Solving: 4 of 4 fits, after 25 s.",
    ]


def test_a_long_fit_says_how_long_is_left_without_counting_saved_passes(capsys, monkeypatch):
    clock = [0]
    monkeypatch.setattr("sisnet.messages.time", SimpleNamespace(monotonic=lambda: clock[-1]))
    passed = Messages().pace(10)
    for now, made in (0, False), (0, False), (60, True):
        clock.append(now)
        passed(made)
    assert capsys.readouterr().err == "Finished pass 3 of about 10, after 60 s; about 7 min left.\n"


def test_help_starts_with_the_few_options_that_a_newcomer_needs(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    usage, _, first, *_ = capsys.readouterr().out.split("\n\n")
    assert usage == "usage: sisnet fit INPUT --out DIR [options]"
    assert " ".join(re.findall(r"^  --(\w+)", first, re.M)) == "pheno trait covar mixed out"
