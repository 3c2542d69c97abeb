"""What a fit finds, against known causes and known genes."""

from subprocess import DEVNULL
from unittest.mock import patch

import numpy as np
import pandas as pd
from cohorts import Design, Genotypes, strands, written
from common import CORES, DATA, OUT, call, figure, mean, mice, table

import sisnet
from sisnet.fitting import mixed

TRAITS, SEED = 20, 300
GENES = {
    "rice": {
        "Seed.length": ("GS3", "3", 16.73),
        "Seed.width": ("qSW5", "5", 5.36),
        "Amylose.content": ("Wx", "6", 1.77),
        "Pericarp.color": ("Rc", "7", 6.06),
    },
    "mice": {"Biochem.HDL": ("Apoa2", "1", 171.2), "albino": ("Tyr", "7", 87.4)},
}
SUSIE = """a <- commandArgs(TRUE); X <- matrix(readBin(a[1], "double", 1e8), as.integer(a[3]))
Y <- matrix(readBin(a[2], "double", 1e8), nrow(X))
for (t in seq_len(ncol(Y))) for (set in susieR::susie(X, Y[, t], L = 10)$sets$cs)
  cat(t, set - 1, "\\n")"""


def _no_score(null, joint):
    yield from ()
    return None, ()


def loci_of(*inputs, **options):
    """A fit without its polygenic score, which takes most of a small one's time. The loci do not
    depend on it.
    """
    with patch.object(mixed, "polygenic", _no_score):
        return sisnet.fit(*inputs, quiet=True, **options)


def _sets(right, sizes):
    share = np.mean(right)
    error = np.sqrt(share * (1 - share) / len(right))
    return len(right), f"{share:.1%} ({100 * error:.1f})", f"{np.median(sizes):g}"


