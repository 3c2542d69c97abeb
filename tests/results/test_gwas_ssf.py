"""The export for the GWAS Catalog."""

import gc
import hashlib

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import genotypes, read_tsv, write_bed

import sisnet
from sisnet.results import gwas_ssf, statistics_file

FIRST = "chromosome base_pair_location effect_allele other_allele beta standard_error"
COLUMNS = [*FIRST.split(), "effect_allele_frequency", "p_value", "rsid", "n", "feature"]


def screened(folder, kind="tsv", **properties):
    X = genotypes(0, 3000, 8, 0.01)
    X[:, 7], noise = 1, np.random.default_rng(1).standard_normal((2, 3000))
    y = pd.DataFrame({"=y": np.nan_to_num(X[:, 0]) + 0.3 * noise[0], "ill": 1 * (noise[1] > 1)})
    about = {
        "chromosome": ["chr1", "2", "X", "26", "0", "3", "4", "5"],
        "sid": ["rs1", "2:5", "rs3x", *(f"rs{j}" for j in range(4, 9))],
        "allele_1": ["A", "AT", "C", "T", "A", "D", "c", "A"],
    }
    bed, out = write_bed(folder / "g", X, **about | properties), folder / "run"
    return sisnet.screen(bed, y, stats_format=kind, out=out, quiet=True)


@pytest.mark.parametrize(("kind", "name"), [("tsv", "a.tsv"), ("parquet", "a.tsv.gz")])
def test_the_export_holds_what_the_format_can_and_counts_the_rest(tmp_path, cli, kind, name):
    screened(tmp_path, kind)
    command = "export", tmp_path / "run", "--format", "gwas-ssf", "--out", (out := tmp_path / name)
    warned = cli(*command, "--trait", "=y", "--genome-build", "hg19").err
    for reason in ("without a test", "without a position", "with alleles other"):
        assert f"1 variant {reason}" in warned
    assert "100,000 variants" in warned and "--genome-build" not in warned
    table = pd.read_csv(out, sep="\t", dtype={"p_value": str}, keep_default_na=False)
    assert list(table) == COLUMNS and list(table["chromosome"]) == [1, 2, 23, 25, 4]
    assert list(table["rsid"]) == ["rs1", "#NA", "#NA", "rs4", "rs7"]
    read = read_tsv if kind == "tsv" else pd.read_parquet
    ours = read(tmp_path / "run" / f"statistics.{kind}").iloc[[0, 1, 2, 3, 6]]
    np.testing.assert_allclose(table[["beta", "standard_error", "n"]], ours[["beta", "se", "n"]])
    mantissa, exponent = map(float, table["p_value"][0].split("e"))
    assert exponent < -400 and -np.log10(mantissa) - exponent == pytest.approx(
        ours["neg_log10_p"][0], abs=1e-5
    )
    assert "exists already" in cli(*command, "--trait", "ill", status=1).err
    cli(*command, "--trait", "ill", "--overwrite")
    about = yaml.safe_load((tmp_path / f"{name}-meta.yaml").read_text())
    assert about["data_file_md5sum"] == hashlib.md5(out.read_bytes()).hexdigest()
    [samples] = about["samples"]
    assert samples["case_count"] + samples["control_count"] == samples["sample_size"] == 3000


def test_what_cannot_be_exported_says_why_and_leaves_no_file(tmp_path):
    result, out = screened(tmp_path, allele_1=["D"] * 8), tmp_path / "new" / "a.tsv"
    with pytest.raises(sisnet.SisnetError, match="6 variants with alleles other"):
        result.export(out, "gwas-ssf", trait="ill")
    (tmp_path / "run" / "statistics.tsv").unlink()
    with pytest.raises(sisnet.SisnetError, match="--all-stats"):
        result.export(out, "gwas-ssf", trait="ill")
    assert not list(out.parent.iterdir())


def test_rows_are_written_and_exported_a_batch_at_a_time(tmp_path, monkeypatch):
    (tmp_path / "whole").mkdir()
    screened(tmp_path / "whole")
    monkeypatch.setattr(statistics_file, "BATCH", 2)
    labelled, held, labels, lines = [], [], statistics_file.labels, gwas_ssf.lines

    def counting_labels(features):
        labelled.append(len(ids := labels(features)))
        return ids

    def counting_frames(columns):
        held.append(sum(type(one) is pd.Series for one in gc.get_objects()))
        return lines(columns)

    monkeypatch.setattr(statistics_file, "labels", counting_labels)
    monkeypatch.setattr(gwas_ssf, "lines", counting_frames)
    plain = {"chromosome": ["1"] * 8, "allele_1": ["A"] * 8}
    screened(tmp_path)
    tables = (folder / "run" / "statistics.tsv" for folder in (tmp_path, tmp_path / "whole"))
    assert max(labelled) == 2 and len({path.read_bytes() for path in tables}) == 1
    (tmp_path / "plain").mkdir()
    result = screened(tmp_path / "plain", **plain)
    gc.disable()  # as good as the command's own setting
    try:
        with pytest.warns(UserWarning):
            result.export(tmp_path / "a.tsv", "gwas-ssf", trait="ill")
    finally:
        gc.enable()
    assert len(held) == 5 and held[3] == held[2]
