"""A result of `sisnet genes`, as tables and in words."""

from typing import Any

import numpy as np

from ..errors import count, some
from ..records import Names, TraitResult
from ..records.genes import OMNIBUS, TESTS, GeneTests
from .view import detail

NOTE = (
    "Each p-value is the omnibus of the gene's masks and tests, of which the best is named. beta "
    "is that mask's burden effect, for a copy of a rare allele. A significant gene is tested again "
    "given the common loci within 1 Mb."
)


def genes(model: TraitResult, names: Names) -> dict[str, list[Any]]:
    tests = detail(model.genes)
    loci = np.full(len(tests.name), None, object)
    for gene in set(tests.locus_gene.tolist()):
        loci[gene] = ",".join(tests.loci(gene))
    columns = {
        "gene": tests.name[tests.gene],
        "mask": np.array([*tests.masks.tolist(), None], object)[tests.mask],
        "test": np.array(TESTS, object)[tests.test],
        **{name: getattr(tests, name) for name in ("n_variants", "beta", "se", "neg_log10_p")},
        "chrom": tests.chrom[tests.gene],
        "pos": tests.pos[tests.gene],
        "conditional_neg_log10_p": tests.conditional,
        "given": loci[tests.gene],
    }
    return {name: values.tolist() for name, values in columns.items()}


def ranked(tests: GeneTests) -> np.ndarray:
    """The omnibus rows, strongest first."""
    at = np.flatnonzero(tests.test == OMNIBUS)
    return at[np.argsort(-tests.neg_log10_p[at], kind="stable")]


def significant(model: TraitResult) -> tuple[np.ndarray, np.ndarray]:
    """Those omnibus rows, and whether each gene is only the echo of common loci."""
    tests, least = detail(model.genes), detail(model.error_rate).neg_log10_p
    at = (at := ranked(tests))[~np.isnan(tests.conditional[at])]
    return at, tests.conditional[at] < least


def strongest(model: TraitResult) -> dict[str, list[Any]]:
    """A row a gene, for people: those that are significant, or else the first few."""
    tests, found = detail(model.genes), []
    shown = significant(model)[0] if len(significant(model)[0]) else ranked(tests)[:5]
    for at in shown.tolist():
        first = int(np.searchsorted(tests.gene, gene := tests.gene[at]))
        best = first + tests.neg_log10_p[first:at].argmax()
        own = tests.mask[first:at] == tests.mask[best]
        beta = tests.beta[first:at][own][0]
        loci = tests.loci(gene)
        found.append(
            {
                "gene": tests.name[gene],
                "neg_log10_p": tests.neg_log10_p[at],
                "given_loci": tests.conditional[at] if loci else None,
                "best": f"{tests.masks[tests.mask[best]]}, {TESTS[tests.test[best]]}",
                "beta": beta if beta == beta else None,
                "n_variants": tests.n_variants[at],
                "chrom": tests.chrom[gene],
                "pos": tests.pos[gene],
                "loci": ", ".join(loci) or None,
            }
        )
    filled = [k for k in (found or [{}])[0] if any(row[k] is not None for row in found)]
    return {name: [row[name] for row in found] for name in filled or ["gene"]}


def findings(model: TraitResult) -> list[str]:
    tests, rate, (at, echoes) = detail(model.genes), detail(model.error_rate), significant(model)
    lines = [
        f"{model.trait}: {len(at):,} of {count(len(tests.name), 'gene')} "
        f"{'is' if len(at) == 1 else 'are'} significant ({count(model.counts.samples, 'sample')}, "
        f"{model.family}{', mixed model' * bool(model.heritability)}).",
        f"A gene needs p < {10**-rate.neg_log10_p:.2g}, for an error rate of {rate.rate:g}.",
    ]
    if len(names := tests.name[tests.gene[at[echoes]]]):
        lines.append(
            f"Given the common loci nearby, {count(len(names), 'gene')} would not be "
            f"significant, and may be only their echo: {some(names, 10)}."
        )
    elif len(at) and not len(tests.locus):
        lines.append("The input has no common locus near any of them.")
    elif len(at):
        lines.append("All stay significant given the common loci near them.")
    if inflation := model.measures.get("inflation"):
        allowed = " The tests allow for any clear excess over 1." * bool(model.heritability)
        lines.append(
            f"The other genes' variants have a mean chi-square of {inflation:.2f}.{allowed}"
        )
    return lines
