"""An expression study: windows, each gene's p-value and q-value, and its loci."""

import numpy as np
import pandas as pd
import pytest
from helpers import imputed, linked_genotypes, read_tsv, related_genotypes, write_bed
from scipy import stats

import sisnet
from sisnet.association.window import Smallest, q_values
from sisnet.traits.expression import read_places

N, P, REACH = 160, 1200, 100
IDS = [f"s{i}" for i in range(N)]


def bed_of(values, places, chromosomes="chr1"):
    """As QTLtools has it."""
    names = [f"g{i}" for i in range(len(places))]
    about = {"#Chr": chromosomes, "start": places - 1, "end": places, "pid": names}
    about = pd.DataFrame(about | {"gid": names, "strand": "+"})
    return about.join(pd.DataFrame(values, columns=IDS))


def write(prefix, X):
    """Two chromosomes, with a variant at each base pair from 1."""
    write_bed(prefix, X, chromosome=1 + np.arange(P) // 600)
    lines = (f"{1 + j // 600} v{j} 0 {1 + j % 600} A G\n" for j in range(P))
    prefix.with_suffix(".bim").write_text("".join(lines))
    return prefix


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The first gene has two causes, the second one, and the third one that is out of reach."""
    folder, rng = tmp_path_factory.mktemp("cis"), np.random.default_rng(0)
    X, age = linked_genotypes(0, N, P, rho=0.9), rng.standard_normal(N)
    X[rng.random(X.shape) < 0.01] = np.nan
    Z, y = stats.zscore(imputed(X)), rng.standard_normal((6, N)) + age
    y[:3] += np.array([Z[:, 130] - Z[:, 190], Z[:, 250], 2 * Z[:, 590]])
    table = bed_of(y, np.array([150, 230, 300, 20, 400, 400]), ["chr1"] * 4 + ["chr2", "chrY"])
    table.to_csv(folder / "genes.bed.gz", sep="\t", index=False)
    pd.DataFrame([age], pd.Index(["age"], name="id"), IDS).to_csv(folder / "cov.txt", sep=" ")
    inputs = write(folder / "g", X), folder / "genes.bed.gz", folder / "cov.txt"
    result = sisnet.fit(*inputs, cis=REACH, all_stats=True, out=folder / "out", quiet=True)
    return imputed(X), y, age, table, inputs, result


def test_each_gene_gets_the_causes_in_its_window(study):
    result = study[-1]
    table = read_tsv(study[4][0].parent / "out" / "cis.tsv").set_index("trait")
    assert list(table) == ["n_variants", "lead", "neg_log10_p", "q_value"]
    assert table["n_variants"].tolist() == [201, 201, 201, 120, 201, 0]
    assert (table["q_value"][:2] < 1e-6).all() and (table["q_value"][2:5] > 1e-3).all()
    for trait, causes in ("g0", {130, 190}), ("g1", {250}):
        own = result.loci[result.loci["trait"] == trait]
        assert own["locus"].nunique() == len(causes) and causes <= set(own["column"])
    assert list(result.failures) == ["g5"] and "2 have an effect in cis" in str(result)
    pd.testing.assert_frame_equal(sisnet.load(study[4][0].parent / "out").cis, result.cis)
    with pytest.raises(sisnet.SisnetError, match="no genome-wide scan"):
        sisnet.plots.manhattan(result, trait="g0")


def test_a_gene_s_p_value_is_that_of_permutations(study):
    X, y, age, *_, result = study
    design, rng = np.linalg.qr(np.column_stack([np.ones(N), age]))[0], np.random.default_rng(1)

    def unit(values):
        values = values - design @ (design.T @ values)
        return values / np.linalg.norm(values, axis=0)

    tests = read_tsv(study[4][0].parent / "out" / "statistics.tsv")
    for i, span in (2, slice(199, 400)), (3, slice(0, 120)), (4, slice(899, 1100)):
        Z, r = unit(X[:, span]), unit(y[i])
        nulls = np.abs(Z.T @ unit(rng.permuted(np.tile(r, (8000, 1)), axis=1).T)).max(axis=0)
        p = np.mean(nulls >= np.abs(r @ Z).max())
        assert 10 ** -result.cis["neg_log10_p"][i] == pytest.approx(p, abs=0.05)
        assert result.cis["lead"][i] == f"v{span.start + np.abs(r @ Z).argmax()}"
        own = tests["correlation"][tests["trait"] == f"g{i}"]
        np.testing.assert_allclose(own, r @ Z, atol=1e-5)


def test_a_frame_on_a_cluster_gives_the_same(study, client):
    *_, table, (bed, _, covariates), result = study
    again = sisnet.screen(
        bed, table.drop(columns=["gid", "strand"]), covariates, cis=REACH, quiet=True
    )
    pd.testing.assert_frame_equal(again.cis, result.cis, rtol=1e-4)


@pytest.mark.parametrize("mixed", [False, True])
def test_null_genes_have_uniform_p_values(mixed, tmp_path):
    """Skewed ones; or among relatives, with a polygenic background from the other chromosome."""
    rng, X = np.random.default_rng(2), related_genotypes(2, N, P)
    y = rng.lognormal(size=(100, N))
    if mixed:
        y = rng.normal(size=(100, N)) + 0.08 * rng.normal(size=(100, 600)) @ imputed(X)[:, 600:].T
    table = bed_of(y, rng.integers(1, 600, 100))
    result = sisnet.screen(write(tmp_path / "g", X), table, cis=20, mixed=mixed, quiet=True)
    assert stats.kstest(10 ** -result.cis["neg_log10_p"], "uniform").pvalue > 1e-3
    assert len(str(result).splitlines()) < 24 and ("heritability" in str(result)) == mixed


def test_the_smallest_of_independent_p_values_is_beta():
    found = Smallest.fitted(np.log(np.random.default_rng(0).random((20_000, 50)).min(axis=1)))
    assert found == pytest.approx((1, 50), rel=0.04)
    assert found.log_p(np.log(found.level(0.05))) == pytest.approx(np.log(0.05))
    assert Smallest(1, 50).log_p(-600) == pytest.approx(np.log(50) - 600)


def test_q_values_are_benjamini_and_hochberg_s_times_the_share_of_nulls():
    rng = np.random.default_rng(0)
    p = np.append(rng.random(6000), rng.random(4000) ** 200)
    np.testing.assert_allclose(q_values(p), 0.6 * stats.false_discovery_control(p), rtol=0.06)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(start=t["start"] + 10**6, end=t["end"] + 10**6), {}, "genome build"),
        (lambda t: t.assign(pid="same"), {}, "'same' has two rows"),
        (lambda t: t.assign(end=3), {}, "the end must not come first"),
        (lambda t: t[IDS].T, {}, "expression BED"),
        (lambda t: t, {"family": "poisson"}, "quantitative"),
    ],
)
def test_bad_input_is_explained(study, change, options, message):
    with pytest.raises(sisnet.SisnetError, match=message):
        sisnet.fit(study[4][0], change(study[3]), cis=REACH, quiet=True, **options)


def test_a_position_may_have_an_exponent_but_no_separators(tmp_path):
    (path := tmp_path / "genes.bed").write_text(
        "#chr\tstart\tend\tid\ts0\n1\t1e+05\t100002.0\tg\t1\n"
    )
    assert read_places(path)[1] == {"g": ("1", 100_001, 100_002)}
    for text in path.read_text().replace("1e+05", "100.000"), "":
        path.write_text(text)
        with pytest.raises(sisnet.SisnetError, match=r"without separators|an expression BED"):
            read_places(path)
