"""Known values that come as repeated records, reduced to a mean for each line as in the fit."""

from collections.abc import Sequence

import numpy as np

from ..errors import SisnetError, some
from ..messages import Messages
from ..records import TraitResult
from ..sources.base import Dataset
from ..tables.join import align, is_absent
from ..tables.names import mentioned
from ..tables.table import Table
from ..traits.records import Records


def columns_needed(model: TraitResult) -> list[str]:
    return (
        list(dict.fromkeys(one.name for one in model.variances.effects)) if model.variances else []
    )


def by_line(
    table: Table,
    columns: dict[int, int],
    models: Sequence[TraitResult],
    data: Dataset,
    messages: Messages,
) -> tuple[Table, dict[int, int]]:
    """A table with a row for each of the data's samples, and each model's column in it. One that
    has a row a line already, and names no trial, stays as it is.
    """
    needed = [name for i in columns for name in columns_needed(models[i])]
    if not (records := Records.of(table, data, messages)):
        if not mentioned(table.names, needed):
            return table, columns
        rows = align(table, [], data.samples, data.n_samples, messages)
        records = Records(data, [], np.full(len(table), -1))
        records.sample[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    means = []
    for i, at in columns.items():
        y = table.values(at, messages)
        if y.dtype == object:
            raise SisnetError(
                f"{table.origin}: {table.names[at]!r} must be numbers, and holds text."
            )
        means.append(_means(models[i], table, y, records, messages))
    messages.note(f"{table.origin}: each line is judged by the mean of its records, as in the fit.")
    names, lines = [table.names[at] for at in columns.values()], range(data.n_samples)
    reduced = Table(table.origin, data.samples, names, means, lines, in_file=False)
    return reduced, {i: at for at, i in enumerate(columns)}


def _means(
    model: TraitResult, table: Table, y: np.ndarray, records: Records, messages: Messages
) -> np.ndarray:
    """For each of the data's samples, or NaN. The fit's effects of trials and covariates are taken
    off. A trial that is new has its mean brought to that of the training set.
    """
    assert model.variances and model.training
    y, weights, about = y.copy(), np.ones(len(y)), model.variances
    names = columns_needed(model)
    if absent := [name for name in names if not mentioned(table.names, [name])]:
        raise SisnetError(
            f"{table.origin}: to judge {model.trait!r} by its records it needs {some(absent)} too."
        )
    for name in sorted(names, key=lambda name: name == about.trial):
        terms = [one for one in about.effects if one.name == name]
        values = table.values(table.find(name), messages, as_text=terms[0].level is not None)
        for term in terms:
            y -= term.coef * ((values if term.level is None else values == term.level) - term.mean)
        y[is_absent(values)] = np.nan
        if terms[0].level is not None:
            used = ~np.isnan(y) & (records.sample >= 0)
            for level in (new := sorted(set(values[used]) - {term.level for term in terms})):
                y[values == level] += model.training.mean - y[used & (values == level)].mean()
            if new:
                messages.note(f"{name!r} has new levels ({some(new)}). Each is centred by itself.")
        if name == about.trial:
            known = {
                one.level: one.variance for one in about.components if one.component == "residual"
            }
            usual = np.mean(list(known.values()))
            weights = 1 / np.array([known.get(level, usual) for level in values])
    used, size = ~np.isnan(y) & (records.sample >= 0), records.data.n_samples
    sums, totals = (
        np.bincount(records.sample[used], x[used], size) for x in (weights * y, weights)
    )
    return np.divide(sums, totals, out=np.full(size, np.nan), where=totals > 0)
