"""One trait's result, as plain data."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..screening.candidates import Z_STEP, peak_edges
from ..sources.base import VARIANT_FIELDS, Dataset, labels

Record = dict[str, Any]


@dataclass
class Model:
    """Everything but `details` is JSON, laid out as docs/formats.md describes.

    The linear score is  intercept + sum(coef x) + sum(coef (covariate - mean)).
    """

    trait: str
    family: str
    intercept: float
    predictors: list[Record] = field(default_factory=list)
    covariates: list[Record] = field(default_factory=list)
    classes: list[str] | None = None
    tuning: Record = field(default_factory=dict)
    search: Record = field(default_factory=dict)
    validation: Record = field(default_factory=dict)
    stability: Record = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    details: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def columns(self) -> np.ndarray:
        return np.array([predictor["column"] for predictor in self.predictors], np.int64)

    def values(self, key: str) -> np.ndarray:
        return np.array([predictor[key] for predictor in self.predictors], float)

    def to_record(self) -> Record:
        return {name: value for name, value in vars(self).items() if name != "details"}

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.details | {
            "record": np.frombuffer(json.dumps(self.to_record()).encode(), np.uint8)
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Model":
        record = json.loads(arrays.pop("record").tobytes())
        return cls(**record, details=arrays)

    def chi_square(self, scores: np.ndarray) -> np.ndarray:
        """First-round scores as chi-squares of 1 df (for correlations, Bartlett's form)."""
        n = self.counts["samples"]
        if self.family == "binomial":
            return n * scores**2
        return -(n - self.counts["covariates"] - 2.5) * np.log(np.maximum(1 - scores**2, 1e-16))

    def inflation(self) -> float | None:
        """The genomic inflation factor: the median chi-square over its null value."""
        below = np.cumsum(np.append(0, self.details.get("histogram", [])))
        if not below[-1]:
            return None
        median = np.interp(below[-1] / 2, below, Z_STEP * np.arange(len(below)))
        return float(self.chi_square(median / np.sqrt(self.counts["samples"])) / 0.45494)

    def named_records(self) -> Iterator[Record]:
        yield from self.predictors
        yield from self.search.get("strongest_outside", [])
        yield from self.stability.get("frequencies", [])


def add_names(models: Sequence[Model], data: Dataset) -> None:
    """Give every column that the models mention its name, in one look-up."""
    edges = peak_edges(data.n_features)
    wanted: list[Any] = [edges]
    for model in models:
        wanted += [
            model.details[key] for key in ("screen_column", "path_column") if key in model.details
        ]
        wanted += [
            [record["column"], *record.get("proxy_columns", [])] for record in model.named_records()
        ]
    columns = np.unique(np.concatenate(wanted))
    features = data.features(columns)
    shown = labels(features)
    fields = [name for name in VARIANT_FIELDS if name in features]

    def at(values: np.ndarray, wanted: Any) -> np.ndarray:
        return values[np.searchsorted(columns, wanted)]

    for model in models:
        for record in model.named_records():
            place = [record["column"]]
            record |= {"feature": at(shown, place)[0], "id": at(features["feature"], place)[0]}
            record |= {name: at(features[name], place).tolist()[0] for name in fields}
            if "proxy_columns" in record:
                record["proxies"] = at(shown, record["proxy_columns"]).tolist()
            if "group_column" in record:
                record["group"] = at(shown, [record["group_column"]])[0]
        details = model.details
        for table in ("screen", "path"):
            if f"{table}_column" in details:
                details[f"{table}_feature"] = _pack_text(at(shown, details[f"{table}_column"]))
        if fields:
            details["screen_chrom"] = _pack_text(at(features["chrom"], details["screen_column"]))
            details["screen_pos"] = at(features["pos"], details["screen_column"])
            details["peak_chrom"] = _pack_text(at(features["chrom"], edges))


def _pack_text(values: np.ndarray) -> np.ndarray:
    """As the bytes of a JSON list: a fixed-width array would pad every name to the longest."""
    return np.frombuffer(json.dumps(values.tolist()).encode(), np.uint8)


def unpack_text(packed: np.ndarray) -> list[str]:
    return list(json.loads(packed.tobytes()))
