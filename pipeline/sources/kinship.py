"""What --kinship names: a ready matrix as plink2, GCTA or GEMMA write it, or other genotypes."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SisnetError, count, refusing, some
from ..files import exists, locate, open_binary
from ..messages import Messages
from ..tables.join import align, repeats
from ..tables.numbers import is_number
from ..tables.rows import Rows
from ..tables.table import Samples, Table
from .base import Dataset
from .detect import open_dataset

_MATRIX = re.compile(r"(.*\.(rel|grm|king))(\.bin|\.sp|\.gz|\.zst|\.id|\.N\.bin)?")
_GEMMA = re.compile(r".*\.[cs]XX\.txt(\.gz)?")
_STORED = (".bin", "", ".gz", ".zst", ".sp")
ASYMMETRY = 1e-4  # of the mean diagonal; text holds six digits or so
NEGATIVE = 0.1  # likewise: how far below zero missing calls and rounding may take an eigenvalue
MAX_CHECKED = 8000  # samples whose matrix is factored at once


@dataclass(frozen=True)
class Matrix:
    location: str
    samples: Samples | None
    values: np.ndarray
    files: tuple[str, ...] = ()


def open_kinship(given: Any, messages: Messages) -> Matrix | Dataset:
    if isinstance(given, str | os.PathLike) and (found := _matrix_file(locate(given), messages)):
        return _checked(found)
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == given.shape[1]:
        return _checked(Matrix("kinship", None, np.array(given, float)))
    data = open_dataset(given, messages)
    if data.n_samples != data.n_features or data.holds_variants():
        return data
    names = data.features(np.arange(data.n_features))["feature"].tolist()
    ids = data.sample_ids if data.has_names else None
    if ids and set(ids) != set(names) and set(ids) != {name.removeprefix("X") for name in names}:
        values = data.read(0, data.n_features).values()
        if np.allclose(values, values.T):
            raise SisnetError(
                f"{data.location}: its rows ({some(ids, 3)}) and columns ({some(names, 3)}) name "
                "different samples. Give a kinship matrix the same ids on both sides."
            )
        return data
    values = data.read(0, data.n_features).values().astype(float)
    if ids and set(ids) == set(names):
        place = {name: i for i, name in enumerate(names)}
        values = values[[place[name] for name in ids]]
    where = "kinship" if data.location == "X" else data.location
    return _checked(Matrix(where, data.samples, values, tuple(data.files)))


def places_in(kinship: Matrix | Dataset, data: Dataset, messages: Messages) -> np.ndarray:
    """Each of the data's samples in the kinship, or -1."""
    size = len(kinship.values) if isinstance(kinship, Matrix) else kinship.n_samples
    own = kinship.samples
    if own and (
        twice := repeats([f"{f} {i}" for f, i in zip(own.fids or own.iids, own.iids, strict=True)])
    ):
        raise SisnetError(f"{kinship.location}: the samples {some(twice)} appear more than once.")
    table = Table(f"{kinship.location} (--kinship)", own, [], [], range(size), in_file=False)
    return align(table, [], data.samples, data.n_samples, messages)


def _matrix_file(location: str, messages: Messages) -> Matrix | None:
    stems = [named[1]] if (named := _MATRIX.fullmatch(location)) else []
    stems += [f"{location}.{kind}" for kind in ("grm", "rel", "king") if not exists(location)]
    for stem in stems:
        names = [location] * bool(named and named[3] not in (".id", ".N.bin")) + [
            stem + end for end in _STORED
        ]
        if not (name := next(filter(exists, names), None)):
            continue
        if not exists(f"{stem}.id"):
            raise SisnetError(f"{stem}.id: no such file. It lists the samples of {name}.")
        samples = _read_ids(f"{stem}.id", messages)
        if name.endswith(".bin"):
            values = _read_binary(name, len(samples))
        else:
            values = _read_text(name, len(samples), stem.endswith(".grm"))
        return Matrix(name, samples, values, (name, f"{stem}.id"))
    if _GEMMA.fullmatch(location) or _is_bare_square(location):
        return Matrix(location, None, _read_text(location, None, False), (location,))
    return None


def _is_bare_square(location: str) -> bool:
    """Numbers alone, with as many lines as each has fields."""
    if not os.path.isfile(location):
        return False
    with open_binary(location) as file:
        cells = file.readline(1 << 24).decode("latin-1").replace(",", " ").split()
        numbers = len(cells) > 4 and all(map(is_number, cells))
        return numbers and sum(bool(line.strip()) for line in file) == len(cells) - 1


