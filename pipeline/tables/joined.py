"""Named columns from one table or several, each in the order of the data's samples."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import SisnetError
from ..files import exists, locate
from ..messages import Messages
from .cells import kind_of
from .join import align, by_sample, is_absent
from .names import expand, find
from .table import Samples, Table, as_table


def several(given: Any, n_samples: int) -> list[Any]:
    """A list of paths or frames is several tables. Any other list is a column."""
    if not (isinstance(given, list | tuple) and given):
        return [given]
    if not all(isinstance(one, str | os.PathLike) or hasattr(one, "columns") for one in given):
        return [given]
    if len(given) == n_samples and all(isinstance(one, str) for one in given):
        return list(given) if all(os.path.isfile(one) for one in given) else [given]
    words = [one for one in given if isinstance(one, str)]
    labels = len(words) > 4 and not exists(locate(words[0]))
    return [given] if labels else list(given)


class Joined:
    """`names` are those of the `wanted` columns, or of all."""

    def __init__(
        self,
        given: Any,
        role: str,
        wanted: Sequence[str],
        samples: Samples | None,
        n_samples: int,
        messages: Messages,
    ) -> None:
        self.messages, self.role = messages, role
        self.tables: list[Table] = []
        for one in several(given, n_samples):
            table = as_table(one, role, samples, messages, wanted=wanted or None)
            self.tables.append(self._checked(table))
        self.origin = " and ".join(dict.fromkeys(table.origin for table in self.tables))
        self._all = names = self._all_names()
        chosen = [names[find(self.origin, names, name)] for name in expand(names, wanted)]
        self.names = list(dict.fromkeys(chosen)) or names
        self.places: dict[str, list[tuple[Table, int, np.ndarray]]] = {}
        for table in self.tables:
            columns = {name: table.find(name) for name in self.names if name in table.names}
            if not columns:
                messages.note(f"{table.origin}: none of its columns is used.")
                continue
            rows = align(table, list(columns.values()), samples, n_samples, messages)
            for name, column in columns.items():
                self.places.setdefault(name, []).append((table, column, rows))

    def _all_names(self) -> list[str]:
        return list(dict.fromkeys(name for table in self.tables for name in table.names))

    def _checked(self, table: Table) -> Table:
        """Files with no header go on counting: PHENO1, PHENO2, and then PHENO3."""
        if not table.names:
            raise SisnetError(
                f"{table.origin}: it has ids but no {self.role} column. Check its separator and "
                "header."
            )
        if table.names[0] != "PHENO1" or table.origin in (other.origin for other in self.tables):
            return table
        start = sum(name.startswith("PHENO") for name in self._all_names()) + 1
        names = [f"PHENO{start + i}" for i in range(len(table.names))]
        unnamed = table.names == [f"PHENO{i + 1}" for i in range(len(names))]
        return replace(table, names=names) if unnamed else table

    def _places(self, name: str) -> list[tuple[Table, int, np.ndarray]]:
        return self.places[self._all[find(self.origin, self._all, name)]]

    def kind(self, name: str, in_use: np.ndarray) -> str:
        table, column, rows = self._places(name)[0]
        return kind_of(table.columns[column], rows[in_use & (rows >= 0)])

    def values(self, name: str, as_text: bool = False, in_use: Any = True) -> np.ndarray:
        """The samples `in_use` decide the column's type. Tables that share it must agree."""
        found, *others = (
            by_sample(
                table.values(i, self.messages, as_text, used=rows[in_use & (rows >= 0)]), rows
            )
            for table, i, rows in self._places(name)
        )
        for other in others:
            absent = is_absent(found)
            if other.dtype != found.dtype or np.any((found != other) & ~absent & ~is_absent(other)):
                raise SisnetError(
                    f"{self.origin}: each has a column {name!r}, and they disagree. Rename or "
                    "remove one."
                )
            found = np.where(absent, other, found)
        return found
