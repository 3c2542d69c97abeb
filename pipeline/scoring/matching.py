"""Find a model's predictors in another data set, an array at a time.

Every record that shares an id or a place with a predictor makes a pair with it. Pairs are struck
out by chromosome, strand, alleles and genome build, and each predictor takes its best survivor.
docs/formats.md states the rules.
"""

from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np

from ..errors import SisnetError, count
from ..records import Input
from ..sources.base import Dataset, Features, join_features, labels
from ..sources.chromosomes import common_names
from .alleles import Fit, orient
from .by_name import described, has_alleles, swap
from .joins import equal_pairs, look_up, marked, numbered

_ALLELES = ("effect_allele", "other_allele")
_ONE_STRAND = 0.9  # the share of the variants that must agree for a cohort to be on one strand


class How(IntFlag):
    """What happened to a predictor."""

    OTHER_ALLELES = 1  # not found, though something has its id or its place
    OTHER_CHROMOSOME = 2  # not found, though something elsewhere has its id
    NO_STRAND = 4  # not found: A/T or C/G, among variants of both strands
    OTHER_STRAND = 8
    BY_POSITION = 16
    MOVED = 32  # found by id, at another position
    STRAND_ASSUMED = 64  # A/T or C/G, taken as written though that is in doubt
    SURPLUS = 128  # its column also counts other ALT alleles
    AMBIGUOUS = 256  # several columns fit equally well; `column` is its own, if that is one


@dataclass(frozen=True)
class Matches:
    """Parallel arrays, a predictor each."""

    column: np.ndarray  # in the data, or -1
    swapped: np.ndarray  # the data counts the other allele, so the predictor is 2 less it
    how: np.ndarray  # `How` flags
    # Rare: (predictor, column, swapped) to add to a multi-allelic site that the data has split.
    more: list[tuple[int, int, bool]] = field(default_factory=list)

    @classmethod
    def at(cls, columns: np.ndarray) -> "Matches":
        return cls(columns, np.zeros(len(columns), bool), np.zeros(len(columns), np.int64))

    def are(self, how: How) -> np.ndarray:
        return _has(self.how, how)


def _has(flags: np.ndarray, flag: int) -> np.ndarray:
    return (flags & int(flag)) > 0


def match(
    ours: Features, trained: Input, data: Dataset, chromosomes: tuple[str, ...] = ()
) -> Matches:
    """`ours` is as `Dataset.features` gave it in training, with each predictor's `column`.

    `chromosomes` are any others known to have been in the training data: they tell the species.
    """
    if not (trained.has_names and data.has_names):
        if data.n_features != trained.n_features:
            raise SisnetError(
                f"{data.location} has {data.n_features:,} predictors and the model was fitted on "
                f"{trained.n_features:,}. Without names on both sides, columns match by order, "
                "so the counts must agree."
            )
        return Matches.at(ours["column"])
    if not len(ours["column"]):
        return Matches.at(ours["column"])
    ids, *alleles = described(ours, trained.format == ".raw")
    theirs, their_chromosomes = _candidates(ours, ids, data)
    if all(np.array_equal(values, theirs.get(name, ())) for name, values in ours.items()):
        return Matches.at(ours["column"])
    if not (has_alleles(ours) and (has_alleles(theirs) or names_alleles(data))):
        return _by_name(ours, (ids, *alleles), theirs, described(theirs, data.format == ".raw"))
    names = common_names({*chromosomes, *ours["chrom"].tolist()}, their_chromosomes)
    return _VariantPairs(ours, theirs, names).resolve(trained.format, data)


def names_alleles(data: Dataset) -> bool:
    return has_alleles(data.features(np.arange(min(data.n_features, 1000))))


