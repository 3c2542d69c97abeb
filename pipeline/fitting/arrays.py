"""One vector against one matrix, by row order and in silence: for estimators and studies."""

from typing import Any

import numpy as np

from ..messages import Messages
from ..options import Options
from ..results.model import Model
from ..screening.runner import Runner
from ..sources.base import Dataset
from ..sources.detect import open_dataset
from .crossval import cross_validate
from .engine import Engine
from .select import Job, screen, select
from .trait import Trait


def array_job(data: Dataset, y: np.ndarray, options: Options) -> Job:
    """`y` is finite, and 0 or 1 for the binomial family."""
    family, classes = (
        ("binomial", ["0", "1"]) if options.family == "binomial" else ("gaussian", None)
    )
    trait = Trait(
        "y",
        family,
        np.arange(len(y)),
        y.astype(float),
        np.empty((0, len(y))),
        [],
        classes,
        {"samples": len(y)},
    )
    return Job(trait.check(), options, data.n_features)


def fit_arrays(
    X: Any, y: np.ndarray, options: Options, runner: Runner, screen_only: bool = False
) -> Model:
    messages = Messages(quiet=True)
    data = open_dataset(X, messages)
    job, engine = array_job(data, y, options), Engine(data, runner, messages)
    engine.require_room(job.trait, job.size, options, solves=int(not screen_only))
    if screen_only:
        return engine.run(screen(job))
    return engine.run(cross_validate(job, None) if options.criterion == "cv" else select(job))
