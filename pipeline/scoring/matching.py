"""Find a model's predictors in another data set: by id, else by position, and always by allele."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import SisnetError
from ..records import Input
from ..sources.base import Dataset, labels

Record = dict[str, Any]  # a predictor's column and names
_COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
_CHROMOSOMES = {"23": "X", "24": "Y", "25": "X", "XY": "X", "26": "MT", "M": "MT"}
_UNKNOWN = ("0", ".")


class Match(NamedTuple):
    column: int
    swapped: bool = False  # the data counts the other allele
    other_strand: bool = False
    by_position: bool = False


def _place(chrom: str, pos: int) -> tuple[str, int]:
    name = chrom.upper().removeprefix("CHR")
    return _CHROMOSOMES.get(name, name), pos


def orient(ours: Record, theirs: Record) -> tuple[bool, bool] | None:
    """(swapped, other strand), or None if the alleles differ. A/T and C/G are taken as written."""
    if "effect_allele" not in ours or "effect_allele" not in theirs:
        return False, False
    effect, other, counted, rest = (
        frozenset(record[key].upper().split(","))
        for record in (ours, theirs)
        for key in ("effect_allele", "other_allele")
    )

    def same(left: frozenset[str], right: frozenset[str]) -> bool:
        return left == right or right <= set(_UNKNOWN)  # PLINK writes 0 for an allele it never saw

    for other_strand in (False, True):
        if not (counted | rest) <= set(_UNKNOWN) or (effect, other) == (counted, rest):
            if same(effect, counted) and same(other, rest):
                return False, other_strand
            if same(effect, rest) and same(other, counted):
                return True, other_strand
        effect, other = (
            frozenset(_COMPLEMENT.get(allele, "?") for allele in side) for side in (effect, other)
        )
    return None


def match(
    predictors: Sequence[Record], trained: Input, data: Dataset
) -> tuple[list[Match | None], Counter[str]]:
    """Each predictor's column in `data`, or None, and counts of how they were found."""
    if not (trained.has_names and data.has_names):
        if data.n_features != trained.n_features:
            raise SisnetError(
                f"{data.location} has {data.n_features:,} predictors and the model was fitted on "
                f"{trained.n_features:,}. Without names on both sides, columns match by order, "
                "so the counts must agree."
            )
        return [Match(predictor["column"]) for predictor in predictors], Counter()
    by_id, by_place = _index(predictors, data)
    matches: list[Match | None] = []
    tally: Counter[str] = Counter()
    for predictor in predictors:
        place = _place(predictor["chrom"], predictor["pos"]) if "pos" in predictor else None
        named, placed = by_id.get(predictor["feature"], []), by_place.get(place, [])
        options = [
            (record, Match(record["column"], *how, by_position))
            for by_position, records in ((False, named), (True, placed))
            for record in records
            if (how := orient(predictor, record))
        ]
        found = _best(predictor, options, data, trained)
        matches.append(found)
        if found is None:
            tally["with other alleles" if named or placed else "absent"] += 1
            continue
        tally["with swapped alleles"] += found.swapped
        tally["on the other strand"] += found.other_strand
        tally["by position"] += found.by_position
        if (
            found.swapped
            and _COMPLEMENT.get(predictor["effect_allele"]) == predictor["other_allele"]
        ):
            tally["A/T or C/G and taken as swapped, not as on the other strand"] += 1
    return matches, +tally


def _index(predictors: Sequence[Record], data: Dataset) -> tuple[dict, dict]:
    ids = {predictor["feature"] for predictor in predictors}
    positions = [predictor["pos"] for predictor in predictors if predictor.get("pos", 0) > 0]
    by_id, by_place = defaultdict(list), defaultdict(list)
    for start, batch in data.feature_batches() if predictors else ():
        names = labels(batch)
        hits = np.fromiter(map(ids.__contains__, names), bool, len(names))
        if "pos" in batch:
            hits |= np.isin(batch["pos"], positions)
        for i in np.flatnonzero(hits).tolist():
            record: Record = {key: values[i] for key, values in batch.items()} | {
                "column": start + i
            }
            by_id[names[i]].append(record)
            if record.get("pos", 0) > 0:
                by_place[_place(record["chrom"], int(record["pos"]))].append(record)
    return by_id, by_place


def _best(
    predictor: Record, options: list[tuple[Record, Match]], data: Dataset, trained: Input
) -> Match | None:
    def distance(option: tuple[Record, Match]) -> tuple[bool, ...]:
        record, found = option
        moved = record.get("pos") != predictor.get("pos")
        same_column = data.n_features == trained.n_features and found.column == predictor["column"]
        return found.by_position, found.other_strand, moved, found.swapped, not same_column

    options = sorted(options, key=distance)
    if len(options) > 1 and distance(options[0]) == distance(options[1]):
        raise SisnetError(
            f"{data.location}: several predictors could be {predictor['feature']!r}. Remove the "
            "duplicates, or give them distinct ids."
        )
    return options[0][1] if options else None
