"""The options of a fit, shared by the command line, the functions and the estimators."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from .errors import SisnetError
from .solvers.methods import METHODS, Method

FAMILIES = ("gaussian", "binomial", "cox", "poisson")  # modules of `families`; the general first
SECOND_COLUMNS = ("event", "offset")  # options that name a second column of a trait
DESIGN_COLUMNS = ("weights", "variance_group", "trial")  # and those that bear on its variance
USUAL_RATE = 0.05
EMPTY_WINDOW = "no variant lies within its window"  # which is no fault of the run
CHOICES = {
    "method": tuple(METHODS),
    "criterion": ("auto", "bic", "ebic", "aic", "gcv", "cv"),
    "rescale": ("calibrated", "paper", "none"),
    "family": ("auto", *FAMILIES),
    "weight_form": ("exact", "offset"),
    "transform": ("rank", "none"),
    "coding": ("additive", "dominant", "recessive"),
}
RANGES: dict[str, tuple[type, float, float]] = {
    "screen_size": (int, 1, 1e10),
    "rounds": (int, 1, 1000),
    "folds": (int, 2, 1000),
    "seed": (int, 0, 2**63),
    "gamma": (float, 0, 20),
    "maf": (float, 0, 0.5),
    "ploidy": (int, 1, 32),
    "max_missing": (float, 0, 1),
    "error_rate": (float, 1e-12, 0.5),
    "cis": (int, 0, 1e10),
}


@dataclass(frozen=True)
class Request:
    """The inputs and outputs of a run. What changes the fit itself is in `Options`."""

    data: Any
    y: Any = None
    covariates: Any = None
    client: Any = None
    trait: Any = None
    all_traits: bool = False
    covar_name: Any = None
    keep: Any = None
    remove: Any = None
    extract: Any = None
    exclude: Any = None
    region: Any = None
    mac: float | None = None
    min_info: float | None = None
    condition: Any = None
    genes: Any = None
    set_list: Any = None
    annotations: Any = None
    masks: Any = None
    kinship: Any = None
    event: Any = None
    offset: Any = None
    repeated: bool = False
    trial: Any = None
    weights: Any = None
    variance_group: Any = None
    transpose: bool = False
    map: Any = None
    quiet: bool = False
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    report: bool | None = None
    all_stats: bool = False
    stats_format: str | None = None


@dataclass(frozen=True)
class Options:
    method: str = "aenet"
    criterion: str = "auto"
    rescale: str = "calibrated"
    family: str = "auto"
    weight_form: str = "exact"
    screen_size: int | None = None
    rounds: int | None = None
    folds: int = 5
    seed: int = 0
    gamma: float | None = None
    maf: float = 0.0
    max_missing: float = 1.0
    mixed: bool = False
    error_rate: float | None = None
    transform: str = "none"
    ploidy: int | None = None  # None where the predictors are not known to be dosages
    coding: str = "additive"
    cis: int | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise SisnetError(f"{name} is {value!r}: choose from {', '.join(choices)}.")
        for name, limits in RANGES.items():
            object.__setattr__(self, name, in_range(name, getattr(self, name), *limits))
        if self.mixed not in (True, False):
            raise SisnetError(f"mixed is {self.mixed!r}: it must be True or False.")
        object.__setattr__(self, "mixed", bool(self.mixed))
        if self.mixed and self.criterion == "cv":
            raise SisnetError(
                "--mixed sets its own shrinkage, so it takes no --criterion cv. Give only one."
            )
        if self.cis is not None:
            if self.family not in ("auto", "gaussian") or self.criterion == "cv":
                raise SisnetError("--cis serves quantitative traits, and takes no --criterion cv.")
            object.__setattr__(self, "family", "gaussian")

    @property
    def rate(self) -> float | None:
        """The error rate in force."""
        return self.error_rate or (USUAL_RATE if self.mixed or self.cis is not None else None)

    @property
    def penalty(self) -> Method:
        return METHODS[self.method]

    def offset(self, n_samples: int) -> float:
        """What is added to a coefficient's size to make its adaptive weight."""
        return 1 / n_samples if self.weight_form == "offset" else 0.0

    def idle(self, given: Collection[str], task: str) -> list[str]:
        """A warning for each of the `given` options that cannot apply."""
        why, method = {}, f"with --method {self.method}"
        if self.criterion != "cv":
            why["folds"] = "without --criterion cv"
            if task != "stability" and not self.rate:
                why["seed"] = "here, since nothing is random"
        if not self.penalty.adaptive:
            why |= dict.fromkeys(("gamma", "weight_form"), method)
        if not self.penalty.ridged:
            why["rescale"] = method
        unused = "method", "criterion", "rescale", "weight_form", "rounds", "folds", "gamma"
        if task == "screen":
            why |= dict.fromkeys((*unused, "error_rate"), "on a screen, which fits no model")
        if self.cis is not None:
            why |= dict.fromkeys(
                ("rounds", "screen_size"), "with --cis, which tests a whole window"
            )
        if task == "genes":
            why |= dict.fromkeys((*unused, "screen_size"), "on the tests of genes")
        elif task != "fit":
            why["genes"] = "here, since only a fit has loci to name"
        return [f"--{k.replace('_', '-')} has no effect {why[k]}." for k in why if k in given]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """From keyword arguments, where None asks for the default."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(given) - set(known)):
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**{name: value for name, value in given.items() if value is not None})


def in_range(name: str, value: Any, kind: type, low: float, high: float) -> Any:
    if value is None:
        return None
    number: Any = value
    if not isinstance(value, Integral if kind is int else Real) or not low <= number <= high:
        what = "a whole number" if kind is int else "a number"
        raise SisnetError(f"{name} is {value!r}: it must be {what} from {low:g} to {high:g}.")
    return kind(value)
