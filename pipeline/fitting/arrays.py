"""One vector against one matrix, by row order and in silence: for estimators and studies."""

from functools import partial
from typing import Any

import numpy as np

from ..families import family_named
from ..messages import Messages
from ..options import FAMILIES, Options
from ..records import TraitResult
from ..screening.runner import Runner
from ..sources.detect import open_dataset
from .batch import Batch
from .engine import Engine
from .plans import plan_for
from .trait import Trait


def array_trait(y: np.ndarray, options: Options) -> Trait:
    """`y` is finite, and coded already."""
    family = family_named(FAMILIES[0] if options.family == "auto" else options.family)
    return Trait.bare(family(y.astype(float))).check()


def fit_arrays(
    X: Any, y: np.ndarray, options: Options, runner: Runner, task: str = "fit"
) -> TraitResult:
    messages = Messages(quiet=True)
    engine = Engine(open_dataset(X, messages), runner, messages)
    batch = Batch(engine, ["y"], lambda *_: array_trait(y, options), options, task != "screen")
    return batch.run(partial(plan_for, task, {}, None))[0]
