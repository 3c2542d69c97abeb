"""The package's functions. They and the command line are fronts on `fitting.analysis`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .files import locate
from .messages import Messages
from .options import in_range
from .results.result import Result
from .results.storage import read_folder
from .runs.cluster import cluster_errors, runner_for
from .sources.base import Dataset
from .sources.detect import open_dataset

Location = str | os.PathLike[str]


def open(data: Any, *, transpose: bool = False, quiet: bool = False) -> Dataset:
    """Open a path, a URL, a pattern, a list of files or an array, without reading its values.

    A format that cannot be scanned in place is first copied to a temporary folder. `transpose`
    is for a table with its predictors in rows.
    """
    return open_dataset(data, Messages(quiet), transpose)


def convert(
    data: Any,
    store: Location,
    *,
    transpose: bool = False,
    chunk_size: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    quiet: bool = False,
) -> Dataset:
    """Stream anything that `open` takes into a sisnet store, and open that.

    `chunk_size` is the predictors to a chunk; the default fills 8 MiB. An interrupted conversion
    continues when called again.
    """
    from .sources.store_writer import write_store

    messages, runner, target = Messages(quiet), runner_for(client), locate(store)
    size = in_range("chunk_size", chunk_size, int, 1, 1e10)
    with cluster_errors(runner.client):
        write_store(
            lambda scratch: open_dataset(data, messages, transpose, scratch),
            target,
            runner,
            messages,
            overwrite,
            size,
        )
    return open_dataset(target, messages)


def fit(
    data: Any,
    y: Any = None,
    covariates: Any = None,
    client: Any = None,
    *,
    trait: str | Sequence[str] | None = None,
    **options: Any,
) -> Result:
    """Screen, gather and fit a sparse model for each trait.

    Args:
        data: Anything that `open` takes, samples x predictors.
        y: A vector, a pandas Series or DataFrame, or a table's path. It is joined by sample id
            where both sides have ids, and otherwise by order. None takes the .fam phenotype.
        covariates: Unpenalised covariates, given likewise.
        client: A `distributed.Client`. By default an active one, or else Dask threads.
        trait: Which columns of `y` to fit. A DataFrame's are all fitted by default.
        **options: The command line's options, with underscores: `method`, `criterion`,
            `screen_size`, `rounds`, `rescale`, `gamma`, `weight_form`, `family`, `folds`, `seed`,
            `maf`, `max_missing`, `keep`, `covar_name`, `all_traits`, `quiet`; and `out`,
            `overwrite`, `report` and `all_stats`, to write a folder and be able to resume.
    """
    return _analyse("fit", data, y, covariates, client, trait, options)


def screen(
    data: Any,
    y: Any = None,
    covariates: Any = None,
    client: Any = None,
    *,
    trait: str | Sequence[str] | None = None,
    **options: Any,
) -> Result:
    """One pass of Sure Independence Screening, in `Result.screen`. Arguments are as for `fit`."""
    return _analyse("screen", data, y, covariates, client, trait, options)


def stability(
    data: Any,
    y: Any = None,
    covariates: Any = None,
    client: Any = None,
    *,
    trait: str | Sequence[str] | None = None,
    replicates: int = 100,
    threshold: float = 0.6,
    **options: Any,
) -> Result:
    """Repeat `fit` on `replicates` half-samples, in complementary pairs. See `Result.frequencies`.

    A predictor is stable if its frequency reaches `threshold`, which must exceed a half.
    """
    inputs = data, y, covariates, client, trait, options
    return _analyse("stability", *inputs, replicates=replicates, threshold=threshold)


def _analyse(task: str, *inputs: Any, **settings: Any) -> Result:
    from .fitting.analysis import Request, analyse  # loads numba, which `convert` does without

    return analyse(task, Request.of(*inputs), **settings)


def load(path: Location) -> Result:
    """Open a folder written by `Result.save` or the command line."""
    return Result(*read_folder(Path(path)))
