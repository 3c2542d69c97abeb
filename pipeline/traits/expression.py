"""Where each trait of an expression BED lies, and which variants are within reach of it."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import SisnetError, count, some
from ..files import locate
from ..messages import Messages
from ..sources.base import Dataset
from ..sources.chromosomes import common_names
from ..tables.rows import Rows

WHOLE = re.compile(r"\d{1,15}(\.0{1,2})?|\d(\.\d+)?[eE]\+?0?\d")  # the second as R writes 1e+05
NOT_A_BED = (
    "--cis needs the traits as an expression BED: a header, then a row for each trait with its "
    "chromosome, start, end and id, and a column for each sample."
)


class Place(NamedTuple):
    """From 1, and with both ends, where a BED counts from 0 and leaves out the last."""

    chromosome: str
    first: int
    last: int


class Window(NamedTuple):
    """The variants of a trait lie among these columns; all of them, if the data is in map order."""

    start: int
    stop: int
    outside: np.ndarray


def read_places(given: Any) -> tuple[Any, dict[str, Place]]:
    """The traits, in a form that `as_table` takes, and each one's place."""
    if isinstance(given, str | os.PathLike):
        origin = locate(given)
        header, *rows = [cells[:4] for _, cells in Rows(origin, Messages(quiet=True))] or [[]]
    elif hasattr(given, "iloc") and given.ndim == 2:
        origin, header, rows = "y", given.columns[:4], given.iloc[:, :4].astype(str).values.tolist()
        values = given.iloc[:, 4:].select_dtypes("number")
        given = values.set_axis([row[-1] for row in rows]).T.rename_axis("IID")
    else:
        raise SisnetError(NOT_A_BED)
    if len(header) < 4 or [str(name).lower() for name in header[1:3]] != ["start", "end"]:
        raise SisnetError(f"{origin}: {NOT_A_BED}")
    places: dict[str, Place] = {}
    for chromosome, start, end, name in (row + [""] * (4 - len(row)) for row in rows):
        whole = WHOLE.fullmatch(start.strip()) and WHOLE.fullmatch(end.strip())
        first, last = (int(float(start)) + 1, int(float(end))) if whole else (0, 0)
        if not 0 < first <= last + 1:
            raise SisnetError(
                f"{origin}: {name!r} starts at {start!r} and ends at {end!r}. Those must be "
                "positions, without separators, and the end must not come first."
            )
        if name in places:
            raise SisnetError(f"{origin}: {name!r} has two rows. Give each trait its own id.")
        places[name] = Place(chromosome, first, max(first, last))
    return given, places


def windows_of(places: Mapping[str, Place], data: Dataset, reach: int) -> dict[str, Window]:
    """For the traits that have any variant within `reach` base pairs."""
    if not data.holds_variants():
        raise SisnetError(f"{data.location} has no chromosomes and positions, which --cis needs.")
    genome = data.genome()
    positions = np.concatenate([batch["pos"] for _, batch in data.feature_batches()])
    ours, theirs = common_names(set(genome.names), {place.chromosome for place in places.values()})
    windows: dict[str, Window] = {}
    for shared in set(ours.values()) & set(theirs.values()) - {""}:
        spans = genome.spans(np.array([k for k, v in ours.items() if v == shared], object))
        columns = np.concatenate([np.arange(*span) for span in spans])
        columns = columns[positions[columns] > 0]  # zero marks an unknown position
        columns = columns[np.argsort(positions[columns], kind="stable")]
        along = positions[columns]
        for name, (chromosome, first, last) in places.items():
            low, high = np.searchsorted(along, [first - reach, last + reach + 1])
            if theirs[chromosome] == shared and low < high:
                start, stop = int(columns[low:high].min()), int(columns[low:high].max()) + 1
                outside = np.setdiff1d(np.arange(start, stop), columns[low:high], True)
                if len(outside) > 10 * (high - low) + 1000:
                    raise SisnetError(
                        f"{data.location}: the variants near {name!r} are scattered through it. "
                        "--cis needs them in map order: sort them, as plink2 --sort-vars does."
                    )
                windows[name] = Window(start, stop, outside)
    if not windows:
        raise SisnetError(
            f"no variant lies within {count(reach, 'base pair')} of any trait. The traits are on "
            f"{some(sorted(theirs))}, and the variants on {some(sorted(ours))}. Check that both "
            "have the same genome build."
        )
    return windows
