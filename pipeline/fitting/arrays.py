"""One vector against one matrix, by row order and in silence: for estimators and studies."""

from typing import Any

import numpy as np

from ..families import family_named
from ..messages import Messages
from ..options import FAMILIES, Options
from ..records import TraitResult
from ..screening.runner import Runner
from ..sources.detect import open_dataset
from ..sources.kinship import open_kinship, places_in
from .batch import Batch
from .engine import Engine
from .kinship import kinship_from
from .plans import Task
from .trait import Trait


def array_trait(y: np.ndarray, options: Options) -> Trait:
    """`y` is finite, and coded already."""
    family = family_named(FAMILIES[0] if options.family == "auto" else options.family)
    return Trait.bare(family(y.astype(float))).check()


def fit_arrays(
    X: Any, y: np.ndarray, options: Options, runner: Runner, task: str = "fit", kinship: Any = None
) -> TraitResult:
    messages = Messages(quiet=True)
    engine = Engine(open_dataset(X, messages), runner, messages)
    other = None
    if kinship is not None:
        opened = open_kinship(kinship, messages)
        other = kinship_from(opened, places_in(opened, engine.data, messages))
    batch = Batch(
        engine, ["y"], lambda *_: array_trait(y, options), options, task != "screen", other
    )
    return batch.run(Task(task, engine.data, loci=False))[0]
