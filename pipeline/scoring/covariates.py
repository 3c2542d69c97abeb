"""The covariates' part of a linear score."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.engine import Engine
from ..errors import SisnetError, count, some
from ..messages import Messages
from ..records import Run, TraitResult
from ..sources.base import labels
from ..tables.join import is_absent
from ..tables.joined import Joined
from ..tables.table import plain_label
from .locating import known_chromosomes
from .matching import match


def condition_part(run: Run, models: list[TraitResult], engine: Engine) -> np.ndarray:
    """That of the variants of --condition, which come from the genotypes. They leave `models`."""
    data, part = engine.data, np.zeros((engine.data.n_samples, len(models)))
    if not (table := run.options.get("condition")):
        return part
    ours = {k: np.array(v, int if k in ("pos", "column") else object) for k, v in table.items()}
    found, dosages = match(ours, run.input, data, known_chromosomes(run)), {}
    for name, column, swapped in zip(labels(ours), found.column, found.swapped, strict=True):
        values = data.read(column, column + 1).values()[0] if column >= 0 else np.nan
        dosages[name] = data.ploidy - values if swapped else values
    if len(absent := labels(ours)[found.column < 0]):
        engine.messages.warn(f"The fit was given {some(absent)}, which take their training means.")
    for i, model in enumerate(models):
        for term in (term for term in model.covariates if term.name in dosages):
            part[:, i] += np.nan_to_num(term.coef * (dosages[term.name] - term.mean))
        others = tuple(term for term in model.covariates if term.name not in dosages)
        models[i] = replace(model, covariates=others)
    return part


def covariate_part(models: Sequence[TraitResult], given: Any, engine: Engine) -> np.ndarray:
    data, messages = engine.data, engine.messages
    part = np.zeros((data.n_samples, len(models)))
    categorical = {
        term.name: term.level is not None for model in models for term in model.covariates
    }
    if given is None or not categorical:
        if categorical:
            messages.note(
                "No covariates were given, so this is the predictors' part only, with the "
                "covariates at their training means."
            )
            for model in models:
                _check_average(model, messages)
        elif given is not None and not any(model.second_column for model in models):
            messages.note("The model has no covariates, so those given are not used.")
        return part
    table = Joined(given, "covariate", list(categorical), data.samples, data.n_samples, messages)
    for name in categorical:
        values = table.values(name, as_text=categorical[name])
        absent = is_absent(values)
        if values.dtype == object and not categorical[name]:
            raise SisnetError(
                f"{table.origin}: the covariate {name!r} is text, but was numeric in the fit."
            )
        if absent.any():
            messages.note(
                f"Covariate {name!r} is missing for {count(int(absent.sum()), 'sample')}, and "
                "takes its training mean there."
            )
        folded = np.array(list(map(plain_label, values)), object) if categorical[name] else values
        for i, model in enumerate(models):
            terms = [term for term in model.covariates if term.name == name]
            known = ~absent
            if categorical[name]:
                known = np.isin(folded, [plain_label(term.level or "") for term in terms])
                if (unseen := ~known & ~absent).any():
                    messages.note(
                        f"Covariate {name!r} has levels that the fit of {model.trait!r} never saw "
                        f"({some(sorted(set(values[unseen])))}; "
                        f"{count(int(unseen.sum()), 'sample')}). They take the training average."
                    )
            if terms and not known.all():
                _check_average(model, messages)
            for term in terms:
                value = folded == plain_label(term.level or "") if categorical[name] else values
                part[known, i] += term.coef * (value[known] - term.mean)
    return part


def _check_average(model: TraitResult, messages: Messages) -> None:
    """A covariate that separates the classes has a huge coefficient, and no meaningful average."""
    if any("covariate separates" in warning for warning in model.warnings):
        messages.warn(
            f"A covariate separated some samples in the fit of {model.trait!r}, so where "
            "covariates take their means the predictions are far from true. Give every sample's "
            "covariates, or use only the order of the linear scores."
        )
