"""Match a saved model's predictors, settle what is ambiguous, and say what was done."""

from collections import Counter

import numpy as np

from ..errors import SisnetError, count, some
from ..messages import Messages
from ..records import VARIANT_FIELDS, Run
from ..sources.base import Dataset, Features, labels
from .by_name import described
from .matching import How, Matches, match

_TALLIED = {
    How.OTHER_ALLELES: "with other alleles",
    How.OTHER_CHROMOSOME: "whose id is on another chromosome",
    How.NO_STRAND: "A/T or C/G and left out, since the data mixes both strands",
    How.OTHER_STRAND: "on the other strand",
    How.BY_POSITION: "by position",
    How.MOVED: "by id at another position, as on another genome build",
    How.STRAND_ASSUMED: "A/T or C/G and taken to be on the same strand",
}


def predictor_table(run: Run, columns: np.ndarray) -> Features:
    """As the training data named these columns."""
    rows, fields = np.searchsorted(run.names.column, columns), run.names.fields
    variant = {name: fields[name][rows] for name in VARIANT_FIELDS if name in fields}
    return {"column": columns, "feature": fields["id"][rows], **variant}


def known_chromosomes(run: Run) -> tuple[str, ...]:
    return tuple(set(run.names.fields["chrom"].tolist()) - {""}) if run.input.variants else ()


def locate(
    run: Run, selected: np.ndarray, every: bool, data: Dataset, messages: Messages
) -> tuple[Features, Matches]:
    """The `selected` columns, among others that bear witness to the strand: the runners-up, or
    else `every` column that the run names.
    """
    others = [c for m in run.traits if m.search for c, _ in m.search.strongest_outside]
    witnesses = np.array(others if run.input.variants and len(selected) else [], np.int64)
    ours = predictor_table(run, run.names.column if every else np.union1d(selected, witnesses))
    found = match(ours, run.input, data, known_chromosomes(run))
    used = np.isin(ours["column"], selected)
    _settle_duplicates(run, data, ours, found, used & (found.column >= 0), messages)
    tally = {"absent": (found.column < 0) & (found.how == 0), "with swapped alleles": found.swapped}
    tally |= {text: found.are(how) for how, text in _TALLIED.items()}
    if counts := [f"{n:,} {how}" for how, mask in tally.items() if (n := mask[used].sum())]:
        messages.note(f"Of the model's {count(int(used.sum()), 'predictor')}: {', '.join(counts)}.")
    first = data.features(np.arange(min(data.n_features, 1000)))
    sides = (ours, run.input.format), (first, data.format)
    we, they = (np.any(described(side, kind == ".raw")[1] != ".") for side, kind in sides)
    if used.any() and we != they:
        messages.note(
            f"{data.location if we else 'The training data'} names no alleles, so "
            "they were not checked. The scores are right only if both count the same allele."
        )
    return ours, found


def _settle_duplicates(
    run: Run, data: Dataset, ours: Features, found: Matches, used: np.ndarray, messages: Messages
) -> None:
    """Columns that nothing tells apart are taken in order, if all else is in its old order."""
    names, doubtful = labels(ours), used & found.are(How.AMBIGUOUS)
    known = run.names.fields["feature"]
    if not run.input.variants and run.input.has_names and data.has_names:
        times = Counter(known.tolist())
        doubtful |= used & np.array([times[name] > 1 for name in names], bool)
    if not doubtful.any():
        return
    twins = some(dict.fromkeys(names[doubtful]))
    if (
        data.n_features != run.input.n_features
        or np.any(found.column[doubtful] != ours["column"][doubtful])
        or np.any((labels(data.features(run.names.column)) != known) & (known != ""))
    ):
        raise SisnetError(
            f"{data.location}: several predictors could be {twins}, here or in the training data. "
            "Remove the duplicates, or give them distinct ids."
        )
    messages.note(f"Several predictors are named {twins}. They are taken in the training order.")
