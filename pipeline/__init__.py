"""Genome-wide association studies: loci, credible sets and polygenic scores.

Start with `sisnet.fit`, which finds the few predictors that matter among millions, in data larger
than memory. It returns a `Result`, which `sisnet.plots` draws.

Names are imported on first use, so that `sisnet --help` starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import SisnetError

if TYPE_CHECKING:
    from . import plots, simulation, solvers
    from .api import convert, fit, genes, load, open, screen, stability
    from .estimators import (
        AdaptiveElasticNet,
        ScreenedAdaptiveElasticNet,
        ScreenedAdaptiveElasticNetClassifier,
        SureIndependenceScreening,
    )
    from .results.result import Result
    from .simulation import simulate
    from .sources.base import Dataset

__all__ = [
    "AdaptiveElasticNet",
    "Dataset",
    "Result",
    "ScreenedAdaptiveElasticNet",
    "ScreenedAdaptiveElasticNetClassifier",
    "SisnetError",
    "SureIndependenceScreening",
    "__version__",
    "convert",
    "fit",
    "genes",
    "load",
    "open",
    "plots",
    "screen",
    "simulate",
    "simulation",
    "solvers",
    "stability",
]
_HOMES = {"Dataset": "sources.base", "Result": "results.result", "simulate": "simulation"}


def __getattr__(name: str) -> Any:
    if name in ("plots", "simulation", "solvers"):
        return import_module(f".{name}", __name__)
    if name not in __all__:
        raise AttributeError(f"module 'sisnet' has no attribute {name!r}")
    home = _HOMES.get(name, "api" if name.islower() else "estimators")
    return getattr(import_module(f".{home}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
