"""One whole run: open the inputs, fit every trait, and write the folder if there is one."""

import os
import platform
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, fields
from functools import partial
from numbers import Integral
from typing import Any

from .._version import __version__
from ..errors import SisnetError
from ..messages import Messages
from ..options import Options, in_range
from ..results import storage, summary
from ..results.model import Model, Record, add_names
from ..results.result import Result
from ..runs.cluster import runner_for
from ..runs.folder import output_folder
from ..sources.base import Dataset
from ..sources.detect import open_dataset
from .batch import Batch, identity
from .cohort import Cohort
from .crossval import cross_validate
from .engine import Engine, Plan
from .select import Job, screen, select
from .stability import stability


@dataclass(frozen=True)
class Request:
    """The inputs and outputs of a run. What changes the fit itself is in `options`."""

    data: Any
    y: Any
    covariates: Any
    client: Any
    trait: Any
    options: Options
    fold_labels: Any
    all_traits: bool = False
    covar_name: Any = None
    keep: Any = None
    transpose: bool = False
    quiet: bool = False
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    report: bool | None = None
    all_stats: bool = False

    @classmethod
    def of(
        cls, data: Any, y: Any, covariates: Any, client: Any, trait: Any, given: Record
    ) -> "Request":
        given = dict(given)
        own = {
            field.name: given.pop(field.name) for field in fields(cls)[7:] if field.name in given
        }
        labels = None if isinstance(given.get("folds"), Integral) else given.pop("folds", None)
        return cls(data, y, covariates, client, trait, Options.of(given), labels, **own)


def analyse(task: str, request: Request, command: str | None = None, **settings: Any) -> Result:
    """`task` is fit, screen or stability; `settings` are the task's own."""
    messages, options = Messages(request.quiet), request.options
    _check(task, request, settings)
    with ExitStack() as stack:
        output = None
        if request.out is not None:
            output = stack.enter_context(
                output_folder(request.out, storage.OUTPUTS, request.overwrite)
            )
        data = open_dataset(request.data, messages, request.transpose)
        for note in data.notes:
            messages.note(note)
        cohort = Cohort(
            data,
            request.y,
            messages,
            family=options.family,
            traits=request.trait,
            all_traits=request.all_traits,
            covariates=request.covariates,
            covariate_names=request.covar_name,
            keep=request.keep,
        )
        groups = None if request.fold_labels is None else cohort.groups(request.fold_labels)
        saved = (
            output.resume(
                identity(cohort, options, {"command": task, "fold labels": groups, **settings})
            )
            if output
            else None
        )
        engine = Engine(data, runner_for(request.client), messages, saved)
        plans: dict[str, Callable[[Job], Plan[Model]]] = {
            "screen": screen,
            "fit": partial(cross_validate, groups=groups) if options.criterion == "cv" else select,
            "stability": partial(stability, **settings),
        }
        batch = Batch(engine, cohort, options, solving=task != "screen")
        models = batch.run(plans[task])
        add_names(models, data)
        for model in models:
            messages.status(f"{model.trait}: {summary.dropped(model)}")
            for warning in model.warnings:
                messages.warn(f"{model.trait}: {warning}")
        about = {
            "task": task,
            "command": command,
            "versions": _versions(),
            "input": _describe_input(data, models),
            "options": asdict(options) | settings,
            "notes": messages.notes,
            "failures": batch.failures,
        }
        result = Result(models, about)
        if output:
            if request.all_stats:
                from .statistics import write_statistics

                jobs = (batch.job(model.trait, Messages(quiet=True)) for model in models)
                write_statistics(engine, jobs, output.staging / "statistics.tsv")
            result._write(
                output.staging, task != "screen" if request.report is None else request.report
            )
    return result


def _check(task: str, request: Request, settings: Record) -> None:
    cv = request.options.criterion == "cv"
    if request.all_stats and request.out is None:
        raise SisnetError("all_stats streams to a file, so it needs out=.")
    if request.fold_labels is not None and not cv:
        raise SisnetError("--folds is for cross-validation: give --criterion cv too.")
    if task == "stability":
        if cv:
            raise SisnetError(
                "stability selection needs a sparse model in each half: use a criterion other than "
                "cv."
            )
        settings["replicates"] = in_range("replicates", settings["replicates"], int, 2, 100_000)
        settings["threshold"] = in_range("threshold", settings["threshold"], float, 0.501, 1)
        if settings["replicates"] % 2:
            raise SisnetError("replicates must be even: half-samples come in complementary pairs.")


def _versions() -> dict[str, str]:
    libraries = {name: sys.modules[name].__version__ for name in ("numpy", "numba", "dask")}
    return {"sisnet": __version__, "python": platform.python_version(), **libraries}


def _describe_input(data: Dataset, models: list[Model]) -> Record:
    return {
        "location": data.location,
        "format": data.format,
        "n_samples": data.n_samples,
        "n_features": data.n_features,
        "has_names": data.has_names,
        "variants": "peak_chrom" in models[0].details,
    }
