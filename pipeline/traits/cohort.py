"""From tables to traits: who is in each, how it is coded, and its covariates."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..families import family_given, family_named
from ..messages import Messages
from ..options import SECOND_COLUMNS, Request
from ..records import Counts
from ..sources.base import Dataset
from ..tables.frames import text_cells
from ..tables.join import align, by_sample, is_absent
from ..tables.joined import Joined
from ..tables.names import expand, mentioned
from ..tables.table import Samples, Table, as_table
from .covariate_columns import read_covariates, within_memory
from .covariates import Covariates
from .event_offset import TableColumn, coded, names_among, paired, second_columns
from .own_predictor import without_traits
from .trait import Trait


def names_of(given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return []
    return [given] if isinstance(given, str) else list(dict.fromkeys(given))


class Cohort:
    """The traits to fit. Each is built when asked for, so that hundreds need not be held.

    `data` is the data set to fit them on, which lacks any predictor that is one of the traits.
    """

    def __init__(
        self, data: Dataset, request: Request, messages: Messages, family: str = "auto"
    ) -> None:
        y, traits, covariates, keep = request.y, request.trait, request.covariates, request.keep
        second = {k: value for k in SECOND_COLUMNS if (value := getattr(request, k)) is not None}
        self.data, self.messages, self.family = data, messages, family_given(family, second)
        given = next(iter(second.values()), None)
        own = data.phenotypes() if y is None else None
        if y is None and own is None:
            raise SisnetError(
                f"{data.location} holds no phenotype. Give one with --pheno (y, in Python)."
            )
        every = request.all_traits or (given is not None and not traits)
        wanted = None if every else [*names_of(traits), *names_among(given)]
        self.table = own or as_table(y, "y", data.samples, messages, wanted=wanted)
        kind = None if self.family == "auto" else family_named(self.family)
        if kind and given is None:
            given = paired(kind, self.table, messages)
        apart = mentioned(self.table.names, names_among(given))
        self.columns = self._choose(names_of(traits), request.all_traits, own is not None, apart)
        self.names = [self.table.names[i] for i in self.columns]
        self.rows = np.arange(data.n_samples) if own else self._align(self.table, self.columns)
        self.second_columns: dict[str, TableColumn] = {}
        if kind and kind.second_column and given is not None:
            found = second_columns(
                kind.second_column, given, len(self.names), [self.table, covariates], data, messages
            )
            self.second_columns = dict(zip(self.names, found, strict=True))
        self.own = own is not None
        self.kept = np.ones(data.n_samples, bool) if keep is None else self._kept(keep)
        self.covariates: dict[str, np.ndarray] = {}
        if covariates is not None:
            chosen, in_use = names_of(request.covar_name), self.kept & (self.rows >= 0)
            tables = Joined(covariates, "covariate", chosen, data.samples, data.n_samples, messages)
            if not chosen:
                taken = mentioned(tables.names, names_among(given))
                tables.names = [name for i, name in enumerate(tables.names) if i not in taken]
            self.covariates = read_covariates(tables, in_use, messages)
        elif request.covar_name:
            raise SisnetError("--covar-name needs a covariate table: give --covar too.")
        if not own:
            self.data = without_traits(data, self.table, self.columns + apart, self.rows, messages)

    def _align(self, table: Table, used: Sequence[int]) -> np.ndarray:
        data = self.data
        if table.samples and data.samples and data.format in ("table", "Parquet"):
            ids = set(table.samples.iids)
            names = data.features(np.arange(data.n_features))["feature"]
            if ids.isdisjoint(data.samples.iids) and not ids.isdisjoint(names):
                raise SisnetError(
                    f"{data.location}: the ids of {table.origin} match its predictors and not its "
                    "samples, so the table is the other way round. Add or remove --transpose."
                )
        return align(table, used, data.samples, data.n_samples, self.messages)

    def _choose(
        self, wanted: list[str], everything: bool, own: bool, apart: list[int]
    ) -> list[int]:
        """The columns `apart` are events or offsets."""
        table = self.table
        names = [name for i, name in enumerate(table.names) if i not in apart]
        if wanted and everything:
            raise SisnetError("Give --trait or --all-traits, not both.")
        if wanted:
            found = list(dict.fromkeys(map(table.find, expand(table.names, wanted))))
            if both := [table.names[i] for i in found if i in apart]:
                raise SisnetError(
                    f"{some(both)} is named both as a trait and as its event or offset. Leave it "
                    "out of --trait."
                )
            return found
        if not names:
            raise SisnetError(
                f"{table.origin}: it has ids but no trait column. Check its separator and header."
            )
        if own and not everything:
            return [0]
        if len(names) > 1 and table.in_file and not everything:
            raise SisnetError(
                f"{table.origin} has {count(len(names), 'trait')}: {some(names, 20)}. "
                "Choose with --trait NAME, or give --all-traits."
            )
        return [table.find(name) for name in names]

    def _kept(self, keep: Any) -> np.ndarray:
        samples, n_samples = self.data.samples, self.data.n_samples
        keep = keep.compute() if hasattr(keep, "compute") else keep
        if isinstance(keep, str | os.PathLike) or hasattr(keep, "columns"):
            table = as_table(keep, "keep", samples, self.messages, wanted=(), valued=False)
            headless = not table.in_file and table.names[:1] == ["0"]
            if headless or not (table.samples or table.in_file):
                return self._kept(np.asarray(keep, object)[:, :2])
        else:
            values = np.asarray(keep if hasattr(keep, "dtype") else list(keep))
            if values.dtype == bool and values.ndim == 1:
                mask = as_table(
                    keep if hasattr(keep, "iloc") else values, "keep", samples, self.messages
                )
                if mask.samples is None and len(values) == n_samples:
                    return values
                return np.append(values, False)[self._align(mask, [0])]
            if values.ndim not in (1, 2) or values.shape[1:] not in ((), (1,), (2,)):
                raise SisnetError("keep must be ids, pairs of FID and IID, a mask or a file.")
            *fids, iids = map(text_cells, np.atleast_2d(values.T))
            listed = Samples(iids, fids[0] if fids else None)
            table = Table("keep", listed, [], [], range(len(iids)), in_file=False)
        if samples is None:
            raise SisnetError(
                f"{self.data.location} has no sample ids, so keep cannot list any. In Python, pass "
                "a boolean mask."
            )
        return self._align(table, []) >= 0

    def groups(self, given: Any) -> np.ndarray:
        """Each sample's label in the first column of a table, or "" if it has none."""
        table = as_table(given, "folds", self.data.samples, self.messages)
        if not table.names:
            raise SisnetError(f"{table.origin}: it needs a column of fold labels beside the ids.")
        if len(table.names) > 1:
            self.messages.note(f"{table.origin}: the folds are taken from {table.names[0]!r}.")
        labels = table.values(0, self.messages, as_text=True, none_is_level=False)
        return by_sample(labels, self._align(table, [0]))

    def trait(self, name: str, messages: Messages) -> Trait:
        complete = np.all([~is_absent(column) for column in self.covariates.values()], axis=0)
        own = TableColumn(self.table, self.columns[self.names.index(name)], self.rows)
        values = own.read(np.flatnonzero(self.kept & complete), messages)
        if self.own and is_absent(values).all():
            raise SisnetError(
                f"{self.table.origin}: every phenotype is missing. Give a table with --pheno."
            )
        has_value = self.kept & ~is_absent(by_sample(values, self.rows))
        rows = np.flatnonzero(has_value & complete)
        has_value[rows] = False  # until the second column and the coding have left them in
        if second := self.second_columns.get(name):
            rows = second.having(rows, messages, "they are left out")
        column = own.column(rows, messages, values)
        rows, response = coded(column, rows, self.family, second, messages)
        has_value[rows] = True
        left_out = ~self.kept, self.kept & ~has_value, has_value & np.logical_not(complete)
        not_kept, no_value, incomplete = map(int, map(np.sum, left_out))
        counts = Counts(len(rows), not_kept, no_value, incomplete, outcomes=response.outcomes())
        with within_memory(self.covariates, rows):
            covariates = Covariates.of(self.covariates, rows)
            trait = Trait(name, rows, response, covariates, counts, second and second.name).check()
        _announce(trait, messages)
        return trait


def _announce(trait: Trait, messages: Messages) -> None:
    reasons = {
        "not in the keep list": trait.counts.samples_not_kept,
        "without a value": trait.counts.samples_without_trait,
        "missing a covariate": trait.counts.samples_without_covariates,
    }
    left_out = ", ".join(f"{n:,} {why}" for why, n in reasons.items() if n)
    using = count(len(trait.rows), "sample") + (f"; left out {left_out}" if left_out else "")
    messages.note(f"Trait {trait.name!r} is {trait.response.describe()}. Using {using}.")
    if dropped := some(trait.covariates.dropped(), 50):
        messages.note(
            f"Dropped covariates that are constant or collinear with earlier ones: {dropped}."
        )
