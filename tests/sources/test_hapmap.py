"""HapMap text, in the forms that TASSEL, GAPIT, R and the HapMap project give it."""

import gzip

import numpy as np
import pytest
from helpers import matrix

import sisnet
from sisnet.sources.vcf.multiallelic import alt_shares

NAN = np.nan
HEADER = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
FILLER = "+ NA NA NA NA NA NA"
IUPAC = {"AG": "R", "CT": "Y", "CG": "S", "AT": "W", "GT": "K", "AC": "M"}
TEXT = f"{HEADER} a b c d\nv1 A/G 1 5 {FILLER} AA GA GG NN\nv2 T/C 2 9 {FILLER} CC TT NN CT\n"


def opened(tmp_path, text, name="x.hmp.txt"):
    (tmp_path / name).write_text(text.replace(" ", "\t"))
    return sisnet.open(tmp_path / name, quiet=True)


@pytest.mark.parametrize(
    ("listed", "calls", "dosages", "alleles", "note"),
    [
        ("A/G", "A R G N", [0, 1, 2, NAN], "G A", ""),
        ("c/t", "cc tc T/T C|T", [0, 1, 2, 1], "T C", ""),
        ("A/G", "AN NA ?? XX", [NAN] * 4, "G A", ""),
        ("+/-", "+ 0 - N", [0, 1, 2, NAN], "- +", ""),
        ("-/+", "++ +- -- NN", [2, 1, 0, NAN], "+ -", ""),
        ("A/-", "A 0 - A-", [0, 1, 2, 1], "- A", ""),
        ("I/D", "II DI D NN", [0, 1, 2, NAN], "D I", ""),
        ("A/AT", "A/A A/AT ATAT AAT", [0, 1, 2, 1], "AT A", ""),
        ("A/AA", "A AA A/AA N", [0, 2, 1, NAN], "AA A", ""),
        ("A/C/T", "A M Y T", [0, 1, 2, 2], "C,T A", ""),
        ("A/C/T", "C Y T N", [0, 1, 2, NAN], "T C", ""),
        ("A", "A A N A", [0, 0, NAN, 0], ". A", ""),
        ("NA", "N N N N", [NAN] * 4, ". .", ""),
        ("A/G", "AA -- 00 H", [0, NAN, NAN, NAN], "G A", "none of their alleles"),
        ("NA", "TT CT CC --", [2, 1, 0, NAN], "T C", "taken from the calls"),
        ("A/G", "TT CT CC NN", [2, 1, 0, NAN], "T C", "taken from the calls"),
        ("T", "T W A N", [0, 1, 2, NAN], "A T", "taken from the calls"),
    ],
)
def test_calls(tmp_path, listed, calls, dosages, alleles, note):
    data = opened(tmp_path, f"{HEADER} a b c d\nv {listed} 1 5 {FILLER} {calls}\n")
    np.testing.assert_array_equal(matrix(data)[:, 0], dosages)
    assert data.feature_table().loc[0].tolist() == ["v", "1", 5, *alleles.split()]
    assert note in data.notes[1] if note else len(data.notes) == 1


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "##SAMPLE=<ID=a>\n" * 9 + TEXT,
        TEXT.replace("#", "").replace("panelLSID", "panel"),
        TEXT.replace(" ", ",").replace("#", "."),
        TEXT.replace("\nv", "\n7 v"),
        "," + TEXT.replace("\nv", "\n7 v").replace(" ", ","),
        TEXT.replace(f" {FILLER}", "").replace(HEADER, "rs# alleles chrom pos"),
        TEXT.replace("G 1 5", "G 1.0 5e+00"),
        (TEXT + "Total  3 14" + " " * 11 + "\n").replace(" ", ";"),
        TEXT.replace("v2", f"{HEADER} a b c d\nv2"),
    ],
)
def test_layouts(tmp_path, text):
    (tmp_path / "spaces").write_text(text)
    (tmp_path / "x.hmp.txt.gz").write_bytes(gzip.compress(text.replace(" ", "\t").encode()))
    (tmp_path / "windows").write_text(text.replace(" ", "\t"), "utf-16", newline="\r\n")
    for name in "spaces", "x.hmp.txt.gz", "windows":
        data = sisnet.open(tmp_path / name, quiet=True)
        np.testing.assert_array_equal(matrix(data).T, [[0, 1, 2, NAN], [2, 0, NAN, 1]])
        assert data.sample_ids == list("abcd") and data.feature_table().values[:, 1:3].tolist() == [
            ["1", 5],
            ["2", 9],
        ]


