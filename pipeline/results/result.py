"""What `sisnet.fit`, `sisnet.screen` and `sisnet.stability` return."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import SisnetError, some
from ..messages import Messages
from ..runs.folder import output_folder
from . import layout, storage, summary
from .model import Model, Record, unpack_text
from .tsv import Table

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(table: Table) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(table)


class Result:
    """The outcome for one trait or many. Its tables are pandas frames, long over traits."""

    def __init__(self, models: list[Model], about: Record) -> None:
        self._models, self._about = models, about

    @property
    def traits(self) -> list[str]:
        return [model.trait for model in self._models]

    @property
    def failures(self) -> dict[str, str]:
        """Why each trait that could not be fitted was left out."""
        return dict(self._about["failures"])

    @property
    def notes(self) -> list[str]:
        """What was matched, dropped or imputed, and any warnings."""
        own = (
            [*model.notes, summary.dropped(model), *summary.cautions(model)]
            for model in self._models
        )
        return self._about["notes"] + [note for notes in own for note in notes]

    @property
    def summary(self) -> "DataFrame":
        """A row a trait: sizes, intercept, tuning, passes and any cross-validated scores."""
        return frame(layout.summary(self._models))

    @property
    def coefficients(self) -> "DataFrame":
        """The selected predictors, largest standardised effect first, in the input's units.

        `se` is asymptotic (Theorem 3.3), and not adjusted for selection.
        """
        table = frame(layout.coefficients(self._models, self._about["input"]["variants"]))
        return table.astype(
            {"trait": str, "feature": str, "coef": float, "se": float, "column": int}
        )

    @property
    def covariates(self) -> "DataFrame":
        """The covariates' coefficients. A reference level or a dropped term has zero."""
        return frame(layout.covariates(self._models))

    @property
    def screen(self) -> "DataFrame":
        """The first round's kept predictors, strongest first."""
        return frame(layout.screen(self._models, self._about["input"]["variants"]))

    @property
    def frequencies(self) -> "DataFrame":
        """From `sisnet.stability`: how often each predictor, and its group, was selected."""
        return frame(layout.stability(self._models, self._about["input"]["variants"]))

    def path(self, trait: str | None = None) -> "DataFrame":
        """The last stage's coefficients at the chosen l2: a row an l1, a column a predictor."""
        details = self._details(trait, "path_coef")
        table = frame(details["path_coef"]).set_axis(unpack_text(details["path_feature"]), axis=1)
        return table.set_axis(details["path_l1"]).rename_axis("l1")

    def criterion_curve(self, trait: str | None = None) -> "DataFrame":
        """The criterion's `value` at every model compared, with its penalties and `size`."""
        details = self._details(trait, "curve_value")
        return frame(
            {
                key.removeprefix("curve_"): values
                for key, values in details.items()
                if key.startswith("curve_")
            }
        )

    def predict(
        self, data: Any, covariates: Any = None, *, client: Any = None, quiet: bool = False
    ) -> np.ndarray:
        """The trait, or the probability of being a case, in the order of the data's samples.

        Of shape (samples,) for one trait, and (samples, traits) for several.
        """
        values = self._predictions(data, covariates, client, Messages(quiet))["prediction"].reshape(
            len(self._models), -1
        )
        return values[0] if len(self._models) + len(self.failures) == 1 else values.T

    def predict_table(
        self, data: Any, covariates: Any = None, *, client: Any = None, quiet: bool = False
    ) -> "DataFrame":
        """`predict` with sample ids, and with the linear score where a trait is binary."""
        return frame(self._predictions(data, covariates, client, Messages(quiet)))

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Write the folder that the command line writes."""
        with output_folder(path, storage.OUTPUTS, overwrite) as output:
            output.resume({"the command": "save"})
            self._write(output.staging, report)

    def export(
        self,
        path: str | os.PathLike[str],
        format: str = "plink2",
        *,
        trait: str | None = None,
        genome_build: str = "NR",
        overwrite: bool = False,
    ) -> None:
        """Write one trait's weights for `plink2 --score` ("plink2") or the PGS Catalog ("pgs")."""
        from .export import write_pgs, write_plink2

        self._require_fit()
        model = self._model(trait)
        if not self._about["input"]["variants"]:
            raise SisnetError(
                "this model's predictors are not variants with alleles. Use coefficients.tsv "
                "instead."
            )
        if not model.predictors:
            raise SisnetError(
                f"the model of {model.trait!r} is empty, so there is nothing to export."
            )
        if format == "plink2":
            write_plink2(model, Path(path), overwrite)
        elif format == "pgs":
            write_pgs(model, Path(path), overwrite, genome_build)
        else:
            raise SisnetError(f"format is {format!r}: choose from plink2, pgs.")

    def __repr__(self) -> str:
        return summary.as_text(self._models, self.failures)

    def _repr_html_(self) -> str:
        from .report import notebook_view

        return notebook_view(self)

    def _model(self, trait: str | None) -> Model:
        if trait is None and len(self._models) == 1:
            return self._models[0]
        if trait not in self.traits:
            raise SisnetError(f"name one of the result's traits: {some(self.traits, 20)}.")
        return self._models[self.traits.index(trait)]

    def _details(self, trait: str | None, needed: str) -> dict[str, Any]:
        details = self._model(trait).details
        if not details:
            raise SisnetError("this needs details.npz, which was not beside model.json.")
        if needed not in details:
            self._require_fit()
        return details

    def _require_fit(self) -> None:
        if self._about["task"] != "fit":
            raise SisnetError(
                f"this is the result of `{self._about['task']}`, which fits no model. Run `sisnet "
                "fit`."
            )

    def _write(self, folder: Path, report: bool) -> None:
        storage.write_folder(folder, self._models, self._about)
        if report:
            self._write_report(folder / "report.html")

    def _write_report(self, path: Path, plotted: Sequence[str] = ()) -> None:
        from .report import write_report

        write_report(self, path, plotted)

    def _predictions(
        self, given: Any, covariates: Any, client: Any, messages: Messages
    ) -> dict[str, np.ndarray]:
        from ..fitting.engine import Engine
        from ..runs.cluster import runner_for
        from ..solvers.logistic import probability
        from ..sources.detect import open_dataset
        from .scoring import linear_scores

        self._require_fit()
        data = open_dataset(given, messages)
        for note in data.notes:
            messages.note(note)
        linear = linear_scores(
            self._models,
            self._about["input"],
            Engine(data, runner_for(client), messages),
            covariates,
        ).T
        binary = np.array([[model.classes is not None] for model in self._models])
        table = {
            "sample": np.tile(
                np.array(data.sample_ids or range(data.n_samples), object), len(linear)
            ),
            "trait": np.repeat(np.array(self.traits, object), data.n_samples),
            "prediction": np.where(binary, probability(linear), linear).ravel(),
        }
        if binary.any():
            table["linear_score"] = linear.ravel()
        if data.samples and data.samples.fids and len(set(data.samples.iids)) < data.n_samples:
            table["fid"] = np.tile(np.array(data.samples.fids, object), len(linear))
        return table
