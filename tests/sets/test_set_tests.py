"""The tests of genes, against their definitions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import counts, read_tsv, survival_times, write_bed
from scipy import stats

import sisnet
from sisnet.sets.tails import log_cauchy, log_mixture_tails

N, GENES, SIZE = 3000, 40, 12
COLUMNS = ["trait", "gene", "mask", "test", "n_variants", "beta", "se", "neg_log10_p"]


def ruben(q, values, terms=20_000):
    """-log10 P(sum(value chi2_1) > q), as a mixture of chi-squares with positive weights."""
    shares, weights = 1 - values.min() / values, np.zeros(terms)
    sums = (shares[:, None] ** np.arange(1, terms)).sum(axis=0)
    weights[0] = np.sqrt(np.prod(1 - shares))
    for k in range(1, terms):
        weights[k] = sums[:k][::-1] @ weights[:k] / (2 * k)
    return -np.log10(weights @ stats.chi2.sf(q / values.min(), len(values) + 2 * np.arange(terms)))


def cauchy(heights, weights=None):
    total = np.average(1 / np.tan(np.pi * np.minimum(10.0**-heights, 0.999)), weights=weights)
    return -stats.cauchy.logsf(total) / np.log(10)


def write_exome(folder, X, size=SIZE):
    """Genes of `size` variants, 3 Mb apart. Every other variant is `lof`."""
    gene, within = np.divmod(np.arange(X.shape[1]), size)
    write_bed(folder / "g", X, bp_position=3_000_000 * gene + within + 1)
    ids = np.array([f"v{j}" for j in range(X.shape[1])])
    files = {
        "set_list": [f"G{g} 1 1 {','.join(ids[gene == g])}" for g in np.unique(gene)],
        "annotations": [f"{v} G{j // size} {('lof', 'mis')[j % 2]}" for j, v in enumerate(ids)],
        "masks": ["lof lof", "all lof,mis"],
        "genes": [f"chr1 {3_000_000 * g} {3_000_000 * g + size} G{g}" for g in np.unique(gene)],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines))
    return {name: folder / name for name in ("set_list", "annotations", "masks")}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """G0 has effects of both signs, and G1 of one. The file counts the common allele of some."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("exome")
    X = rng.binomial(2, np.exp(rng.uniform(-8, -5.1, GENES * SIZE)), (N, GENES * SIZE)) * 1.0
    X[:, 1] = np.maximum(X[:, 1], X[:, 0] * (np.arange(N) % 2))
    age = rng.standard_normal(N) + X[:, SIZE]
    linear = X[:, :SIZE] @ np.tile([1.05, -1.05], SIZE // 2)
    linear += 0.9 * X[:, SIZE : 2 * SIZE : 2].sum(axis=1)
    y = linear + 0.5 * age + stats.norm.ppf(stats.qmc.LatinHypercube(1, seed=0).random(N))[:, 0]
    time, event = survival_times(0, linear)
    table = {"y": y, "ill": 1 * (y > 1.5), "time": time, "event": 1 * event, "age": age}
    table = pd.DataFrame(table | {"count": counts(0, linear, 0.3)})
    table.index = pd.Index([f"s{i}" for i in range(N)], name="IID")
    stored = np.where(np.arange(X.shape[1]) % 5 == 0, 2 - X, X)
    stored[(rng.random(X.shape) < 0.01) & (X == 0)] = np.nan
    return folder, X, table, write_exome(folder, stored), stored


def run(study, trait="y", data=None, **options):
    folder, _, table, sets, _ = study
    options = {"trait": trait, "quiet": True} | ({} if "genes" in options else sets) | options
    return sisnet.genes(folder / "g" if data is None else data, table, table[["age"]], **options)


def test_the_mixture_tail_is_exact_at_any_depth():
    p = np.array([0.9999, 0.5, 0.3, 1e-4, 1e-20, 1e-200])
    for df in (1, 2, 40):
        logs = log_mixture_tails(3 * stats.chi2.isf(p, df), np.full((len(p), df), 3.0))
        np.testing.assert_allclose(logs, np.log(p), atol=1e-4)
    values = np.array([0.1, 0.2, 0.25, 1.0, 2.0])
    for q in (0.5, 3.5, 20, 175):
        [log] = log_mixture_tails(np.array([q]), values[None])
        assert -log / np.log(10) == pytest.approx(ruben(q, values, 4000), abs=1e-4)
    joined = log_cauchy(np.array([-2000, -1.0, 0, -3]), np.ones(4), np.array([0, 3]))
    np.testing.assert_allclose(joined, [np.log(3) - 2000, -3])


def test_each_test_follows_its_definition(study):
    _, X, table, _, stored = study
    result, design = run(study), sm.add_constant(table[["age"]].to_numpy())
    ours, null = result.genes.set_index(["gene", "mask", "test"]), sm.OLS(table["y"], design).fit()
    assert list(result.genes)[:8] == COLUMNS and "the rare allele is the other" in str(result.notes)
    assert ours.loc[("G0", "all", "skat"), "neg_log10_p"] > 18
    for gene, mask in (0, "all"), (1, "lof"), (7, "all"), (8, "lof"):
        at = np.arange(gene * SIZE, (gene + 1) * SIZE, 1 + (mask == "lof"))
        at = at[X[:, at].any(axis=0)]
        G, own = X[:, at], ours.loc[f"G{gene}"].loc[mask]
        fit = sm.OLS(table["y"].to_numpy(), np.column_stack([design, G.max(axis=1)])).fit()
        expected = len(at), fit.params[2], fit.bse[2], -np.log10(fit.pvalues[2])
        np.testing.assert_allclose(own.loc["burden", COLUMNS[4:]].astype(float), expected, 1e-6)
        ultra, called = G.sum(axis=0) <= 10, np.sum(~np.isnan(stored[:, at]), axis=0)
        G = np.column_stack([G[:, ~ultra], G[:, ultra].max(axis=1)])
        maf = G.sum(axis=0) / (2 * np.append(called[~ultra], N))
        weights = stats.beta.pdf(maf, 1, 25)
        left = (G - design @ np.linalg.lstsq(design, G)[0]) * weights
        q, values = np.sum((null.resid @ left) ** 2) / null.scale, np.linalg.eigvalsh(left.T @ left)
        assert own.loc["skat", "neg_log10_p"] == pytest.approx(ruben(q, values, 2000), abs=1e-4)
        fits = (sm.OLS(table["y"].to_numpy(), np.column_stack([design, g])).fit() for g in G.T)
        heights = -np.log10([fit.pvalues[2] for fit in fits])
        expected = cauchy(heights, weights**2 * maf * (1 - maf))
        assert own.loc["acatv", "neg_log10_p"] == pytest.approx(expected, abs=1e-4)
        *heights, omnibus = result.genes.query(f"gene == 'G{gene}'")["neg_log10_p"]
        assert omnibus == pytest.approx(cauchy(np.array(heights)), abs=1e-4)


@pytest.mark.parametrize(
    ("trait", "options"),
    [("ill", {}), ("time", {"event": "event"}), ("count", {"family": "poisson"})],
)
def test_every_family_finds_the_genes_with_an_effect_that_gives_its_p(study, trait, options):
    (_, X, table, *_), found = study, run(study, trait, **options).genes
    best = found.query("test == 'omnibus'").nlargest(2, "neg_log10_p")
    assert set(best["gene"]) == {"G0", "G1"}
    [row] = found.query("gene == 'G1' and mask == 'lof' and test == 'burden'").itertuples()
    assert -np.log10(2 * stats.norm.sf(row.beta / row.se)) == pytest.approx(row.neg_log10_p)
    expected = 0.9
    if trait == "ill":
        design = sm.add_constant(table[["age"]].assign(g=X[:, SIZE : 2 * SIZE : 2].max(axis=1)))
        expected = sm.Logit(table["ill"], design).fit(disp=0).params["g"]
    assert row.beta == pytest.approx(expected, abs=0.02 if trait == "ill" else 3 * row.se)


def test_any_route_gives_the_same_tests(study, client, cli, tmp_path):
    """A gene file, floats, small chunks on a cluster, and a batch with other missing samples."""
    folder, _, table, _, stored = study
    expected = run(study).genes.query("mask == 'all'").reset_index(drop=True)
    floats = pd.DataFrame(stored, table.index, [f"v{j}" for j in range(stored.shape[1])])
    store = sisnet.convert(folder / "g", tmp_path / "s.zarr", chunk_size=50, quiet=True)
    table.assign(ill=table["ill"].mask(table["age"] > 1)).to_csv(tmp_path / "t.csv")
    tables = "--pheno", tmp_path / "t.csv", "--covar", tmp_path / "t.csv", "--covar-name", "age"
    flags = "--trait", "ill,y", "--genes", folder / "genes", "--out", tmp_path / "o"
    assert "2 of 40 genes are significant" in cli("genes", folder / "g", *tables, *flags).out
    for found in (
        run(study, data=floats).genes,
        run(study, data=store, genes=folder / "genes").genes,
        read_tsv(tmp_path / "o" / "genes.tsv"),
        sisnet.load(tmp_path / "o").genes,
    ):
        found = found.query("mask == 'all' and trait == 'y'")
        np.testing.assert_allclose(found[COLUMNS[4:]], expected[COLUMNS[4:]], rtol=1e-6)
    assert "Strongest genes" in (tmp_path / "o" / "report.html").read_text()


@pytest.mark.parametrize("mixed", [False, True])
def test_a_gene_that_only_echoes_a_common_locus_is_told_from_a_real_one(tmp_path, mixed):
    rng = np.random.default_rng(1)
    X = rng.binomial(1, 0.008, (1500, 100)) * 1.0
    X[:, [9, 19]] = rng.binomial(2, 0.1, (1500, 2))
    X[:, :9] = rng.binomial(1, 0.05 * X[:, [9]], (1500, 9))
    y = X[:, 9] + 0.6 * X[:, 19] + X[:, 10:19].sum(axis=1) + rng.standard_normal(1500)
    options = write_exome(tmp_path, X, 10) | {"quiet": True}
    if mixed:
        options["kinship"] = np.kron(np.eye(300), 0.5 + np.eye(5) / 2)
        y += np.repeat(rng.standard_normal(300), 5) * 0.7
    result = sisnet.genes(tmp_path / "g", y, **options)
    found = result.genes.query("test == 'omnibus'").set_index("gene")
    assert list(found["given"].dropna()) == ["v9", "v19"] and "only their echo: 'G0'." in str(
        result
    )
    held = sisnet.genes(tmp_path / "g", y, condition=["v19"], **options).genes
    expected = held.query("test == 'omnibus'")["neg_log10_p"].iloc[1]
    assert found["conditional_neg_log10_p"]["G1"] == pytest.approx(
        expected, 0.05 if mixed else 1e-4
    )


def test_skewed_traits_and_rare_cases_keep_their_error_rate(study):
    """Normal tails would put 5 to 10 times too many below 0.002."""
    rng, (folder, _, table, sets, _) = np.random.default_rng(2), study
    for values in (np.exp(rng.standard_normal((N, 50))), 1 * (rng.random((N, 50)) < 0.02)):
        traits = pd.DataFrame(values, table.index).add_prefix("t")
        with warnings.catch_warnings(action="ignore"):
            found = sisnet.genes(folder / "g", traits, quiet=True, **sets).genes
        shares = (found["neg_log10_p"] > -np.log10(0.002)).groupby(found["test"]).mean()
        assert shares.max() < 0.005 and 0.02 < np.mean(found["neg_log10_p"] > 1.3) < 0.065


def test_bad_sets_say_what_is_wrong(study, tmp_path):
    for option, text, cause in (
        ("set_list", "G0 1 1 rs1,rs2", "none of its 2 ids.*'rs1'.*'v0'"),
        ("set_list", "G0 v1,v2", "line 1.*a gene, its chromosome"),
        ("set_list", "G0 1 1 v1\nG0 1 1 v2", "two lines"),
        ("masks", "M1 LoF", "'LoF'.*'lof'"),
        ("annotations", "v0 G0 lof\nv0 G0 mis", "both 'lof' and 'mis'"),
    ):
        (tmp_path / "bad").write_text(text)
        with pytest.raises(sisnet.SisnetError, match=cause):
            run(study, **{option: tmp_path / "bad"})
    with pytest.raises(sisnet.SisnetError, match="give both"):
        run(study, masks=None)


def test_regenies_example_runs(reference, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(reference / "sets")
    files = {"set-list": "setlist", "annotations": "annotations", "masks": "masks"}
    flags = [x for k, v in files.items() for x in (f"--{k}", f"example_3chr.{v}")]
    flags += ["--pheno", "phenotype.txt", "--all-traits", "--covar", "covariates.txt"]
    command = "genes", "example_3chr.bed", *flags, "--out", tmp_path / "o", "--overwrite"
    assert "Raise --max-maf" in cli(*command).err
    cli(*command, "--max-maf", 0.1)
    assert read_tsv(tmp_path / "o" / "genes.tsv")["neg_log10_p"].notna().sum() > 10


def test_a_lone_carrier_is_no_rarer_than_its_value(tmp_path):
    X, rng = np.zeros((2000, 2)), np.random.default_rng(3)
    X[0, 0] = X[1:9, 1] = 1
    sets, age = write_exome(tmp_path, X, 1), rng.standard_normal(2000)
    skewed = np.sort(np.exp(rng.standard_normal(2000)))[::-1]
    for y, share in (1 * (np.arange(2000) % 50 == 0), 0.02), (skewed, 1 / 2000):
        with warnings.catch_warnings(action="ignore"):
            found = sisnet.genes(tmp_path / "g", y, age, quiet=True, **sets).genes
        heights = found.query("gene == 'G0'")["neg_log10_p"]
        np.testing.assert_allclose(heights, -np.log10(share), atol=0.4)
