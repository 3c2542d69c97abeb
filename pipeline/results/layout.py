"""The tables of a result, long over traits, as plain columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..sources.base import VARIANT_FIELDS
from .model import Model, Record, unpack_text

Columns = dict[str, list[Any]]


def _columns(records: Sequence[Record], names: Sequence[str]) -> Columns:
    return {name: [record.get(name) for record in records] for name in names}


def coefficients(models: Sequence[Model], variants: bool) -> Columns:
    records = [
        predictor
        | {
            "trait": model.trait,
            "proxies": ",".join(predictor["proxies"]),
            "odds_ratio": float(np.exp(min(predictor["coef"], 700))) if model.classes else None,
        }
        for model in models
        for predictor in model.predictors
    ]
    odds = ["odds_ratio"] if any(model.classes for model in models) else []
    return _columns(
        records,
        ["trait", "feature", "coef", "se", "proxies", *VARIANT_FIELDS * variants, *odds, "column"],
    )


def covariates(models: Sequence[Model]) -> Columns:
    records = [
        term | {"trait": model.trait, "covariate": term["name"]}
        for model in models
        for term in model.covariates
    ]
    return _columns(records, ["trait", "covariate", "level", "coef", "mean"])


def stability(models: Sequence[Model], variants: bool) -> Columns:
    records = [
        record
        | {"trait": model.trait, "stable": record["frequency"] >= model.stability["threshold"]}
        for model in models
        for record in model.stability.get("frequencies", [])
    ]
    return _columns(
        records,
        [
            "trait",
            "feature",
            "frequency",
            "stable",
            "group",
            "group_frequency",
            *VARIANT_FIELDS * variants,
            "column",
        ],
    )


def screen(models: Sequence[Model], variants: bool) -> Columns:
    sources = (
        {"feature": "feature", "correlation": "score"}
        | ({"chrom": "chrom", "pos": "pos"} if variants else {})
        | {"column": "column"}
    )
    table: Columns = {name: [] for name in ("trait", *sources)}
    for model in models:
        if "screen_column" in model.details:
            table["trait"] += [model.trait] * len(model.details["screen_column"])
            for name, key in sources.items():
                values = model.details[f"screen_{key}"]
                table[name] += unpack_text(values) if values.dtype == np.uint8 else values.tolist()
    return table


def summary(models: Sequence[Model]) -> Columns:
    records = [
        {
            "trait": model.trait,
            "family": model.family,
            "samples": model.counts["samples"],
            "screened": model.counts["screened"],
            "inflation": model.inflation(),
        }
        | (
            {"selected": len(model.predictors), "intercept": model.intercept}
            if model.tuning
            else {}
        )
        | {key: model.tuning[key] for key in ("criterion", "l1", "l2", "gamma") if model.tuning}
        | {key: model.search[key] for key in ("passes", "stopped") if model.search}
        | {f"cv_{key}": value for key, value in model.validation.items()}
        | {key: value for key, value in model.stability.items() if key != "frequencies"}
        for model in models
    ]
    return _columns(records, list(dict.fromkeys(key for record in records for key in record)))
