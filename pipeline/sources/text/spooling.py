"""A table's cells, streamed into a temporary copy."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from ...screening.block import Block
from ...tables.numbers import NumberReader
from ...tables.rows import Row, Rows
from ...tables.sentinels import Sentinels
from ..coding import code_notes
from ..scratch import Scratch, Spool
from .letters import Letters

BATCH_VALUES = 1 << 22


def spool_rows(
    rows: Rows,
    data: Iterable[Row],
    used: Sequence[int],
    names: Sequence[str],
    scratch: Scratch,
    transpose: bool,
    kind: str,
    letters: Letters | None = None,
) -> Spool:
    """Copy the `used` cells of each row. The `letters` must then decode the copy."""
    reader = letters or NumberReader(rows.separator)

    def place(line: int, column: int) -> str:
        return f"{rows.location}, line {line}, column {names[column]!r}"

    def values() -> Iterator[np.ndarray]:
        for line, cells in data:
            yield reader.read([cells[i] for i in used], partial(place, line))
        reader.finish()

    def arrays(stream: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        while batch := list(islice(stream, BATCH_VALUES // max(len(names), 64) + 1)):
            yield np.array(batch) if transpose else np.array(batch).T

    n_samples = len(names) if transpose else None
    return (Spool if letters else TableSpool)(
        rows.location, kind, scratch, arrays(values()), n_samples
    )


class TableSpool(Spool):
    """A copy of a table, in which a code that can only mean missing is so."""

    def __init__(
        self,
        location: str,
        kind: str,
        scratch: Scratch,
        arrays: Iterable[np.ndarray],
        n_samples: int | None = None,
    ) -> None:
        sentinels = Sentinels(predictors=True)
        super().__init__(location, kind, scratch, map(sentinels.see, arrays), n_samples)
        self.missing_codes = sentinels.judge()[0]
        self.notes += code_notes(location, sentinels, "among its values", True)

    def read_block(self, start: int, stop: int) -> Block:
        block = super().read_block(start, stop)
        if not self.missing_codes:
            return block
        coded = np.isin(block.data, self.missing_codes)
        return Block(np.where(coded, np.nan, block.data), self.n_samples)
