"""Each variant's minor allele count and imputation quality, in one pass."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..engine.engine import Engine
from ..engine.plan import ask
from ..screening.columns import Columns
from ..screening.spans import Reader, SpanTask
from ..screening.tally import check_dosages


class AlleleCounts(NamedTuple):
    mac: np.ndarray
    maf: np.ndarray
    info: np.ndarray  # NaN for a constant


def minor_frequency(columns: Columns, ploidy: int) -> np.ndarray:
    return np.minimum(columns.means, ploidy - columns.means) / ploidy


def allele_counts(engine: Engine, rows: np.ndarray) -> AlleleCounts:
    """Over the called among these samples. The quality is MaCH's r2 (Li et al. 2010), as in plink2:

    var(dosage) / (ploidy f (1 - f))        for the frequency f
    """
    data, layout = engine.data, engine.layout
    edges, shared = (
        [*layout.edges[: -1 : layout.blocks_per_task], data.n_features],
        (rows, data.ploidy),
    )
    tasks = [SpanTask(_count, *span, shared, span) for span in pairwise(map(int, edges))]
    return AlleleCounts(*np.hstack(engine.run(ask(tasks))))


def _count(reader: Reader, shared: tuple[np.ndarray, int], span: tuple[int, int]) -> np.ndarray:
    (rows, ploidy), found = shared, []
    for _, block in reader.span(*span):
        check_dosages(block, ploidy)
        columns = Columns(block, rows)
        maf, alleles = minor_frequency(columns, ploidy), ploidy * (len(rows) - columns.missing)
        with np.errstate(divide="ignore", invalid="ignore"):
            found.append([maf * alleles, maf, columns.lengths**2 / (alleles * maf * (1 - maf))])
    return np.hstack(found, dtype=np.float32)
