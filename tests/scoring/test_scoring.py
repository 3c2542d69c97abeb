import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import read_tsv, tool, write_bed

import sisnet
from sisnet.scoring.joins import equal_pairs
from sisnet.sources.chromosomes import common_names

N = 200
IDS = [f"s{i}" for i in range(N)]
G = np.random.default_rng(0).binomial(2, 0.3, (5, N))
Y = [1, -0.9, 0.8, 0.7, 0.6] @ G + 0.1 * np.random.default_rng(1).standard_normal(N)
SITES = ["1 100 rs0 G A", "1 200 rs1 C T", "2 300 rs2 T A", "2 400 rs3 A AT", "X 500 rs4 A C"]


def vcf(path, sites, calls=G, samples=IDS):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += [f"##contig=<ID={name}>" for name in dict.fromkeys(s.split()[0] for s in sites)]
    lines += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *samples])]
    for site, row in zip(sites, calls, strict=True):
        cells = [c if isinstance(c, str) else ("0/0", "0/1", "1/1")[c] for c in row]
        lines.append("\t".join([*site.split(), ".", ".", ".", "GT", *cells]))
    path.write_text("\n".join([*lines, ""]))
    return path


def bed(path, sites, dosages=G):
    chrom, pos, names, ref, alt = zip(*map(str.split, sites), strict=True)
    about = {"chromosome": chrom, "sid": names, "allele_1": alt, "allele_2": ref}
    return write_bed(path, dosages.T.astype(float), bp_position=list(map(int, pos)), **about)


def changed(*rows, **by_row):
    return [by_row.get(f"v{i}", site) for i, site in enumerate(SITES)] + list(rows)


def fit(data, y=Y):
    return sisnet.fit(data, y, quiet=True)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return fit(vcf(tmp_path_factory.mktemp("train") / "train.vcf", SITES))


def score(model, dosages=G, absent=()):
    table = model.coefficients.sort_values("column")
    assert len(table) == len(dosages)
    values = dosages.astype(float)
    values[list(absent)] = G[list(absent)].mean(axis=1, keepdims=True)
    return model.summary["intercept"][0] + table["coef"].to_numpy() @ values


@pytest.mark.parametrize(
    ("sites", "absent", "said"),
    [
        (changed(v4="PAR1 500 . A C", v0="chr01 100 . g a"), [], "2 by position"),
        (changed(v4="23 500 . A C"), [], "1 by position"),
        (changed(v4="7 500 rs4 A C"), [4], "another chromosome"),
        (changed(v0="1 100 rs0 G A,<NON_REF>"), [], ""),
        (changed(v0="1 100 . GT AT"), [], ""),
        (changed(v0="1 100 rs0 G C"), [0], "other alleles"),
        (changed(v3="2 400 rs3 AT A"), [3], "other alleles"),
        (changed(v0="1 100 rs0 C T"), [], "taken to be on the same strand"),
        (changed(v0="1 100 rs0 C T", v1="1 200 rs1 G A"), [2], "mixes both strands"),
        (
            ["1 100 rs0 C T", "1 200 rs1 G A", "2 300 rs2 A T", SITES[3], "X 500 rs4 T G"],
            [],
            "4 on the other strand",
        ),
        ([site.replace("00 ", "77 ") for site in SITES], [], "5 by id at another position"),
        (changed(v0="1 100 rs1 G A", v1="1 200 rs0 C T"), [], "2 by position"),
    ],
)
def test_a_variant_is_its_place_and_alleles(model, tmp_path, capsys, sites, absent, said):
    found = model.predict(vcf(tmp_path / "x.vcf", sites))
    np.testing.assert_allclose(found, score(model, absent=absent))
    assert said in capsys.readouterr().err


def test_a_bim_may_order_an_indel_either_way(model, tmp_path):
    sites = [f"{c} {p} . {alt} {ref}" for c, p, _, ref, alt in map(str.split, SITES)]
    np.testing.assert_allclose(model.predict(bed(tmp_path / "x", sites, 2 - G)), score(model))
    sites[3] = "2 400 rs99 AT A"
    found = model.predict(bed(tmp_path / "x", sites, 2 - G))
    np.testing.assert_allclose(found, score(model, absent=[3]))


