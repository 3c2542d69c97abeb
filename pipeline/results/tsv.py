"""Tab-separated reports."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic

Table = Mapping[str, Any]  # column name to values


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # so that a spreadsheet cannot take it for a formula
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return "NA" if value is None or value != value else value


@contextmanager
def tsv_writer(path: Path, names: Sequence[str]) -> Iterator[Callable[[Sequence[Any]], None]]:
    """Yields a function that appends columns."""
    with atomic(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(names)

        def write(columns: Sequence[Any]) -> None:
            cells = (map(_cell, c.tolist() if isinstance(c, np.ndarray) else c) for c in columns)
            writer.writerows(zip(*cells, strict=True))

        yield write


def write_tsv(path: Path, table: Table) -> None:
    with tsv_writer(path, list(table)) as write:
        write(list(table.values()))
