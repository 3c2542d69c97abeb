"""From tables to traits: who is in each, how it is coded, and its covariates."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import SisnetError, count, some
from ..messages import Messages
from ..sources.base import Dataset
from ..tables.coding import code_trait
from ..tables.join import align, repeats
from ..tables.table import Samples, Table, as_table
from .trait import Term, Trait


def is_absent(values: np.ndarray) -> np.ndarray:
    return values == "" if values.dtype == object else np.isnan(values)


def by_sample(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A column in the data's order; row -1 is missing."""
    return np.append(values, "" if values.dtype == object else np.nan).astype(values.dtype)[rows]


def names_of(given: str | Sequence[str] | None) -> list[str]:
    return (
        [] if given is None else [given] if isinstance(given, str) else list(dict.fromkeys(given))
    )


class Cohort:
    """The traits to fit. Each is built when asked for, so that hundreds need not be held."""

    def __init__(
        self,
        data: Dataset,
        y: Any,
        messages: Messages,
        *,
        family: str = "auto",
        traits: str | Sequence[str] | None = None,
        all_traits: bool = False,
        covariates: Any = None,
        covariate_names: str | Sequence[str] | None = None,
        keep: Any = None,
    ) -> None:
        self.data, self.messages, self.family = data, messages, family
        own = data.phenotypes() if y is None else None
        if y is None and own is None:
            raise SisnetError(
                f"{data.location} holds no phenotype. Give one with --pheno (y, in Python)."
            )
        self.table = own or as_table(y, "y", data.samples, messages)
        self.columns = self._choose(names_of(traits), all_traits, own is not None)
        self.names = [self.table.names[i] for i in self.columns]
        self.rows = np.arange(data.n_samples) if own else self._align(self.table, self.columns)
        self.own = own is not None
        self.kept = np.ones(data.n_samples, bool) if keep is None else self._kept(keep)
        self.covariates: dict[str, np.ndarray] = {}
        if covariates is not None:
            self._read_covariates(covariates, names_of(covariate_names))
        elif covariate_names:
            raise SisnetError("--covar-name needs a covariate table: give --covar too.")

    def _align(self, table: Table, used: Sequence[int]) -> np.ndarray:
        data = self.data
        if table.samples and data.samples and data.format in ("table", "Parquet"):
            ids, names = (
                set(table.samples.iids),
                data.features(np.arange(data.n_features))["feature"],
            )
            if ids.isdisjoint(data.samples.iids) and not ids.isdisjoint(names):
                raise SisnetError(
                    f"{data.location}: the ids of {table.origin} match its predictors and not its "
                    "samples, so the table is the other way round. Add or remove --transpose."
                )
        return align(table, used, data.samples, data.n_samples, self.messages)

    def _choose(self, wanted: list[str], everything: bool, own: bool) -> list[int]:
        table = self.table
        if wanted and everything:
            raise SisnetError("Give --trait or --all-traits, not both.")
        if wanted:
            return list(dict.fromkeys(table.find(name) for name in wanted))
        if not table.names:
            raise SisnetError(
                f"{table.origin}: it has ids but no trait column. Check its separator and header."
            )
        if own and not everything:
            return [0]
        if len(table.names) > 1 and table.in_file and not everything:
            raise SisnetError(
                f"{table.origin} has {count(len(table.names), 'trait')}: {some(table.names, 20)}. "
                "Choose with --trait NAME, or give --all-traits."
            )
        return [table.find(name) for name in table.names]

    def _kept(self, keep: Any) -> np.ndarray:
        if isinstance(keep, str | os.PathLike):
            table = as_table(keep, "keep", self.data.samples, self.messages)
        else:
            values = np.asarray(list(keep))
            if values.dtype == bool and values.shape == (self.data.n_samples,):
                return values
            ids = [str(value) for value in values]
            table = Table("keep", Samples(ids), [], [], range(len(ids)), in_file=False)
        if self.data.samples is None:
            raise SisnetError(
                f"{self.data.location} has no sample ids, so keep cannot list any. In Python, pass "
                "a boolean mask."
            )
        return self._align(table, []) >= 0

    def _read_covariates(self, given: Any, wanted: list[str]) -> None:
        table = as_table(given, "covariate", self.data.samples, self.messages)
        if not table.names:
            raise SisnetError(
                f"{table.origin}: it has ids but no covariate column. Check its separator and "
                "header."
            )
        if not wanted and (repeated := repeats(table.names)):
            raise SisnetError(
                f"{table.origin}: more than one column is named {repeated[0]!r}. Rename one."
            )
        columns = [table.find(name) for name in wanted or table.names]
        rows = self._align(table, columns)
        for column in columns:
            name, values = table.names[column], by_sample(table.values(column, self.messages), rows)
            present = values[~is_absent(values)]
            if not len(present):
                raise SisnetError(
                    f"{table.origin}: the covariate {name!r} has no values. Leave it out with "
                    "--covar-name."
                )
            if values.dtype == object:
                n_levels = len(set(present))
                if n_levels > min(max(len(present) / 2, 2), 2000):
                    raise SisnetError(
                        f"{table.origin}: the covariate {name!r} is text with {n_levels:,} "
                        f"different values ({some(present, 3)}), too many for categories. Make it "
                        "numeric, or leave it out with --covar-name."
                    )
                self.messages.note(
                    f"Covariate {name!r} is categorical, with {count(n_levels, 'level')}."
                )
            self.covariates[name] = values

    def groups(self, given: Any) -> np.ndarray:
        """Each sample's label in the first column of a table, or "" if it has none."""
        table = as_table(given, "folds", self.data.samples, self.messages)
        if not table.names:
            raise SisnetError(f"{table.origin}: it needs a column of fold labels beside the ids.")
        return by_sample(table.values(0, self.messages, as_text=True), self._align(table, [0]))

    def trait(self, name: str, messages: Messages) -> Trait:
        values = self.table.values(self.columns[self.names.index(name)], messages)
        if self.own and is_absent(values).all():
            raise SisnetError(
                f"{self.table.origin}: every phenotype is missing. Give a table with --pheno."
            )
        coded, classes = code_trait(self.table, name, values, self.family, messages)
        y = by_sample(coded, self.rows)
        has_value = self.kept & ~np.isnan(y)
        used = has_value.copy()
        for column in self.covariates.values():
            used &= ~is_absent(column)
        rows = np.flatnonzero(used)
        counts = {
            "samples": len(rows),
            "samples_not_kept": int(np.sum(~self.kept)),
            "samples_without_trait": int(np.sum(self.kept & ~has_value)),
            "samples_without_covariates": int(np.sum(has_value & ~used)),
        }
        terms, columns = [], []
        for covariate, column in self.covariates.items():
            for level in sorted(set(column[rows])) if column.dtype == object else [None]:
                terms.append(Term(covariate, level))
                columns.append(column[rows] if level is None else column[rows] == level)
        design = np.array(columns, float).reshape(len(terms), len(rows))
        family = "binomial" if classes else "gaussian"
        trait = Trait(name, family, rows, y[rows], design, terms, classes, counts).check()
        _announce(trait, messages)
        return trait


def _announce(trait: Trait, messages: Messages) -> None:
    kind = "quantitative (gaussian)"
    if trait.classes:
        trait.counts["cases"] = int(trait.y.sum())
        cases = count(trait.counts["cases"], "case")
        kind = f"binary (binomial), with {trait.classes[1]!r} as the case ({cases})"
    reasons = {
        "not_kept": "not in the keep list",
        "without_trait": "without a value",
        "without_covariates": "missing a covariate",
    }
    left_out = [
        f"{n:,} {why}" for key, why in reasons.items() if (n := trait.counts[f"samples_{key}"])
    ]
    tail = f"; left out {', '.join(left_out)}" if left_out else ""
    messages.note(f"Trait {trait.name!r} is {kind}. Using {count(len(trait.y), 'sample')}{tail}.")
    names = [term.name for term in trait.terms]
    dropped = [
        term
        for i, term in enumerate(trait.terms)
        if not trait.transform[:, i].any()
        and (names.count(term.name) == 1 or names.index(term.name) < i)
    ]
    if dropped:
        messages.note(
            "Dropped covariates that are constant or collinear with earlier ones: "
            f"{some(dropped, 50)}."
        )
