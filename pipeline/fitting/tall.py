"""An unscreened least-squares fit of a dask array, from a Gram matrix summed over row chunks.

Every other fit goes through `plans`, which gathers whole columns. This one is for arrays too tall
for that, and joins the others at the tuner.
"""

from typing import Any

import numpy as np

from ..errors import SisnetError
from ..null.model import NullModel
from ..null.workspace import Scaling
from ..records import TraitResult
from ..selection.describe import describe_fit
from ..selection.search import plan_search, tune_whole
from ..solvers.gram import LeastSquares


def fit_tall(array: Any, null: NullModel) -> TraitResult:
    """Two passes, each holding a chunk a thread. The trait uses all rows, with no covariates."""
    import dask
    import dask.array as da

    residual, n_rows = null.trait.null.residual, len(null.trait.rows)
    array = array.astype(float).rechunk({1: -1})
    present = ~da.isnan(array)
    ends = da.where(present, array, np.inf).min(0), da.where(present, array, -np.inf).max(0)
    totals, seen, low, high = dask.compute(da.nansum(array, 0), present.sum(0), *ends)
    if len(infinite := np.flatnonzero((low == -np.inf) | (high == np.inf))):
        raise SisnetError(
            f"X: feature {infinite[0]} holds infinity. Correct the value, or make it NaN for "
            "missing."
        )
    means = totals / np.maximum(seen, 1)
    centred = da.where(present, array - means, 0)
    gram, cov = dask.compute(
        centred.T @ centred, centred.T @ da.from_array(residual, array.chunks[0:1])
    )
    index = np.flatnonzero(high > low)
    if not len(index):
        raise SisnetError("X: every predictor is constant or all missing.")
    units = np.sqrt(n_rows / gram.diagonal()[index])
    gram = gram[np.ix_(index, index)] * np.outer(units, units) / n_rows
    distinct = ~np.tril(np.abs(gram) > 1 - 1e-12, -1).any(axis=1)
    index, units, gram = index[distinct], units[distinct], gram[np.ix_(distinct, distinct)]
    moments = np.ascontiguousarray(gram), cov[index] * units / n_rows, float(np.mean(residual**2))
    problem = LeastSquares(*moments, null.options.rescale, null.trait.null.coef)
    search = plan_search(null, len(index), len(index), False)
    scaling = Scaling(index, means[index], units, np.zeros((1, len(index))))
    return describe_fit(null, scaling, problem, *tune_whole(problem, search, False), search)
