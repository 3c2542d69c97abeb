"""The one way into a fit: the plan that a task and its options call for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..records import TraitResult
from .criterion import ByCriterion
from .crossval import ByCrossValidation
from .engine import Plan
from .null import NullModel
from .rescreen import rescreen, screen
from .stability import stability


def plan_for(
    task: str, settings: Mapping[str, Any], groups: np.ndarray | None, null: NullModel
) -> Plan[TraitResult]:
    """`settings` are the task's own, and `groups` each sample's fold label."""
    if task == "screen":
        return screen(null)
    if task == "stability":
        return stability(null, **settings)
    by_folds = null.options.criterion == "cv"
    tuner = ByCrossValidation(null, groups) if by_folds else ByCriterion(null)
    return rescreen(tuner, null.options.rounds)