def _by_name(ours: Features, our: tuple, theirs: Features, their: tuple) -> Matches:
    """By the whole name, and failing that by the id in it. `our` and `their` are `described`."""
    i, j = equal_pairs(*_id_keys(labels(ours), labels(theirs)))
    k, m = equal_pairs(*_id_keys(our[0], their[0]))
    new = ~marked(i, len(our[0]))[k]
    pairs = _Pairs(ours, theirs, np.append(i, k[new]), np.append(j, m[new]))
    alleles = [side[rows] for one, rows in ((our, pairs.i), (their, pairs.j)) for side in one[1:]]
    turns = np.fromiter(map(swap, *alleles), np.int64, len(pairs.i))
    pairs.alive, pairs.swapped = turns >= 0, turns > 0
    found = pairs.best([pairs.swapped])
    found.how[pairs.of_predictor(turns < 0) & (found.column < 0)] = How.OTHER_ALLELES
    return found


def _candidates(ours: Features, bare_ids: np.ndarray, data: Dataset) -> tuple[Features, set[str]]:
    """The data's records that may match, with their `column`, and all its chromosomes.

    Memory follows the model's size, not the data's.
    """
    sift = data.n_features > 2 * len(ours["column"])
    ids = numbered([*labels(ours).tolist(), *bare_ids.tolist()] if sift else ())
    kept: list[Features] = []
    chromosomes: set[str] = set()
    for start, batch in data.feature_batches():
        batch = batch | {"column": start + np.arange(len(batch["feature"]))}
        chromosomes.update(batch["chrom"].tolist() if "chrom" in batch else ())
        if sift:
            placed = "pos" in ours and "pos" in batch
            hits = look_up(ids, batch["feature"] if placed else labels(batch)) >= 0
            if "pos" not in batch:
                hits |= look_up(ids, described(batch, data.format == ".raw")[0]) >= 0
            hits |= placed and np.isin(batch["pos"], ours["pos"])
            batch = {name: values[hits] for name, values in batch.items()}
        kept.append(batch)
    return join_features(kept), chromosomes


