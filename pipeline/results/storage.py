"""A result's folder: model.json, the tables, and details.npz for paths and plots."""

import json
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..errors import SisnetError
from ..files import atomic
from . import layout
from .model import Model, Record
from .tsv import write_tsv

FORMAT_VERSION = 1
OUTPUTS = (
    "screen.tsv",
    "coefficients.tsv",
    "covariates.tsv",
    "stability.tsv",
    "statistics.tsv",
    "details.npz",
    "report.html",
    "model.json",
)


def write_folder(folder: Path, models: list[Model], about: Record) -> None:
    variants = about["input"]["variants"]
    write_tsv(folder / "screen.tsv", layout.screen(models, variants))
    if about["task"] == "fit":
        write_tsv(folder / "coefficients.tsv", layout.coefficients(models, variants))
        if any(model.covariates for model in models):
            write_tsv(folder / "covariates.tsv", layout.covariates(models))
    if about["task"] == "stability":
        write_tsv(folder / "stability.tsv", layout.stability(models, variants))
    arrays: dict[str, Any] = {
        f"{i}.{key}": values
        for i, model in enumerate(models)
        for key, values in model.details.items()
    }
    with atomic(folder / "details.npz") as path:
        np.savez(path, **arrays)
    document = {
        "format_version": FORMAT_VERSION,
        **about,
        "traits": [model.to_record() for model in models],
    }
    with atomic(folder / "model.json") as path:
        path.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def read_folder(location: Path) -> tuple[list[Model], Record]:
    """model.json alone is enough to predict, so details.npz may be absent."""
    path = location if location.is_file() else location / "model.json"
    if not path.is_file():
        raise SisnetError(f"{path}: no such file. Name the --out folder of a finished run.")
    try:
        about = json.loads(path.read_bytes())
        if (version := about.pop("format_version")) != FORMAT_VERSION:
            raise SisnetError(
                f"{path} has format version {version}, and this sisnet reads version "
                f"{FORMAT_VERSION}. Upgrade sisnet."
            )
        models = [Model(**record) for record in about.pop("traits")]
        _validate(models, about)
        path = path.with_name("details.npz")
        if path.exists():
            with open(path, "rb") as file:
                for key, values in np.load(file).items():
                    position, name = key.split(".")
                    models[int(position)].details[name] = values
    except SisnetError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, BadZipFile) as error:
        raise SisnetError(
            f"{path} is damaged, or not from sisnet ({type(error).__name__}: {error}). Copy it "
            "again, or refit."
        ) from None
    return models, about


def _validate(models: list[Model], about: Record) -> None:
    n_features = about["input"]["n_features"]
    if not models or about["task"] not in ("fit", "screen", "stability"):
        raise ValueError("it holds no result")
    for model in models:
        terms = [
            term[key] for term in (*model.predictors, *model.covariates) for key in ("coef", "mean")
        ]
        if not np.isfinite(np.array([model.intercept, *terms], float)).all():
            raise ValueError("a coefficient is not a finite number")
        if not all(
            0 <= p["column"] < n_features and isinstance(p["id"], str) for p in model.predictors
        ):
            raise ValueError("a predictor is out of range")
