"""Oxford's .sample file: reading one, and finding the one that belongs to a BGEN file."""

import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, islice
from weakref import WeakKeyDictionary

from ...errors import SisnetError, count, some
from ...messages import Messages
from ...tables.header import fitted
from ...tables.ids import is_blank, word
from ...tables.join import keys
from ...tables.rows import Row, Rows
from ...tables.table import Samples, Table
from ..base import Dataset

_ANONYMOUS = re.compile(r"\(?anonymous_sample_\d+\)?|")
# The files of a cohort's chromosomes share one table, which is read once as they are opened.
_opened: WeakKeyDictionary[Messages, dict[tuple[str, int], Table]] = WeakKeyDictionary()


def read_sample_file(location: str, messages: Messages) -> Table:
    """The samples, with the phenotypes (types P and B) as the columns."""
    rows = Rows(location, messages)
    stream = iter(rows)
    top = list(islice(stream, 6))
    header = next((i for i, row in enumerate(top) if word(row.cells[0]) in ("id1", "id", "fid")), 0)
    if len(top) < header + 2:
        raise SisnetError(f"{location}: it lists no samples.")
    names = top[header].cells
    while not names[-1]:
        names.pop()
    data = fitted(chain(top[header + 1 :], stream), len(names), rows)
    types = next(data, Row(0, [""])).cells
    if types[0] != "0":
        raise SisnetError(
            f"{location}: a .sample file has a row of names, and then one of types such as "
            f"'0 0 0 D', but here that row is {' '.join(types)[:60]!r}. Add the row of types."
        )
    second = word(names[1]) if names[1:] else "missing"
    paired = second in ("id2", "iid") or (second != "missing" and types[1] == "0")
    traits = [i for i, kind in enumerate(types) if kind in ("P", "B")]
    held: dict[int, list[str]] = {i: [] for i in (0, int(paired), *traits)}
    lines = []
    for line, cells in data:
        lines.append(line)
        for i, column in held.items():
            column.append(cells[i])
    samples = Samples(held[1], held[0]) if paired and not is_blank(held[1]) else Samples(held[0])
    labels, columns = [names[i] for i in traits], [held[i] for i in traits]
    return Table(location, samples, labels, columns, lines, True, rows.separator)


def samples_of(
    data: Dataset, inside: list[str] | None, named: Sequence[str], messages: Messages
) -> tuple[Samples | None, Table | None]:
    """The ids of a .sample file, with its table, or else those `inside` the data.

    `named` are the .sample files among the inputs.
    """
    own = Samples(inside) if inside and not all(map(_ANONYMOUS.fullmatch, inside)) else None
    paths = _candidates(data.location, named, search=own is None)
    tied = any(path in named or _is_tied(data.location, path) for path in paths)
    if not tied:  # the folder may hold other cohorts' files
        paths = [path for path in paths if _lists(path, data.n_samples, messages)]
    if not paths:
        if own is None:
            data.notes.append(
                f"{data.location} holds no sample ids, and no .sample file of its size lies beside "
                "it. To use one, name it among the inputs."
            )
        return own, None
    table = _choose(data, [_read_once(path, messages) for path in paths])
    assert table.samples is not None
    if not named and table.origin not in _namesakes(data.location):
        data.notes.append(f"The sample ids of BGEN files that have none are from {table.origin}.")
    if own is not None:
        _compare(data, own, table.samples, table.origin)
    return table.samples, table


def _read_once(location: str, messages: Messages) -> Table:
    if not os.path.isfile(location):
        raise SisnetError(f"{location}: no such file. Check the path.")
    tables, key = _opened.setdefault(messages, {}), (location, os.stat(location).st_mtime_ns)
    if key not in tables:
        tables[key] = read_sample_file(location, messages)
    return tables[key]


def _lists(location: str, n_samples: int, messages: Messages) -> bool:
    with suppress(SisnetError):
        return len(_read_once(location, messages)) == n_samples
    return False


def _is_tied(location: str, path: str) -> bool:
    """UK Biobank adds the number of samples to the name."""
    pattern = rf"{re.escape(location.removesuffix('.bgen'))}_s\d+\.sample(\.gz)?"
    return path in _namesakes(location) or bool(re.fullmatch(pattern, path))


def _namesakes(location: str) -> list[str]:
    stems = location.removesuffix(".bgen"), location
    return [f"{stem}.sample{packing}" for stem in stems for packing in ("", ".gz")]


def _candidates(location: str, named: Sequence[str], search: bool) -> list[str]:
    """Of those named, or else of its folder's, the ones whose names are most like the file's."""
    if not named and not search:
        return list(filter(os.path.isfile, _namesakes(location)))[:1]
    pattern = os.path.join(glob.escape(os.path.dirname(location)), "*.sample")
    paths = list(named) or sorted(glob.glob(pattern) + glob.glob(f"{pattern}.gz"))
    alike = [path for path in paths if _is_tied(location, path)]
    return [path for path in _namesakes(location) if path in paths][:1] or alike or paths


def _choose(data: Dataset, tables: list[Table]) -> Table:
    fitting = [table for table in tables if len(table) == data.n_samples]
    if not fitting:
        raise SisnetError(
            f"{tables[0].origin} lists {count(len(tables[0]), 'sample')} below its two header "
            f"rows, but {data.location} has {data.n_samples:,}. Name the .sample file that came "
            "with it among the inputs. To leave samples out, use --keep."
        )
    ids = [(one.iids, one.fids) for table in fitting if (one := table.samples) is not None]
    if any(other != ids[0] for other in ids[1:]):
        names = some(os.path.basename(table.origin) for table in fitting)
        raise SisnetError(
            f"{data.location}: its ids could be those of {names}, which differ. Name the right "
            ".sample file, and no other, among the inputs."
        )
    return fitting[0]


def _compare(data: Dataset, own: Samples, listed: Samples, origin: str) -> None:
    """A .sample file may rename the samples, but one that moves them has been sorted by mistake."""
    ours, theirs = keys(own, listed)
    if ours == theirs or own.iids == listed.fids:
        return
    known = set(ours)
    differing = [i for i, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b]
    if moved := [i for i in differing if theirs[i] in known]:
        raise SisnetError(
            f"{origin} has {theirs[moved[0]]!r} as sample {moved[0] + 1:,}, where {data.location} "
            f"has {ours[moved[0]]!r}: the two are in different orders. Restore the order of the "
            ".sample file, or remove it to use the ids in the BGEN file."
        )
    data.notes.append(
        f"{origin} renames {count(len(differing), 'sample')} of {data.location}, such as "
        f"{ours[differing[0]]!r} to {theirs[differing[0]]!r}. Its names are used."
    )
