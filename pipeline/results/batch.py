"""Many traits at a glance: a row for each, and what they have in common said once."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..association.window import q_values
from ..errors import count, some
from ..records import Names, Run, TraitResult
from . import layout

FEW = 3  # traits that are each described in full
FDR = 0.05
_LEADING = (
    "trait",
    "significant",
    "loci",
    "strongest_locus",
    "lead",
    "neg_log10_p",
    "q_value",
    "selected",
    "heritability",
    "heritability_se",
    "inflation",
)
_UNSHOWN = ("l1", "l2", "gamma", "intercept", "stopped", "inflation_after")


def cis(run: Run) -> layout.Columns:
    """A trait that could not be fitted has a row too, with no test."""
    tested = [(model, model.cis) for model in run.traits if model.cis]
    heights, blank = np.array([own.neg_log10_p for _, own in tested]), [None] * len(run.failures)
    return {
        "trait": [model.trait for model, _ in tested] + list(run.failures),
        "n_variants": [model.counts.usable for model, _ in tested] + [0] * len(blank),
        "lead": run.names.of([own.column for _, own in tested]) + blank,
        "neg_log10_p": heights.tolist() + blank,
        "q_value": q_values(10**-heights).tolist() + blank,
    }


def _row(model: TraitResult, names: Names) -> layout.Columns:
    row = layout.summary(model, names)
    if model.loci and len(model.loci.lead) and not model.cis:
        row["strongest_locus"] = names.of(model.loci.lead[:1])
        row["neg_log10_p"] = model.loci.neg_log10_p[:1].tolist()
    return row


def overview(run: Run, most: int) -> tuple[list[TraitResult], layout.Columns, list[str]]:
    """The traits shown, a row for each, and which columns say what was found. They are in the
    run's order, unless they are genes or more than `most`: then the strongest come first.
    """
    table = {k: v for k, v in layout.stacked(_row, run).items() if k not in _UNSHOWN}
    if of_genes := bool(run.traits[0].cis):
        table |= cis(replace(run, failures={}))
    order = list(range(len(run.traits)))
    if (of_genes or len(order) > most) and "neg_log10_p" in table:
        order.sort(key=lambda i: -(table["neg_log10_p"][i] or 0))
    first = [name for name in _LEADING if name in table]
    table = {k: [table[k][i] for i in order[:most]] for k in dict.fromkeys([*first, *table])}
    return [run.traits[i] for i in order[:most]], table, first


def headline(run: Run) -> str:
    models = run.traits
    low, high = (f(model.counts.samples for model in models) for f in (min, max))
    text = f"{count(len(models), 'trait')}, of {low:,}{f' to {high:,}' * (low < high)} samples"
    if models[0].cis:
        passing = sum(q <= FDR for q in cis(run)["q_value"] if q is not None)
        text += f": {passing:,} have an effect in cis, at a false discovery rate of {FDR:.0%}"
    if sizes := [len(model.loci.leads) for model in models if model.loci]:
        loci = f"{sum(sizes):,} {'locus' if sum(sizes) == 1 else 'loci'}"
        text += f". {loci}, in {count(np.count_nonzero(sizes), 'trait')}"
    return text + "."


def alike(texts: Iterable[tuple[str, str]]) -> list[str]:
    """Of traits' warnings or failures: the first of each kind, with the others that had one."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for trait, text in texts:
        kind = re.sub(r"'[^']*'|\([^)]*\)|\d[\d,.e+-]*", "", text)
        kinds.setdefault(kind, (text, []))[1].append(trait)
    return [
        f"{first}: {text}" + f" Likewise for {len(rest):,} more: {some(rest)}." * bool(rest)
        for text, (first, *rest) in kinds.values()
    ]


def warnings(models: Iterable[TraitResult]) -> list[str]:
    return alike((model.trait, text) for model in models for text in model.warnings)


def failures(run: Run) -> list[str]:
    return alike((name, f"not fitted: {why}") for name, why in run.failures.items())