def test_on_another_build_a_position_is_no_match(model, tmp_path):
    sites = [*(site.replace("00 ", "77 ") for site in SITES[:4]), "X 500 rs99 A C"]
    found = model.predict(vcf(tmp_path / "x.vcf", sites))
    np.testing.assert_allclose(found, score(model, absent=[4]))


@pytest.mark.parametrize(("bases", "right"), [("GCTAA", True), ("GCGAA", False), ("ATAAC", False)])
def test_an_all_sites_vcf_must_have_the_model_s_reference(model, tmp_path, bases, right):
    sites = [" ".join([*s.split()[:2], ".", b, "."]) for s, b in zip(SITES, bases, strict=True)]
    path = vcf(tmp_path / "x.vcf", sites, 0 * G)
    if right:
        np.testing.assert_allclose(model.predict(path), score(model, 0 * G))
    else:
        with pytest.raises(sisnet.SisnetError, match="another genome build"):
            model.predict(path)


@pytest.mark.parametrize("kind", ["vcf", "pgen", "vcz", "two files", "store"])
def test_only_the_model_s_alt_allele_counts(model, tmp_path, kind):
    calls = [list(row) for row in G]
    calls[1] = [("0/1", "1/2", "2/2")[g] for g in G[1]]
    sites = changed(v1="1 200 rs1 C G,T")
    data = path = vcf(tmp_path / "x.vcf", sites, calls)
    if kind == "pgen":
        tool("plink2", "--vcf", path, "--make-pgen", "--out", data := tmp_path / "y")
    elif kind == "vcz":
        from bio2zarr.vcf import convert

        tool("bcftools", "view", "-Ob", "-o", tmp_path / "x.bcf", path)
        tool("bcftools", "index", tmp_path / "x.bcf")
        convert([tmp_path / "x.bcf"], data := tmp_path / "x.vcz", worker_processes=0)
    elif kind == "two files":
        rest = vcf(tmp_path / "b.vcf", sites[1:], [row[::-1] for row in calls[1:]], IDS[::-1])
        data = [vcf(tmp_path / "a.vcf", sites[:1], calls[:1]), rest]
    elif kind == "store":
        with pytest.warns(UserWarning, match="only the sum of the ALT alleles of 'rs1'"):
            model.predict(sisnet.convert(path, tmp_path / "x.zarr"))
        return
    np.testing.assert_allclose(model.predict(data), score(model))


@pytest.fixture(scope="module")
def multiallelic(tmp_path_factory):
    calls = [list(row) for row in G]
    calls[0] = [("0/0", "0/2", "1/2")[g] for g in G[0]]
    path = tmp_path_factory.mktemp("train") / "train.vcf"
    return fit(vcf(path, changed(v0="1 100 rs0 G A,C"), calls)), path


