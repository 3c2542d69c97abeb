"""The columns of a file, held compactly, and only those that are wanted."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from .rows import Row

_BATCH_CELLS, _BATCH_ROWS = 1 << 17, 256


class PackedColumns:
    """A column is a few long strings. One that was not held costs another pass over the file."""

    def __init__(
        self, rows: Iterator[Row], held: Iterable[int], again: Callable[[], Iterator[Row]]
    ) -> None:
        self.again = again
        self.pieces: dict[int, list[str]] = {}
        self.lines = self._read(rows, sorted(held))

    def _read(self, rows: Iterator[Row], held: list[int]) -> list[int]:
        lines: list[int] = []
        pieces: list[list[str]] = [[] for _ in held]
        picked = ((line, [cells[i] for i in held]) for line, cells in rows)
        while batch := list(islice(picked, min(_BATCH_CELLS // len(held) + 1, _BATCH_ROWS))):
            numbers, cells = zip(*batch, strict=True)
            lines += numbers
            for piece, column in zip(pieces, zip(*cells, strict=True), strict=True):
                piece.append("\0".join(column))
        self.pieces.update(zip(held, pieces, strict=True))
        return lines

    def cells(self, column: int) -> list[str]:
        if column not in self.pieces:
            self._read(self.again(), [column])
        return "\0".join(self.pieces[column]).split("\0")


class LazyColumns(Sequence[Any]):
    """`read` of each of `keys`, when it is asked for."""

    def __init__(self, read: Callable[[Any], Any], keys: Sequence[Any]) -> None:
        self.read, self.keys = read, keys

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, position: Any) -> Any:
        return self.read(self.keys[position])