def _id_keys(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal for equal ids, and negative for none."""
    numbers = dict(zip(ours.tolist(), range(len(ours)), strict=True))
    distinct = len(numbers) == len(ours) and "." not in numbers
    numbers.pop(".", None)
    return np.arange(len(ours)) if distinct else look_up(numbers, ours), look_up(numbers, theirs)


class _Pairs:
    """Row `i` of our table with row `j` of theirs, and what is known of each such pair."""

    def __init__(self, ours: Features, theirs: Features, i: np.ndarray, j: np.ndarray) -> None:
        self.ours, self.theirs, self.i, self.j, self.n = ours, theirs, i, j, len(ours["column"])
        self.alive, self.swapped = np.ones(len(i), bool), np.zeros(len(i), bool)
        self.how = np.zeros(len(i), np.int64)

    def of_predictor(self, pairs: np.ndarray) -> np.ndarray:
        """For each predictor, whether it has one of these pairs."""
        return marked(self.i[pairs], self.n)

    def best(self, faults: list[np.ndarray]) -> Matches:
        """Each predictor's living pair with the least of `faults`, the gravest of them first."""
        rank = np.zeros(len(self.i), np.int64)
        for fault in faults:
            rank = 2 * rank + fault
        column = self.theirs["column"][self.j]
        elsewhere = column != self.ours["column"][self.i]
        order = np.flatnonzero(self.alive)
        order = order[np.lexsort((elsewhere[order], rank[order], self.i[order]))]
        first = np.diff(self.i[order], prepend=-1) > 0
        tied = first & np.append(~first[1:] & (np.diff(rank[order]) == 0), False)[: len(first)]
        found, chosen = Matches.at(np.full(self.n, -1)), order[first]
        rows = self.i[chosen]
        found.column[rows], found.swapped[rows] = column[chosen], self.swapped[chosen]
        found.how[rows] = self.how[chosen] | tied[first] * int(How.AMBIGUOUS)
        return found


class _VariantPairs(_Pairs):
    def __init__(self, ours: Features, theirs: Features, names: list[dict[str, str]]) -> None:
        shared = numbered(["", *names[0].values(), *names[1].values()])  # 0 is unplaced
        chroms = [
            look_up({name: shared[common] for name, common in side.items()}, table["chrom"])
            for side, table in zip(names, (ours, theirs), strict=True)
        ]
        places = [
            np.where((chrom > 0) & (table["pos"] > 0), (chrom << 40) + table["pos"], -1)
            for chrom, table in zip(chroms, (ours, theirs), strict=True)
        ]
        ids = _id_keys(ours["feature"], theirs["feature"])
        (i, j), (k, m) = equal_pairs(*ids), equal_pairs(*places)
        new = (ids[0][k] != ids[1][m]) | (ids[0][k] < 0)
        self.named = np.arange(len(i) + new.sum()) < len(i)
        super().__init__(ours, theirs, np.append(i, k[new]), np.append(j, m[new]))
        (a, b), (here, there) = ((left[self.i], right[self.j]) for left, right in (chroms, places))
        self.on_chromosome = (a == b) | (a == 0) | (b == 0)
        self.placed = (here == there) & (here >= 0)
        self.moved = (here != there) & (here >= 0) & (there >= 0)
        self.alive = self.on_chromosome.copy()

    def resolve(self, trained_format: str, data: Dataset) -> Matches:
        written, turned = self._fits()
        undecided = self._choose_strand(written, turned)
        formats = trained_format, data.format
        by_reference = all(name.startswith("VCF") for name in formats)
        self._check_indels(by_reference, any("PLINK 1" in name for name in formats))
        other_ref = by_reference & self.swapped & _has(self.fit, Fit.ONE_SEEN)
        self._check_build(_has(written, Fit.FOREIGN) | other_ref, data.location)
        other_strand, fit = _has(self.how, How.OTHER_STRAND), self.fit
        self.how |= ~self.named * int(How.BY_POSITION) | self.moved * int(How.MOVED)
        # Where the model counts REF alone, all the ALT alleles together are just what it needs.
        apart = _has(fit, Fit.SURPLUS) & (~self.swapped | _has(fit, Fit.PART))
        self.how |= apart * int(How.SURPLUS)
        inexact = (_has(fit, flag) for flag in (Fit.ONE_SEEN, Fit.PART, Fit.SURPLUS))
        off_strand = other_strand != self.cohort_turned
        found = self.best([self.moved, *inexact, ~self.named, off_strand, self.swapped])
        self._add_split_sites(found)
        for pairs, how in (
            (undecided, How.NO_STRAND),
            (self.on_chromosome & self.placed, How.OTHER_ALLELES),
            (self.on_chromosome & ~_has(fit, Fit.FITS), How.OTHER_ALLELES),
            (~self.on_chromosome, How.OTHER_CHROMOSOME),
        ):
            found.how[self.of_predictor(pairs) & (found.column < 0) & (found.how == 0)] = how
        return found

    def _fits(self) -> np.ndarray:
        """`orient` of every pair, called once for each distinct four alleles."""
        sides = (self.ours, self.i), (self.theirs, self.j)
        fields = [(table[name], rows) for table, rows in sides for name in _ALLELES]
        key = np.zeros(len(self.i), np.int64)
        for values, rows in fields:
            numbers = numbered(values.tolist())
            if key.max(initial=0) >= 1 << 31:
                key = np.unique(key, return_inverse=True)[1]
            key = key * len(numbers) + look_up(numbers, values)[rows]
        _, examples, inverse = np.unique(key, return_index=True, return_inverse=True)
        fits = map(orient, *(values[rows[examples]] for values, rows in fields))
        return np.array(list(fits), np.int64).reshape(-1, 2)[inverse].T

    def _choose_strand(self, written: np.ndarray, turned: np.ndarray) -> np.ndarray:
        """Variants that fit only one strand decide for the rest. Returns the pairs given up."""
        same, other = (self.alive & _has(fit, Fit.FITS) for fit in (written, turned))
        plain = ~_has(written | turned, Fit.ONE_SEEN | Fit.SURPLUS | Fit.PART)
        as_written = self.of_predictor(same & ~other & plain & ~_has(written, Fit.NO_TURN))
        n_same = as_written.sum()
        n_other = (self.of_predictor(other & ~same & plain) & ~as_written).sum()
        self.cohort_turned = bool(n_other and n_other >= _ONE_STRAND * (n_same + n_other))
        either = same & other
        undecided = either & (n_other > n_same and not self.cohort_turned)
        flip = other & np.where(same, self.cohort_turned, plain | self.named | self.cohort_turned)
        self.alive &= (same | flip) & ~undecided
        self.fit = np.where(flip, turned, written)
        self.swapped = _has(self.fit, Fit.SWAPPED)
        doubtful = either & ~flip & (self.swapped | (n_other > 0))
        self.how |= flip * int(How.OTHER_STRAND) | doubtful * int(How.STRAND_ASSUMED)
        return undecided

    def _check_indels(self, by_reference: bool, unordered: bool) -> None:
        """A>AT and AT>A are two variants, but a .bim orders the alleles of one as it likes."""
        rows = np.flatnonzero(self.alive & _has(self.fit, Fit.TURNED_INDEL))
        if by_reference:
            same = np.zeros(len(rows), bool)
        else:
            ours, theirs = self.ours["feature"][self.i[rows]], self.theirs["feature"][self.j[rows]]
            ids = zip(ours, theirs, strict=True)
            differ = np.array([a[:2] == b[:2] == "rs" for a, b in ids], bool)
            same = self.named[rows] | (unordered & ~differ)
        taken = marked(self.j[self.alive & ~self.swapped], len(self.theirs["column"]))
        self.alive[rows] = same & (self.named[rows] | ~taken[self.j[rows]])

    def _check_build(self, foreign: np.ndarray, location: str) -> None:
        """Where ids and positions disagree, believe whichever finds more, and only that."""
        placed, moved = (self.of_predictor(self.alive & by) for by in (self.placed, self.moved))
        stayed = self.of_predictor(self.alive & self.named & ~self.moved)
        moved &= ~stayed
        if moved.sum() > placed.sum():  # another build, where a position matches only by chance
            self.alive &= self.named
            return
        if (moved & placed).any():
            if moved.sum() == placed.sum():
                raise SisnetError(
                    f"{location}: its ids and its positions point to different variants for "
                    f"{count(int((moved & placed).sum()), 'predictor')}. Check the genome build."
                )
            self.alive &= ~self.moved
        sure = self.of_predictor(self.alive & (self.named | ~_has(self.fit, Fit.ONE_SEEN)))
        against = int((self.of_predictor(foreign & self.placed & ~self.named) & ~sure).sum())
        if against > sure.sum():
            raise SisnetError(
                f"{location}: it has other bases at {against:,} of the model's positions, so it "
                "seems to be on another genome build. Lift it over to the build of the fit."
            )

    def _add_split_sites(self, found: Matches) -> None:
        """A site whose ALT alleles the model sums may have a record for each."""
        sites: dict[int, dict[frozenset[str], list[int]]] = {}
        for pair in np.flatnonzero(self.alive & _has(self.fit, Fit.PART)).tolist():
            alleles = frozenset(self.theirs[name][self.j[pair]] for name in _ALLELES)
            sites.setdefault(int(self.i[pair]), {}).setdefault(alleles, []).append(pair)
        for row, records in sites.items():
            pairs = [same[0] for same in records.values()]
            columns = self.theirs["column"][self.j[pairs]].tolist()
            if found.column[row] in columns and all(len(same) == 1 for same in records.values()):
                found.how[row] &= ~int(How.AMBIGUOUS)
                parts = zip(columns, self.swapped[pairs].tolist(), strict=True)
                found.more.extend((row, *part) for part in parts if part[0] != found.column[row])
