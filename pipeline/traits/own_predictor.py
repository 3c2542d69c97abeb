"""A trait is never its own predictor."""

import numpy as np

from ..errors import SisnetError, some
from ..families.base import mid_ranks
from ..messages import Messages
from ..records import TraitResult
from ..screening.block import Block
from ..sources.base import Dataset
from ..sources.concat import Concat
from ..tables.join import by_sample, is_absent
from ..tables.table import Table


class Blanked(Concat):
    """Some predictors are all missing, so are never kept, and the rest keep their columns."""

    def __init__(self, data: Dataset, columns: np.ndarray) -> None:
        super().__init__([data])
        self.columns = columns

    def read_block(self, start: int, stop: int) -> Block:
        block = super().read_block(start, stop)
        here = self.columns[(self.columns >= start) & (self.columns < stop)]
        if not len(here):
            return block
        data = block.data.copy()
        data[here - start] = 0b01010101 if block.packed else np.nan
        return Block(data, self.n_samples)

    read_columns = Dataset.read_columns  # the part's own would not be blank

    def signature(self) -> str:
        return f"{self.parts[0].signature()} without {self.columns.tolist()}"


def without_traits(
    data: Dataset, table: Table, columns: list[int], rows: np.ndarray, messages: Messages
) -> Dataset:
    """The data, with any predictor blanked that has a trait's name and follows its values."""
    if table is data.phenotypes():
        return data
    if any(part.location == table.origin for part in getattr(data, "parts", ())):
        raise SisnetError(
            f"{table.origin} is both the table of traits and one of the files of predictors. Name "
            "the predictors' files without it."
        )
    if not data.has_names or data.holds_variants():
        return data
    traits = {table.names[i].casefold(): i for i in columns}
    copies = {
        start + i: name
        for start, batch in data.feature_batches()
        for i, name in enumerate(batch["feature"].tolist())
        if name.casefold() in traits
        and _alike(
            data.read(start + i, start + i + 1).values()[0], table, traits[name.casefold()], rows
        )
    }
    if not copies:
        return data
    if len(copies) == data.n_features:
        raise SisnetError(
            f"{data.location}: every predictor is also a trait ({some(copies.values())}). Choose "
            "the traits with --trait."
        )
    messages.note(
        f"{data.location}: left out of the predictors, being traits: {some(copies.values(), 20)}."
    )
    return Blanked(data, np.array(list(copies)))


def _alike(predictor: np.ndarray, table: Table, column: int, rows: np.ndarray) -> bool:
    try:
        trait = by_sample(table.values(column, Messages(quiet=True), used=rows[rows >= 0]), rows)
    except SisnetError:  # which is raised again when the trait is built
        return False
    both = ~is_absent(trait) & ~np.isnan(predictor)
    pair = []
    for values in (trait[both], predictor[both]):
        if len(set(values)) < 2:
            return False
        pair.append(mid_ranks(values) if table.in_file or values.dtype == object else values)
    # In a file it may be rounded or transformed. A Series keeps a name through any arithmetic.
    return bool(abs(np.corrcoef(pair[0], pair[1])[0, 1]) > (0.999 if table.in_file else 1 - 1e-12))


def warn_of_copy(model: TraitResult, data: Dataset, messages: Messages) -> None:
    """A copy under another name shows only in the scan, and might be a true finding."""
    screen = model.screen
    if screen is not None and len(screen.score) and abs(abs(screen.score[0]) - 1) < 1e-9:
        name = data.features(screen.column[:1])["feature"][0]
        messages.warn(
            f"{model.trait}: the predictor {name!r} is perfectly correlated with the trait. If it "
            "is the trait itself, remove it from the predictors."
        )