def _read_ids(location: str, messages: Messages) -> Samples:
    rows = [row.cells for row in Rows(location, messages)]
    header = rows.pop(0) if rows and rows[0][0] in ("#FID", "#IID", "FID", "IID") else None
    if not rows or len({len(cells) for cells in rows}) > 1:
        raise SisnetError(f"{location}: it must list a sample a line, as FID and IID, or IID.")
    if len(rows[0]) == 1 or (header and header[0].endswith("IID")):
        return Samples([cells[0] for cells in rows])
    return Samples([cells[1] for cells in rows], [cells[0] for cells in rows])


def _mirrored(values: np.ndarray) -> np.ndarray:
    for i in range(len(values)):
        values[i, i + 1 :] = values[i + 1 :, i]
    return values


def _read_binary(location: str, size: int) -> np.ndarray:
    """Square or the lower triangle, in single or double precision."""
    with open_binary(location) as file:
        raw = file.read()
    for kind in map(np.dtype, ("<f4", "<f8")):
        if len(raw) == kind.itemsize * size**2:
            return _from_square(np.frombuffer(raw, kind).reshape(size, size).copy())
        if len(raw) == kind.itemsize * size * (size + 1) // 2:
            flat, values = np.frombuffer(raw, kind), np.empty((size, size), kind)
            for i in range(size):
                values[i, : i + 1] = flat[i * (i + 1) // 2 :][: i + 1]
            return _mirrored(values)
    raise SisnetError(
        f"{location}: its {len(raw):,} bytes are no square or triangular matrix of the "
        f"{count(size, 'sample')} in its .id file. Copy both again."
    )


def _from_square(values: np.ndarray) -> np.ndarray:
    """plink2's square0 leaves the upper triangle at zero."""
    return values if any(row[i + 1 :].any() for i, row in enumerate(values)) else _mirrored(values)


def _read_text(location: str, size: int | None, listed: bool) -> np.ndarray:
    """Square, or the lower triangle; or `listed` a pair a line, as GCTA does, with or without N."""
    problem = f"{location}: a kinship matrix holds only numbers"
    with open_binary(location) as file, refusing(problem, "", ValueError):
        rows = [np.array(line.replace(b",", b" ").split(), float) for line in file if line.strip()]
    size, widths = size or len(rows), [len(row) for row in rows]
    if widths == [size] * size:
        return _from_square(np.array(rows))
    values = np.zeros((size, size))
    if widths == list(range(1, size + 1)):
        for i, row in enumerate(rows):
            values[i, : i + 1] = row
        return _mirrored(values)
    if listed and set(widths) in ({3}, {4}):
        pairs = np.array(rows)
        i, j = (pairs[:, :2] - (widths[0] == 4)).astype(np.int64).T  # the sparse form counts from 0
        if min(i.min(), j.min()) >= 0 and max(i.max(), j.max()) == size - 1:
            values[i, j] = values[j, i] = pairs[:, -1]
            return values
    raise SisnetError(
        f"{location}: its {count(len(rows), 'line')} are no square or triangular matrix of "
        f"{count(size, 'sample')}, with its diagonal. It may be cut short, or for other samples."
    )


def _checked(matrix: Matrix) -> Matrix:
    values, where, size = matrix.values, matrix.location, len(matrix.values)

    def name(i: int) -> str:
        return repr(matrix.samples.iids[i]) if matrix.samples else f"sample {i + 1}"

    for i, row in enumerate(values):
        if not np.isfinite(row).all():
            raise SisnetError(
                f"{where}: the kinship of {name(i)} is missing or infinite somewhere."
            )
    scale = float(np.abs(values.diagonal()).mean())
    for start in range(0, size, 512):
        gaps = np.abs(values[start : start + 512] - values[:, start : start + 512].T)
        if gaps.max() > ASYMMETRY * scale:
            i, j = divmod(int(gaps.argmax()) + start * size, size)
            raise SisnetError(
                f"{where}: the kinship matrix is not symmetric. For {name(i)} and {name(j)} it has "
                f"both {values[i, j]:.4g} and {values[j, i]:.4g}."
            )
    for start in range(0, size, MAX_CHECKED):
        part = values[start : start + MAX_CHECKED, start : start + MAX_CHECKED].astype(float)
        part[np.diag_indices(len(part))] += NEGATIVE * scale
        try:
            np.linalg.cholesky(part)
        except np.linalg.LinAlgError:
            raise SisnetError(
                f"{where}: the kinship matrix is not positive semi-definite, so it is no "
                "covariance. Distances and KING coefficients are not: make it with plink2 "
                "--make-rel meanimpute, or give the genotypes themselves."
            ) from None
    return matrix
