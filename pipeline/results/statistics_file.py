"""Every predictor's test, streamed to statistics.tsv or statistics.parquet."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..association.marginal import COLUMNS
from ..errors import SisnetError, require
from ..files import atomic
from ..records import VARIANT_FIELDS
from ..sources.base import Features, labels
from .tsv import tsv_writer

Write = Callable[[str, Features, np.ndarray], None]  # a trait, some predictors and their `COLUMNS`
_BEFORE_FIELDS = 4


def check_format(kind: str | None) -> bool:
    """Whether one was asked for."""
    if kind not in (None, "tsv", "parquet"):
        raise SisnetError(f"stats_format is {kind!r}: choose from tsv, parquet.")
    if kind == "parquet":
        require("pyarrow.parquet", "parquet", "writing statistics.parquet")
    return kind is not None


@contextmanager
def statistics_writer(folder: Path, kind: str, variants: bool) -> Iterator[Write]:
    fields = VARIANT_FIELDS * variants
    names = ["trait", "feature", *COLUMNS[:_BEFORE_FIELDS], *fields, *COLUMNS[_BEFORE_FIELDS:]]
    writer = _parquet_writer if kind == "parquet" else tsv_writer
    with writer(folder / f"statistics.{kind}", names) as append:

        def write(trait: str, features: Features, values: np.ndarray) -> None:
            ids, (first, last) = labels(features), np.split(values, [_BEFORE_FIELDS])
            append([[trait] * len(ids), ids, first, *(features[name] for name in fields), last])

        yield write


@contextmanager
def _parquet_writer(path: Path, names: list[str]) -> Iterator[Callable[[Any], None]]:
    """As `tsv_writer`. NaN becomes null."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    kinds = dict.fromkeys(COLUMNS, pa.float64()) | {"pos": pa.int64()}
    schema = pa.schema([(name, kinds.get(name, pa.string())) for name in names])
    repeated = ["trait", "chrom", "effect_allele", "other_allele"]
    with ExitStack() as stack:
        temporary = stack.enter_context(atomic(path))
        file = stack.enter_context(pq.ParquetWriter(temporary, schema, use_dictionary=repeated))

        def append(columns: Any) -> None:
            flat = [one for c in columns for one in (c if getattr(c, "ndim", 1) == 2 else [c])]
            pairs = zip(flat, schema.types, strict=True)
            arrays = [pa.array(values, kind, from_pandas=True) for values, kind in pairs]
            file.write_table(pa.table(arrays, schema=schema))

        yield append