def test_unplaced_variants_and_the_other_strand_are_noted(tmp_path):
    data = opened(tmp_path, TEXT.replace("2 9 +", "NA NA -"))
    assert data.feature_table().loc[1].tolist() == ["v2", "0", 0, "C", "T"]
    assert "1 variant with no position" in data.notes[1] and "on strand -" in data.notes[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("TT", "2"), "line 3: sample 'b' has '2'"),
        (TEXT.replace("TT", "TTCC"), "ploidy above 2"),
        (TEXT[:-4], "line 3: 14 fields"),
        (TEXT.replace(" 9 ", " 9.5 "), "line 3: the position of 'v2' is '9.5'"),
        (TEXT.replace("G 1 5", "G #REF! 5"), "line 2: '#REF!' is no chromosome"),
        (f"{TEXT}{HEADER} b a c d\n", "line 4: a second header"),
        (TEXT.partition("\n")[2], "needs a header"),
        (TEXT.partition("\n")[0], "holds no predictors"),
        (HEADER, "has no samples"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(sisnet.SisnetError, match=message):
        opened(tmp_path, text)


def test_one_of_three_alleles_can_be_scored(tmp_path):
    data = opened(tmp_path, f"{TEXT}v3 A/C/T 2 12 {FILLER} AC CT TT AT\n")
    assert list(alt_shares(data, [2], [[2]])[0]) == [0, 0.5, 1, 1]


@pytest.mark.parametrize("letters", [1, 2])
def test_a_copy_of_a_cohort_gives_its_model_and_its_scores(cohort, fitted, tmp_path, letters):
    """TASSEL lists the commoner allele first, so some variants are turned."""
    bed = sisnet.open(cohort)
    lines = [f"{HEADER} {' '.join(bed.sample_ids)}"]
    for (name, chrom, pos, a, b), x in zip(bed.feature_table().values, matrix(bed).T, strict=True):
        calls = [b, IUPAC["".join(sorted(a + b))], a, "N"]
        calls = np.array(calls if letters == 1 else [b + b, a + b, a + a, "NN"])
        listed = f"{a}/{b}" if pos % 300 == 1 else f"{b}/{a}"
        cells = " ".join(calls[np.nan_to_num(x, nan=3).astype(int)].tolist())
        lines.append(f"{name} {listed} {chrom} {pos} {FILLER} {cells}")
    data = opened(tmp_path, "\n".join(lines) + "\n")
    result = sisnet.fit(data, f"{cohort}.pheno", quiet=True)
    assert list(result.coefficients["feature"]) == list(fitted.coefficients["feature"])
    expected = fitted.predict(bed, quiet=True)
    for model, other in (result, bed), (fitted, data):
        found = model.predict(other, quiet=True)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_three_alleles_in_another_order_score_alike(tmp_path):
    pairs = np.random.default_rng(0).choice([*"AGT"], (60, 2), p=[0.45, 0.35, 0.2])
    head, calls = " ".join(f"s{i}" for i in range(60)), " ".join(map("".join, pairs))
    first, *others = (
        opened(tmp_path, f"{HEADER} {head}\nv {order} 1 5 {FILLER} {calls}\n", f"{i}.hmp.txt")
        for i, order in enumerate(["A/G/T", "G/A/T", "T/G/A"])
    )
    result = sisnet.fit(first, (pairs != "A").sum(axis=1) + np.cos(np.arange(60)) / 9, quiet=True)
    for other in others:
        np.testing.assert_allclose(result.predict(other), result.predict(first), atol=1e-6)
