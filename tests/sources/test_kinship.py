"""Kinships as other programs write them: in the right order and on the right scale, or refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import imputed, related_genotypes, tool, write_bed

import sisnet
from sisnet.messages import Messages
from sisnet.sources.genome_map import GenomeMap
from sisnet.sources.kinship import checks, open_kinship, places_in

N = 48
X = related_genotypes(3, N, 1500, sibs=4)
Z = (imputed(X) - np.nanmean(X, axis=0)) / imputed(X).std(axis=0)
K, ORDER = Z @ Z.T / 1500, np.random.default_rng(0).permutation(N)
IDS = [f"{i}-a" for i in range(N)]


def cohort(ids=IDS):
    return sisnet.open(pd.DataFrame(X[:, :3], pd.Index(ids, name="IID")), quiet=True)


def read(given, data=None, messages=None):
    messages = messages or Messages(quiet=True)
    matrix = open_kinship(given, messages)
    places = places_in(matrix, data or cohort(), messages)
    return matrix.values[np.ix_(places, places)]


def melted(frame):
    return frame.rename_axis(index="Var1", columns="Var2").stack().rename("value").reset_index()


def triangle(frame):
    return frame.where(np.tri(N) > 0)


LAYOUTS = {
    "both names": lambda f: f.to_csv(),
    "R's write.table": lambda f: f.to_csv(sep=" ", index_label=False),
    "R's mangled header": lambda f: f.rename(columns=lambda c: "X" + c.replace("-", ".")).to_csv(),
    "R's V1, V2": lambda f: f.set_axis([f"V{i + 1}" for i in range(N)], axis=1).to_csv(),
    "GAPIT": lambda f: f.to_csv(header=False),
    "semicolons": lambda f: f.to_csv(header=False, sep=";", decimal=","),
    "header alone": lambda f: f.to_csv(index=False, sep="\t"),
    "header and row numbers": lambda f: f.set_axis(range(1, N + 1)).to_csv(),
    "TASSEL": lambda f: f"##Matrix_Type=Centered_IBS\n{N}\n" + f.to_csv(header=False, sep="\t"),
    "FID and IID": lambda f: f.set_index([["0"] * N, f.index]).to_csv(header=False, sep=" "),
    "blank upper triangle": lambda f: triangle(f).to_csv(),
    "named triangle": lambda f: triangle(f).to_csv(header=False),
    "melt": lambda f: melted(f).to_csv(),
    "GEMMA's pairs": lambda f: melted(triangle(f)).dropna().to_csv(header=False, index=False),
}


@pytest.mark.parametrize(
    "ids", [IDS, [str(1000 + 7 * i) for i in range(N)]], ids=["text", "digits"]
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_labelled_matrix_is_matched_by_id(layout, ids, tmp_path):
    (path := tmp_path / "k.txt").write_text(
        LAYOUTS[layout](pd.DataFrame(K, ids, ids).iloc[ORDER, ORDER])
    )
    np.testing.assert_allclose(read(path, cohort(ids)), K, atol=1e-12)


def test_a_frame_is_matched_by_its_columns_alone():
    np.testing.assert_allclose(
        read(pd.DataFrame(K[ORDER][:, ORDER], columns=np.take(IDS, ORDER))), K
    )


@pytest.mark.parametrize(("name", "listed"), [("k.txt", "k.txt.id"), ("k.npy", "k.id")])
def test_any_matrix_takes_the_id_file_beside_it(name, listed, tmp_path):
    (np.save if name == "k.npy" else np.savetxt)(tmp_path / name, K[ORDER][:, ORDER])
    (tmp_path / listed).write_text("".join(f"{IDS[i]}\n" for i in ORDER))
    np.testing.assert_allclose(read(tmp_path / name), K)


def test_a_matrix_without_ids_in_another_order_is_warned_of(tmp_path, recwarn):
    data = sisnet.open(write_bed(tmp_path / "c", X))
    pd.DataFrame(K, range(1, N + 1), [f"V{i + 1}" for i in range(N)]).to_csv(tmp_path / "k.csv")
    np.testing.assert_allclose(read(tmp_path / "k.csv", data), K)
    assert not [w for w in recwarn if "in another" in str(w.message)]
    with pytest.warns(UserWarning, match="seems to be in another"):
        read(K[ORDER][:, ORDER], data)


def king_robust():
    """Manichaikul et al. (2010), between families, over the variants called in both."""
    one, other = X[:, None], X[None]
    hets = [np.sum((a == 1) & ~np.isnan(b), axis=2) for a, b in ((one, other), (other, one))]
    return 0.5 - np.nansum((one - other) ** 2, axis=2) / (4 * np.minimum(*hets))


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("plink2 --make-king", "k.king"),
        ("plink2 --make-king square0", "k"),
        ("plink2 --make-king bin4 triangle", "k.king.bin"),
        ("plink2 --make-king-table", "k.kin0"),
        ("plink1.9 --distance ibs flat-missing", "k.mibs"),
        ("plink1.9 --distance ibs flat-missing triangle bin", "k.mibs.id"),
    ],
)
def test_king_and_ibs_as_plink_writes_them(command, name, tmp_path):
    write_bed(tmp_path / "c", np.ascontiguousarray(X[ORDER]), iid=np.take(IDS, ORDER))
    tool(*command.split(), "--bfile", tmp_path / "c", "--out", tmp_path / "k")
    ibs = 1 - np.nanmean(np.abs(X[:, None] - X[None]), axis=2) / 2
    expected = king_robust() if "king" in command else ibs
    np.testing.assert_allclose(read(tmp_path / name), expected, atol=1e-5)


def test_kings_two_files_are_read_together_and_its_filter_leaves_the_unrelated(tmp_path):
    phi = pd.DataFrame({"ID1": IDS}).merge(pd.DataFrame({"ID2": IDS}), "cross")
    i, j = np.divmod(phi.index, N)
    phi = phi.assign(FID=i // 4, FID1=i // 4, FID2=j // 4, Kinship=king_robust().ravel(), Error=0)
    within, between = phi[(i < j) & (i // 4 == j // 4)], phi[i // 4 < j // 4]
    between[["FID1", "ID1", "FID2", "ID2", "Kinship"]].to_csv(tmp_path / "k.kin0", index=False)
    with pytest.raises(sisnet.SisnetError, match=r"k\.kin: put that file beside it"):
        read(tmp_path / "k.kin0")
    within[["FID", "ID1", "ID2", "Kinship", "Error"]].to_csv(tmp_path / "k.kin", index=False)
    np.testing.assert_allclose(read(tmp_path / "k.kin0"), king_robust())
    within[6:][["ID1", "ID2", "Kinship"]].to_csv(tmp_path / "close.csv", index=False)
    kept = (i == j) | ((i // 4 == j // 4) & (i >= 4))
    np.testing.assert_allclose(read(tmp_path / "close.csv").ravel(), phi.Kinship * kept)


def test_a_prefix_means_its_genotypes_before_its_king_file(tmp_path):
    write_bed(tmp_path / "c", X)
    (tmp_path / "c.king").write_text("0.1\n")
    assert open_kinship(tmp_path / "c", Messages()).shape == X.shape


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.mdist", "0 1\n1 0\n", "distances"),
        ("k.csv", pd.DataFrame(1 - K, IDS, IDS).to_csv(), "not positive semi-definite"),
        ("k.csv", pd.DataFrame(K, IDS, IDS)[:-3].to_csv(), "45 rows and 48 columns"),
        ("k.txt", pd.DataFrame(K)[:-1].to_csv(header=False, index=False), "cut short"),
        ("k.txt", pd.DataFrame(K).to_csv(header=False, index=False)[:-16], "middle of a line"),
        ("k.txt", "".join(f"s{i} s{i + 1} 0.25\n" for i in range(9)), "no diagonal"),
    ],
    ids=range(6),
)
def test_what_is_no_kinship_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(sisnet.SisnetError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize("decomposed", [N, 0])
def test_a_slightly_indefinite_matrix_is_repaired_and_said_to_be(decomposed, monkeypatch):
    monkeypatch.setattr(checks, "MAX_DECOMPOSED", decomposed)
    low, centre = Z[:, :20] @ Z[:, :20].T / 20, np.eye(N) - 1 / N
    np.testing.assert_array_equal(read(low), low)
    repaired = read(low - 0.03 * np.eye(N), messages=(messages := Messages(quiet=True)))
    assert "down to -0.03. It is repaired" in messages.notes[0]
    assert np.linalg.eigvalsh(centre @ repaired @ centre)[0] > -1e-9
    assert np.linalg.norm(repaired - low, 2) < 0.0301


def test_filters_apply_to_a_kinship_of_other_genotypes(tmp_path):
    rare = np.random.default_rng(1).binomial(1, 0.02, (N, 2000))
    names = (("a", X), ("b", np.hstack([X, rare])))
    plain, with_rare = (write_bed(tmp_path / name, values) for name, values in names)
    y, options = (
        Z @ np.cos(np.arange(1500)) / 30 + np.sin(np.arange(N)),
        {"maf": 0.1, "quiet": True},
    )
    found = [sisnet.screen(plain, y, kinship=k, **options).heritability for k in (plain, with_rare)]
    assert 0 < found[0] < 0.99 and found[1] == pytest.approx(found[0], abs=1e-4)


def test_a_chromosome_is_known_under_plinks_number():
    def genome(*names):
        return GenomeMap(np.arange(len(names) + 1), np.array(names, object))

    coded = genome(*map(str, range(1, 24)))
    assert coded.named_like(genome("X")).spans(np.array(["X"])).tolist() == [[22, 23]]
    assert genome("1", "X").named_like(coded).names.tolist() == ["1", "23"]