def test_the_records_of_a_split_site_are_added_up(multiallelic, tmp_path):
    calls = [G[0] // 2, *G[1:], np.minimum(G[0], 1)]
    found = multiallelic[0].predict(vcf(tmp_path / "x.vcf", changed("1 100 rs0 G C"), calls))
    np.testing.assert_allclose(found, score(multiallelic[0]))


@pytest.mark.parametrize(
    ("ours", "theirs", "pair", "same"),
    [
        ("1 X", "1 22 23", "X 23", True),
        ("chrM", "26", "chrM 26", True),
        ("1 19 X", "1 19 20", "X 20", True),
        ("1 19 X", "1 19 23", "X 23", True),
        ("1 19 X", "19 20 22 23", "X 23", True),
        ("1 19 X MT", "19 20 23", "MT 23", True),
        ("1 X", "1 18 19 20 21 22 23 24 26", "X 23", True),
        ("1 X", "1 18 19 23", "X 23", True),
        ("5 X", "5 29 30", "X 30", True),
        ("23 29", "1 X", "23 X", False),
        ("23", "23 29 X", "23 X", False),
        ("X", "23 29 30", "X 23", False),
        ("25", "23", "25 23", True),
        ("25 29", "23 29", "25 23", False),
        ("1 2", "1 X", "2 X", False),
        ("chrIV X", "4 X", "chrIV 4", True),
        ("IX X", "9 10", "X 10", True),
        ("Chr1A", "1a 1B", "Chr1A 1a", True),
        ("NC_000023.11", "chrX", "NC_000023.11 chrX", True),
    ],
)
def test_chromosome_names_of_any_species(ours, theirs, pair, same):
    (left, right), (a, b) = common_names(ours.split(), theirs.split()), pair.split()
    assert (left[a] == right[b]) == same


def test_the_join_finds_every_pair():
    left, right = np.random.default_rng(0).integers(-1, 20, (2, 50))
    expected = np.argwhere((left[:, None] == right) & (left[:, None] >= 0)).tolist()
    assert sorted(np.column_stack(equal_pairs(left, right)).tolist()) == expected


def test_repeated_names_are_taken_in_order_or_refused(capsys):
    frame = pd.DataFrame(G.T, columns=["twin", "b", "c", "d", "twin"])
    result = fit(frame, G[0] + 0.01 * Y[::-1])
    assert np.corrcoef(result.predict(frame), G[0])[0, 1] > 0.99
    assert "'twin'" in capsys.readouterr().err
    for other in frame.iloc[:, ::-1], frame.iloc[:, 1:]:
        with pytest.raises(sisnet.SisnetError, match="could be 'twin'"):
            result.predict(other)


def test_a_table_has_no_alleles_to_check(model, capsys):
    found = model.predict(pd.DataFrame(G.T).add_prefix("rs").iloc[:, ::-1])
    np.testing.assert_allclose(found, score(model))
    assert "names no alleles" in capsys.readouterr().err


def test_an_unused_file_leaves_no_sample_out(model, tmp_path):
    males = vcf(tmp_path / "y.vcf", ["Y 9 rsY G A"], [["1"] * 100], IDS[::2])
    files = [
        vcf(tmp_path / "a.vcf", SITES[:2], G[:2]),
        males,
        bed(tmp_path / "b", SITES[2:], G[2:]),
    ]
    table = model.predict_table(files)
    assert list(table["sample"]) == IDS
    np.testing.assert_allclose(table["prediction"], score(model))
    np.testing.assert_allclose(model.predict(sisnet.open(files)), score(model)[::2])


def test_a_separating_covariate_has_no_average():
    sex = pd.DataFrame({"sex": np.arange(N) % 2})
    with pytest.warns(UserWarning, match="separates"):
        result = sisnet.fit(G.T, sex["sex"] * (Y.mean() < Y), sex, quiet=True)
    with pytest.warns(UserWarning, match="far from true"):
        result.predict(G.T)
    with warnings.catch_warnings(action="error"):
        assert result.predict(G.T, sex).mean() > 0.1


def test_plink2_scores_a_multiallelic_export(multiallelic, tmp_path):
    result, path = multiallelic
    result.export(weights := tmp_path / "w.tsv")
    how = 1, 2, 3, "header", "cols=+scoresums", "--read-freq", f"{weights}.afreq"
    tool("plink2", "--vcf", path, "--score", weights, *how, "--out", tmp_path / "s")
    theirs = read_tsv(tmp_path / "s.sscore")["SCORE1_SUM"] + result.summary["intercept"][0]
    np.testing.assert_allclose(theirs, score(result), atol=1e-4)


@pytest.mark.parametrize("write", [vcf, bed])
def test_export_names_an_id_that_the_cohort_repeats(tmp_path, write):
    result = fit(write(tmp_path / "x", changed("9 1 rs1 C G"), np.vstack([G, 0 * G[0]])))
    with pytest.warns(UserWarning, match="several variants named 'rs1'"):
        result.export(tmp_path / "w.tsv")


def test_pgscatalog_accepts_the_export(tmp_path):
    sites = changed(v0="chr1 100 . G A", v1="0 0 rs1 C T", v4="23 500 rs4 A C")
    result = fit(bed(tmp_path / "x", sites), pd.Series(Y, name="a=b/c"))
    result.export(tmp_path / "pgs.txt", "pgs", genome_build="GRCh38.p14")
    (out := tmp_path / "out").mkdir()
    program = Path(sys.executable).with_name("pgscatalog-format")
    tool(str(program), "-s", tmp_path / "pgs.txt", "-t", "GRCh38", "-o", out)
    [table] = [pd.read_csv(path, sep="\t", dtype={"chr_name": str}) for path in out.glob("*.txt*")]
    assert list(table["chr_name"].fillna("")) == ["1", "", "2", "2", "X"]
    np.testing.assert_allclose(
        table["effect_weight"], result.coefficients.sort_values("column")["coef"]
    )
    with pytest.warns(UserWarning, match="refuse the genome build"):
        result.export(tmp_path / "mouse.txt", "pgs", genome_build="GRCm39")
