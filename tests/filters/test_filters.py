"""The filters of variants and samples, against plink2."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_model, matrix, read_tsv, related_genotypes, tool, write_bed

import sisnet
from sisnet.filters.subset import Subset
from sisnet.sources.plink import Bed
from sisnet.sources.vcf.reader import Records

N, P = 300, 600
IDS, SAMPLES = np.array([f"v{j}" for j in range(P)]), [f"s{i}" for i in range(N)]
PLACES = {
    "chromosome": np.repeat(["1", "2", "3"], 200),
    "bp_position": 10 * (np.arange(P) % 200 + 1),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("filters")
    X = related_genotypes(0, N, P)
    X[:, 1::2] = rng.binomial(2, rng.choice([0.005, 0.02, 0.99], P // 2), (N, P // 2))
    y = np.nan_to_num(X[:, [250, 410]], nan=1) @ [1.0, -1.0] + rng.standard_normal(N)
    table = pd.DataFrame({"FID": 0, "IID": SAMPLES, "y": np.where(np.arange(N) % 9, y, np.nan)})
    table.to_csv(folder / "y.tsv", sep="\t", index=False, na_rep="NA")
    write_bed(folder / "g", X, **PLACES)
    (folder / "some").write_text(" ".join(IDS[:198:2]) + "\r\n" + "\n".join([*IDS[200:], "absent"]))
    (folder / "few.gz").write_bytes(gzip.compress("\n".join(IDS[::7]).encode()))
    (folder / "gone").write_text("".join(f"0 s{i}\n" for i in range(0, N, 4)))
    (folder / "held").write_text("v250\nv20\n")
    return folder, X


@pytest.fixture
def scan(study, cli, monkeypatch, tmp_path):
    monkeypatch.chdir(study[0])

    def run(*flags, data="g.bed", status=0):
        out = "--all-stats", "--out", tmp_path / "o", "--overwrite"
        printed = cli("screen", data, "--pheno", "y.tsv", *flags, *out, status=status).err
        return printed if status else (read_tsv(tmp_path / "o" / "statistics.tsv"), printed)

    return run


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("--extract some --exclude few.gz", None),
        ("--remove gone --mac 6", None),
        ("--region chr2:205-1,500 --mac 3", "--chr 2 --from-bp 205 --to-bp 1500 --mac 3"),
        ("--region 3 --region 1:1- --extract some", "--chr 1,3 --extract some"),
        ("--condition held --remove gone", "--condition-list held --remove gone"),
    ],
)
def test_the_variants_and_samples_are_those_of_plink2(scan, tmp_path, ours, theirs):
    found, _ = scan(*ours.split())
    model = "--pheno", "y.tsv", "--glm", "allow-no-covars", "hide-covar", "omit-ref"
    tool("plink2", "--bfile", "g", *(theirs or ours).split(), *model, "--out", tmp_path / "p")
    plink = read_tsv(tmp_path / "p.y.glm.linear")
    assert list(found["feature"]) == list(plink["ID"]) and len(plink) > 50
    whole = (found["n"] == found["n"].max()) & plink["BETA"].notna()
    assert list(found["n"]) == list(plink["OBS_CT"])
    np.testing.assert_allclose(found["beta"][whole], plink["BETA"][whole], rtol=1e-4)


@pytest.mark.parametrize("form", ["pgen", "bgen"])
def test_imputation_quality_is_that_of_plink2(study, scan, tmp_path, form):
    rng, X = np.random.default_rng(1), np.nan_to_num(study[1][:, :120:2], nan=1)
    dosages = X.mean(axis=0) + (X - X.mean(axis=0)) * rng.uniform(0.5, 1, 60)
    head = "##fileformat=VCFv4.2", '##FORMAT=<ID=DS,Number=1,Type=Float,Description="">'
    names = ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT", *SAMPLES]
    rows = [
        [f"1 {j + 1} v{j} G A . . . DS", *(f"{x:.3f}" for x in column)]
        for j, column in enumerate(dosages.T)
    ]
    lines = (" ".join(row).replace(" ", "\t") for row in (names, *rows))
    (tmp_path / "d.vcf").write_text("\n".join([*head, *lines, ""]))
    source, out = ("--vcf", tmp_path / "d.vcf", "dosage=DS"), ("--out", tmp_path / "d")
    tool("plink2", *source, "--make-pgen", "--export", "bgen-1.2", "ref-first", *out)
    tool("plink2", *source, "--remove", "gone", "--mach-r2-filter", 0.6, "--write-snplist", *out)
    found, _ = scan("--min-info", 0.6, "--remove", "gone", data=tmp_path / f"d.{form}")
    assert list(found["feature"]) == (tmp_path / "d.snplist").read_text().split()
    assert 10 < len(found) < 50


def test_only_a_region_is_read(study, scan, monkeypatch, tmp_path):
    read, seek = [], Bed.read_columns
    monkeypatch.setattr(Bed, "read_block", None)
    monkeypatch.setattr(Bed, "read_columns", lambda self, at: read.extend(at) or seek(self, at))
    expected, _ = scan("--region", "2:101-400")
    assert set(read) == set(range(210, 240))
    tool(
        "plink2", "--bfile", "g", "--export", "vcf", "bgz", "id-paste=iid", "--out", tmp_path / "v"
    )
    parsed, parse = [], Records._of
    monkeypatch.setattr(Records, "_of", lambda *given: parsed.append(1) or parse(*given))
    for _ in ("in turn", "by the index"):
        parsed.clear()
        regions = "--region", "chr2:101-300", "--region", "2:250-400", "--region", "X"
        found, printed = scan(*regions, data=tmp_path / "v.vcf.gz")
        pd.testing.assert_frame_equal(found, expected)
        assert len(parsed) == 31 and "X holds no variant" in printed
        tool("bcftools", "index", "-f", tmp_path / "v.vcf.gz")


def test_a_list_that_matches_little_shows_both_sides(scan, tmp_path):
    (wrong := tmp_path / "wrong").write_text("rs1\nrs2\nrs3\n")
    (little := tmp_path / "little").write_text("v1\nv2\nrs1\nrs2\nrs3\n")
    (empty := tmp_path / "empty").write_text("")
    for option in ("--extract", "--condition"):
        printed = scan(option, wrong, status=1)
        assert "none of its 3 ids" in printed and "'rs1'" in printed and "'v0'" in printed
    for option, ours in ("--exclude", "'v0'"), ("--remove", "'s0'"):
        found, printed = scan(option, wrong)
        assert "none of its 3 ids" in printed and ours in printed and len(found) == P
        assert "the list is empty" in scan(option, empty)[1]
    assert "only 2 of its 5 ids. The list has 'rs1'" in scan("--extract", little)[1]
    assert "the chromosomes '1', '2', '3'" in scan("--region", "7", status=1)
    assert "positions from 10 to 2,000" in scan("--region", "1:5000-6000", status=1)
    assert "ends before it starts" in scan("--region", "1:9-2", status=1)
    assert "leave none" in scan("--mac", 1000, status=1)


def test_a_filtered_fit_is_the_fit_of_a_filtered_file(study, tmp_path, client):
    (folder, X), kept = study, np.arange(P) % 3 != 0
    places = {name: values[kept] for name, values in PLACES.items()}
    options = {"y": folder / "y.tsv", "mixed": True, "quiet": True}
    theirs = sisnet.fit(write_bed(tmp_path / "k", X[:, kept], sid=IDS[kept], **places), **options)
    sisnet.fit(folder / "g", exclude=IDS[~kept], out=tmp_path / "o", **options)
    ours = sisnet.load(tmp_path / "o")
    assert ours.heritability == pytest.approx(theirs.heritability)
    for table in (ours.coefficients, ours.loci, ours.screen):
        assert len(table) and list(IDS[table["column"]]) == list(table["feature"])
    predictions = (one.predict(folder / "g", quiet=True) for one in (ours, theirs))
    np.testing.assert_allclose(*predictions, atol=1e-4)


def test_a_region_leaves_the_kinship_whole(scan):
    whole, part = scan("--mixed")[0], scan("--mixed", "--region", "2:1-900")[0]
    np.testing.assert_allclose(part["t"], whole["t"][200:290], rtol=0.01, atol=0.01)


def test_a_prediction_takes_the_conditioned_variants_from_the_genotypes(study, tmp_path):
    folder, X = study
    held = sisnet.fit(folder / "g", folder / "y.tsv", condition=["v250"], region=3, quiet=True)
    table = pd.DataFrame({"v250": X[:, 250]}, pd.Index(SAMPLES, name="IID"))
    plain = sisnet.fit(folder / "g", folder / "y.tsv", table, region="3", quiet=True)
    assert_same_model(held, plain)
    swapped = write_bed(tmp_path / "s", 2 - X, allele_1=["G"] * P, allele_2=["A"] * P, **PLACES)
    expected = plain.predict(folder / "g", table, quiet=True)
    np.testing.assert_allclose(held.predict(swapped, quiet=True), expected, atol=1e-5)


def test_an_array_without_names_keeps_its_columns(study):
    X, y = study[1], np.nan_to_num(study[1][:, 410]) + np.arange(N) % 2
    result = sisnet.fit(X, y, mac=30, quiet=True)
    assert list(result.coefficients["column"]) == [410] and result.predict(X).shape == (N,)
    assert not any(result.screen["column"] % 2)


def test_a_subset_reads_any_span_across_chunks(study, tmp_path):
    data = sisnet.convert(study[0] / "g", tmp_path / "s.zarr", chunk_size=64, quiet=True)
    kept = (np.random.default_rng(0).random(P) < 0.6) & (np.arange(P) // 128 != 1)
    subset = Subset(data, np.flatnonzero(kept))
    np.testing.assert_array_equal(matrix(subset), study[1][:, kept])
    assert np.all(np.diff(edges := subset.boundaries()) > 0) and edges[-1] == kept.sum()
    assert list(subset.feature_table()["feature"]) == list(IDS[kept])