@figure
def crosses():
    rows = []
    for markers, morgans in (12, 1.0), (40, 0.75), (150, 1.5):
        rng, values, causes = np.random.default_rng([SEED, markers]), {}, {}
        dosages = strands(rng, (2, 400, 19, markers), morgans).sum(axis=0).reshape(400, -1).T
        cross = written("cross", dosages, np.repeat(np.arange(1, 20), markers))
        for name in (f"t{i}" for i in range(TRAITS)):
            causes[name] = markers * rng.permutation(19)[:10] + rng.integers(markers, size=10)
            genetic = rng.choice([-1, 1], 10) @ dosages[causes[name]]
            values[name] = genetic / genetic.std() + rng.normal(size=400)
        result = loci_of(cross.data, pd.DataFrame(values), mixed=True)
        leads = result.loci.query("locus == feature").groupby("trait")["column"]
        stray = {t: np.sum(~np.isin(own // markers, causes[t] // markers)) for t, own in leads}
        found = [cross.judge(result, t, causes[t]).found for t in values]
        name = f"{markers} markers on {100 * morgans:.0f} cM"
        rows.append([name, mean(found), mean([stray.get(t, 0) for t in values])])
    return table("each chromosome | found, of 10 | on chromosomes with none", rows)


@figure
def panels():
    designs = [
        ("Mice", mice(), Design(30, 0.5, odd=False)),
        ("Mice", mice(), Design(4, 0.15, 1000, 0.4)),
        ("Rice", DATA / "rice" / "rice", Design(3, 0.3, 1000, 0.4)),
        ("Humans", DATA / "humans" / "humans", Design(4, 0.15, 1000, 0.4)),
    ]
    rows = []
    for name, prefix, design in designs:
        traits, causes = (genotypes := Genotypes(prefix)).traits(design, TRAITS, SEED)
        result = loci_of(genotypes.data, traits, mixed=True)
        judged = [genotypes.judge(result, t, causes[t][0])[:3] for t in traits]
        counts = map(mean, np.transpose(judged)) if design.odd else [mean([j[0] for j in judged])]
        about = "{}, {:,} x {:,}".format(name, *genotypes.data.shape)
        effects = f"{design.large}, {design.of_large:.0%}", f"{design.small:,}"
        rows.append([about, *effects, *counts, "", ""][:6])
    return table("genotypes | large effects, and their share | small | found | even | other", rows)


@figure
def credible_sets():
    whole = Genotypes(mice())
    kept = np.flatnonzero(whole.chrom < 3)
    dosages = np.nan_to_num(whole.data.read(0, kept[-1] + 1).values()).astype(int)
    genotypes = written("three", dosages, 1 + whole.chrom[kept])
    traits, causes = genotypes.traits(Design(4, 0.3, odd=False), 2 * TRAITS, SEED)
    rows, members = [], []
    for missing in 0, 0.05:
        data = written("gaps", dosages, 1 + whole.chrom[kept], missing).data
        for name, options in ("The default", {}), ("`--mixed`", {"mixed": True}):
            result = loci_of(data, traits, **options)
            judged = [genotypes.judge(result, t, causes[t][0]) for t in traits]
            right, sizes = (np.concatenate([one[i] for one in judged]) for i in (3, 4))
            rows.append([name, f"{missing:.0%}", *_sets(right, sizes)])
            members.append(result.loci)
    files = [OUT.with_suffix(suffix) for suffix in (".X", ".Y")]
    dosages.astype(float).tofile(files[0])
    traits.to_numpy().T.tofile(files[1])
    printed = call("Rscript", "-e", SUSIE, *files, len(traits), stderr=DEVNULL).splitlines()
    sets = [(f"t{trait}", list(map(int, own))) for trait, *own in map(str.split, printed)]
    right = [np.isin(own, causes[trait][0]).any() for trait, own in sets]
    rows.append(["susieR", "0%", *_sets(right, [len(own) for _, own in sets])])
    loci = pd.concat(members)
    loci["cause"] = [row.column in causes[row.trait][0] for row in loci.itertuples()]
    bins = loci.groupby(pd.cut(loci["pip"], [0, 0.1, 0.3, 0.6, 0.9, 1]), observed=False)
    shares = [
        [name, *(f"{value:.2f}" for value in bins[column].mean())]
        for name, column in (("Its mean", "pip"), ("The share that are causes", "cause"))
    ]
    return {
        "credible_sets": table("fit | calls missing | sets | right | median size", rows),
        "pips": table("PIP | up to 0.1 | to 0.3 | to 0.6 | to 0.9 | to 1", shares),
        "sets_headline": f"{rows[1][3].split()[0]} of {rows[1][2]} sets on mouse genotypes hold "
        f"their cause, and {rows[4][3].split()[0]} of susieR's {rows[4][2]}.",
    }


@figure
def known_genes():
    rows = []
    for name, genes in GENES.items():
        prefix = DATA / name / name
        traits = pd.read_csv(f"{prefix}.pheno", sep="\t", dtype={"IID": str}).set_index("IID")
        covariates = traits[["GENDER"]] if name == "mice" else None
        leads = loci_of(prefix, traits[list(genes)], covariates, mixed=True, maf=0.05).coefficients
        for trait, (gene, chrom, place) in genes.items():
            own = leads[leads["trait"] == trait]
            gap = np.abs(own["pos"][own["chrom"] == chrom] / 1e6 - place).min()
            rows.append([f"{name.title()}, `{trait}`", f"*{gene}*", len(own), f"{gap:.2f}"])
    return table("trait | known gene | loci | nearest lead, Mb", rows)


@figure
def gemma_loco():
    """GEMMA gets the animals that have CD8, so that both standardise the variants alike."""
    prefix, gaps, chromosomes = mice(), [], (1, 3, 17)
    sisnet.screen(prefix, mixed=True, all_stats=True, maf=0.01, out=OUT, quiet=True)
    tests = pd.read_csv(OUT / "statistics.tsv", sep="\t", index_col="feature")
    genotypes = Genotypes(prefix)
    used = ~pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)[5].isna().to_numpy()
    rows = pd.DataFrame(genotypes.data.read(0, len(tests)).values()[:, used], tests.index)
    rows.insert(0, "a", "A")
    rows.insert(1, "b", "G")
    rows.to_csv(OUT / "g.txt", header=False, float_format="%g")
    tests[["pos", "chrom"]].to_csv(OUT / "a.txt", header=False)
    pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)[5].dropna().to_csv(
        OUT / "p.txt", header=False, index=False
    )
    gemma = ["env", f"OPENBLAS_NUM_THREADS={CORES}", "gemma", "-silence", "-outdir", OUT]
    gemma += ["-g", OUT / "g.txt", "-p", OUT / "p.txt", "-a", OUT / "a.txt", "-o", "g"]
    for chrom in chromosomes:
        call(*gemma, "-gk", 2, "-loco", chrom)
        call(*gemma, "-k", OUT / "g.sXX.txt", "-lmm", 1, "-loco", chrom)
        theirs = -np.log10(pd.read_csv(OUT / "g.assoc.txt", sep="\t", index_col="rs")["p_wald"])
        gaps += list(np.abs(tests["neg_log10_p"][theirs.index] / theirs - 1)[theirs > 2])
    return (
        f"at the {len(gaps)} variants past p = 0.01 on chromosomes 1, 3 and 17, -log10 p differs "
        f"from that of GEMMA's `-loco` by at most {max(gaps):.2%}."
    )
