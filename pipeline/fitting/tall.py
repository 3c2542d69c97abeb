"""An unscreened least-squares fit of a dask array, from a Gram matrix summed over row chunks."""

from typing import Any

import numpy as np

from ..errors import SisnetError
from ..results.model import Model
from ..solvers.gram import LeastSquares
from .describe import describe_fit
from .search import plan_search, tune_whole
from .select import Job
from .workspace import Scaling


def fit_tall(array: Any, job: Job) -> Model:
    """Two passes, each holding a chunk a thread. The trait uses all rows, with no covariates."""
    import dask
    import dask.array as da

    trait, n_rows = job.trait, len(job.trait.y)
    array = array.astype(float).rechunk({1: -1})
    present = ~da.isnan(array)
    totals, seen, low, high = dask.compute(
        da.nansum(array, 0),
        present.sum(0),
        da.where(present, array, np.inf).min(0),
        da.where(present, array, -np.inf).max(0),
    )
    if len(infinite := np.flatnonzero((low == -np.inf) | (high == np.inf))):
        raise SisnetError(
            f"X: feature {infinite[0]} holds infinity. Correct the value, or make it NaN for "
            "missing."
        )
    means = totals / np.maximum(seen, 1)
    centred = da.where(present, array - means, 0)
    gram, cov = dask.compute(
        centred.T @ centred, centred.T @ da.from_array(trait.residual, array.chunks[0:1])
    )
    index = np.flatnonzero(high > low)
    if not len(index):
        raise SisnetError("X: every predictor is constant or all missing.")
    units = np.sqrt(n_rows / gram.diagonal()[index])
    gram = gram[np.ix_(index, index)] * np.outer(units, units) / n_rows
    distinct = ~np.tril(np.abs(gram) > 1 - 1e-12, -1).any(axis=1)
    index, units, gram = (
        index[distinct],
        units[distinct],
        np.ascontiguousarray(gram[np.ix_(distinct, distinct)]),
    )
    problem = LeastSquares(
        gram, cov[index] * units / n_rows, float(np.mean(trait.residual**2)), job.options.rescale
    )
    search = plan_search(trait, job.options, len(index), len(index), False)
    scaling = Scaling(index, means[index], units, np.empty((0, len(index))))
    return describe_fit(
        trait, scaling, problem, tune_whole(problem, trait, search, False), search, job.options
    )
