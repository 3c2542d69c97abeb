"""From tables to traits: who is in each, how it is coded, and its covariates."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..families import family_given, family_named
from ..messages import Messages
from ..options import DESIGN_COLUMNS, SECOND_COLUMNS, Request
from ..records import Counts
from ..sources.base import Dataset
from ..tables.frames import text_cells
from ..tables.join import align, by_sample, is_absent, keys
from ..tables.joined import Joined
from ..tables.lists import check_match, text_lines
from ..tables.names import expand, mentioned
from ..tables.table import Samples, Table, as_table
from .covariate_columns import read_covariates, within_memory
from .covariates import Covariates
from .design import Design, flag
from .event_offset import TableColumn, coded, names_among, paired, second_columns
from .own_predictor import without_traits
from .records import Records
from .trait import Trait


def names_of(given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return []
    return [given] if isinstance(given, str) else list(dict.fromkeys(given))


class Cohort:
    """The traits to fit. Each is built when asked for, so that hundreds need not be held.

    `data` is the data set to fit them on, which lacks any predictor that is one of the traits.
    With `records`, all that has a value for each sample here has one for each record instead.
    """

    def __init__(
        self,
        data: Dataset,
        request: Request,
        messages: Messages,
        family: str = "auto",
        transform: str = "none",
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
        design = {k: value for k in DESIGN_COLUMNS if (value := getattr(request, k)) is not None}
        of_design = [name for value in design.values() for name in names_among(value)]
        wanted = None if every else [*names_of(traits), *names_among(given), *of_design]
        self.table = own or as_table(y, "y", data.samples, messages, wanted=wanted)
        kind = None if self.family == "auto" else family_named(self.family)
        if kind and given is None:
            given = paired(kind, self.table, messages)
        apart = mentioned(self.table.names, names_among(given) + of_design)
        self.columns = self._choose(names_of(traits), request.all_traits, own is not None, apart)
        self.names = [self.table.names[i] for i in self.columns]
        self.own, self.transform = own is not None, transform
        self.kept = np.ones(data.n_samples, bool) if keep is None else self._listed(keep, "keep")
        if request.remove is not None:
            self.kept = self.kept & ~self._listed(request.remove, "remove")
        if not len(samples := np.flatnonzero(self.kept)):
            raise SisnetError("--keep and --remove leave no sample.")
        self.samples = samples  # those kept, whatever their traits
        repeated = request.repeated or request.trial is not None
        self.records = Records.of(self.table, data, messages) if repeated and not own else None
        units, sources = self.records or data, [self.table, covariates]
        if records := self.records:
            self.table = sources[0] = replace(self.table, samples=None)
            self.rows = np.where(records.sample >= 0, np.arange(len(self.table)), -1)
            self.kept = np.append(self.kept, False)[records.sample]
            needed = [*names_of(request.covar_name), *of_design] if request.covar_name else None
            covariates = sources[1] = records.tables(covariates, needed, messages)
        else:
            self.rows = np.arange(data.n_samples) if own else self._align(self.table, self.columns)
        self.design = {
            option: second_columns(flag(option), value, len(self.names), sources, units, messages)
            for option, value in design.items()
        }
        self.second_columns: dict[str, TableColumn] = {}
        if kind and kind.second_column and given is not None:
            found = second_columns(
                kind.second_column, given, len(self.names), sources, units, messages
            )
            self.second_columns = dict(zip(self.names, found, strict=True))
        self.covariates: dict[str, np.ndarray] = {}
        if covariates is not None:
            chosen, in_use = names_of(request.covar_name), self.kept & (self.rows >= 0)
            tables = Joined(
                covariates, "covariate", chosen, units.samples, units.n_samples, messages
            )
            if not chosen:
                taken = mentioned(tables.names, names_among(given) + names_among(request.weights))
                tables.names = [name for i, name in enumerate(tables.names) if i not in taken]
            self.covariates = read_covariates(tables, in_use, messages)
        elif request.covar_name:
            raise SisnetError("--covar-name needs a covariate table: give --covar too.")
        if not own:
            rows = records.first_rows() if records else self.rows
            self.data = without_traits(data, self.table, self.columns + apart, rows, messages)

    def narrow(self, data: Dataset, conditions: dict[str, np.ndarray]) -> None:
        """To fewer predictors, and with some variants' dosages as covariates."""
        if both := self.covariates.keys() & conditions:
            raise SisnetError(f"{some(both)} is both a covariate and in --condition. Keep one.")
        at = self.records.sample if self.records else np.arange(data.n_samples)
        self.covariates |= {name: by_sample(values, at) for name, values in conditions.items()}
        self.data = data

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
        """The columns `apart` are events, offsets, weights, trials or groups."""
        table = self.table
        names = [name for i, name in enumerate(table.names) if i not in apart]
        if wanted and everything:
            raise SisnetError("Give --trait or --all-traits, not both.")
        if wanted:
            found = list(dict.fromkeys(map(table.find, expand(table.names, wanted))))
            if both := [table.names[i] for i in found if i in apart]:
                raise SisnetError(
                    f"{some(both)} is named both as a trait and as a column that goes with "
                    "one, such as its event or weight. Leave it out of --trait."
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

    def _listed(self, given: Any, option: str) -> np.ndarray:
        """A mask of the samples that `option`, keep or remove, names."""
        samples, n_samples = self.data.samples, self.data.n_samples
        given = given.compute() if hasattr(given, "compute") else given
        if isinstance(given, str | os.PathLike) and not any(map(str.strip, text_lines(given))):
            table = Table(str(given), Samples([]), [], [], [], in_file=True)
        elif isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
            table = as_table(given, option, samples, self.messages, wanted=(), valued=False)
            headless = not table.in_file and table.names[:1] == ["0"]
            if headless or not (table.samples or table.in_file):
                return self._listed(np.asarray(given, object)[:, :2], option)
        else:
            values = np.asarray(given if hasattr(given, "dtype") else list(given))
            if values.dtype == bool and values.ndim == 1:
                mask = as_table(
                    given if hasattr(given, "iloc") else values, option, samples, self.messages
                )
                if mask.samples is None and len(values) == n_samples:
                    return values
                return np.append(values, False)[self._align(mask, [0])]
            if values.ndim not in (1, 2) or values.shape[1:] not in ((), (1,), (2,)):
                raise SisnetError(f"{option} must be ids, pairs of FID and IID, a mask or a file.")
            *fids, iids = map(text_cells, np.atleast_2d(values.T))
            listed = Samples(iids, fids[0] if fids else None)
            table = Table(option, listed, [], [], range(len(iids)), in_file=False)
        if samples is None:
            raise SisnetError(
                f"{self.data.location} has no sample ids, so {option} cannot list any. In Python, "
                "pass a boolean mask."
            )
        if table.samples is not None:
            ours, theirs = (dict.fromkeys(side) for side in keys(samples, table.samples))
            if (found := ours.keys() & theirs) or option == "remove" or not theirs:
                check_match(table.origin, theirs, found, ours, self.messages, option == "keep")
            if option == "remove" and not found:
                return np.zeros(n_samples, bool)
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
        design = Design({k: v[self.names.index(name)] for k, v in self.design.items()}, messages)
        column = own.column(rows := design.having(rows), messages, values)
        rows, response = coded(column, rows, self.family, second, messages)
        has_value[rows] = True
        left_out = ~self.kept, self.kept & ~has_value, has_value & np.logical_not(complete)
        not_kept, no_value, incomplete = map(int, map(np.sum, left_out))
        counts = Counts(len(rows), not_kept, no_value, incomplete, outcomes=response.outcomes())
        columns = self.covariates | design.covariates()
        with within_memory(columns, rows):
            covariates = Covariates.of(columns, rows)
            trait = Trait(name, rows, response, covariates, counts, second and second.name).check()
            if self.transform == "rank":
                trait = replace(trait, response=response.ranked()).check()
            trait = design.applied(trait, self.records.sample[rows] if self.records else None)
        if self.records:
            counts = self.records.counts(counts, self.kept, has_value, trait.rows)
            trait = replace(trait, counts=counts)
        _announce(trait, messages)
        return trait


def _announce(trait: Trait, messages: Messages) -> None:
    reasons = {
        "by --keep or --remove": trait.counts.samples_not_kept,
        "without a value": trait.counts.samples_without_trait,
        "missing a covariate": trait.counts.samples_without_covariates,
    }
    left_out = ", ".join(f"{n:,} {why}" for why, n in reasons.items() if n)
    using = count(len(trait.rows), "sample") + (f"; left out {left_out}" if left_out else "")
    if trait.variances and (n_records := trait.variances.n_records) > len(trait.rows):
        using = f"{n_records:,} records of {using}"
    messages.note(f"Trait {trait.name!r} is {trait.response.describe()}. Using {using}.")
    if dropped := some((t for t in trait.covariates.dropped() if t.name not in trait.internal), 50):
        messages.note(
            f"Dropped covariates that are constant or collinear with earlier ones: {dropped}."
        )
