"""report.html, one file that needs no network or script, and the notebook's view of a result."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from ..files import atomic
from . import layout, summary
from .model import Model

if TYPE_CHECKING:
    from .result import Result

PLOTTED = 3  # traits, unless others are named
ROWS = 100
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="sisnet">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1"><title>sisnet report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1100px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2, summary { border-bottom: 1px solid #ddd; margin-top: 1.5em }
summary { cursor: pointer; font-weight: 600 }
img { max-width: 100% }
.table { overflow: auto; max-height: 36em }
table { border-collapse: collapse; font-size: 13px; white-space: nowrap }
th, td { padding: 2px 12px 2px 0; text-align: left; border-bottom: 1px solid #eee }
pre { background: #f4f4f4; padding: .7em; white-space: pre-wrap }
.warning { background: #fff4e0; border-left: 4px solid #e39b1b; padding: .4em .8em }
</style></head><body><h1>sisnet report</h1>
"""


def _paragraphs(texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<p{attributes}>{escape(text)}</p>" for text in texts)


def _list(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], linked: bool = False) -> str:
    lines = ["".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in header)]
    for i, row in enumerate(rows):
        cells = [escape(summary.cell_text(value)) for value in row]
        if linked:
            cells[0] = f'<a href="#trait-{i}">{cells[0]}</a>'
        lines.append("".join(f"<td>{cell}</td>" for cell in cells))
    return (
        '<div class="table"><table>'
        + "".join(f"<tr>{line}</tr>" for line in lines)
        + "</table></div>"
    )


def _overview(models: Sequence[Model], linked: bool) -> str:
    table = layout.summary(models)
    names = [name for name in table if name not in ("l1", "l2", "gamma", "intercept", "stopped")]
    return _table(names, zip(*(table[name] for name in names), strict=True), linked)


def _failures(result: "Result") -> str:
    return _paragraphs(
        (f"{name} was not fitted: {why}" for name, why in result.failures.items()),
        ' class="warning"',
    )


def _findings(model: Model, limit: int) -> tuple[str, str]:
    """The sentences and the table."""
    header, rows, more = summary.top_rows(model, limit)
    notes = [f"{more:,} more are not shown."] * bool(more) + [summary.ERRORS_NOTE] * bool(
        model.predictors
    )
    words = _paragraphs([" ".join(summary.findings(model))]) + _paragraphs(
        summary.cautions(model), ' class="warning"'
    )
    return words, _table(header, rows) + _paragraphs(notes) if rows else ""


def notebook_view(result: "Result") -> str:
    if len(result.traits) == 1:
        return "".join(_findings(result._models[0], summary.SHOWN)) + _failures(result)
    more = len(result.traits) - summary.SHOWN
    rest = _paragraphs([f"{more:,} more traits are in result.summary."] * (more > 0))
    return _overview(result._models[: summary.SHOWN], False) + rest + _failures(result)


def _figure(result: "Result", model: Model) -> str:
    """One figure with fixed margins: working out a layout would draw it twice."""
    from matplotlib.figure import Figure

    from .. import plots

    panels = (
        [plots.qq, plots.stability]
        if model.stability
        else [plots.qq, plots.coefficients, plots.path, plots.criterion]
        if model.tuning
        else [plots.qq]
    )
    height = 3.5 + 4.3 * -(-len(panels) // 2)
    figure = Figure((11, height), dpi=100)
    plots.manhattan(
        result, model.trait, figure.add_axes((0.075, 1 - 2.9 / height, 0.905, 2.55 / height))
    )
    for i, draw in enumerate(panels):
        left, width = (
            (0.63, 0.35)
            if draw in (plots.coefficients, plots.stability)
            else (0.075 + 0.505 * (i % 2), 0.4)
        )
        draw(
            result,
            model.trait,
            figure.add_axes((left, 1 - (7.25 + 4.3 * (i // 2)) / height, width, 3.4 / height)),
        )
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show such names in full
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
    shown = ", ".join(draw.__name__ for draw in (plots.manhattan, *panels))
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Plots: {shown}" src="data:image/png;base64,{encoded}">'


def _section(result: "Result", model: Model, plotted: bool) -> str:
    words, table = _findings(model, ROWS)
    parts = [words, _figure(result, model) if plotted and model.details else "", table]
    if model.tuning and model.covariates:
        rows = [(term["name"], term["level"], term["coef"]) for term in model.covariates]
        parts.append("<h3>Covariates</h3>" + _table(["covariate", "level", "coef"], rows))
    if model.tuning:
        tuning = {"intercept": model.intercept} | {
            k: v for k, v in model.tuning.items() if v is not None
        }
        parts.append("<h3>Tuning</h3>" + _table(list(tuning), [list(tuning.values())]))
    parts.append(
        "<h3>What was used and dropped</h3>" + _list([*model.notes, summary.dropped(model)])
    )
    return "".join(parts)


def write_report(result: "Result", path: Path, plotted: Sequence[str]) -> None:
    about, models = result._about, result._models
    plotted = [result._model(name).trait for name in plotted] or result.traits[:PLOTTED]
    parts = [_HEAD, _failures(result)]
    if len(models) > 1:
        parts += ["<h2>Traits</h2>", _overview(models, True)]
    if len(models) > len(plotted):
        parts.append(
            _paragraphs(
                [
                    f"Plots are drawn for {', '.join(plotted)}. For others: sisnet report DIR "
                    "--trait NAME"
                ]
            )
        )
    for i, model in enumerate(models):
        name, body = escape(model.trait), _section(result, model, model.trait in plotted)
        if model.trait in plotted:
            parts.append(f'<h2 id="trait-{i}">{name}</h2>{body}')
        else:  # following a link to the inside of a closed section opens it
            parts.append(
                f'<details><summary>{name}</summary><div id="trait-{i}">{body}</div></details>'
            )
    source = about["input"]
    options = ", ".join(f"{key}={value!r}" for key, value in about["options"].items())
    command = about["command"] or f"sisnet.{about['task']}(data, y, covariates, {options})"
    parts += [
        "<h2>Inputs</h2>",
        _list(
            [
                f"{source['location']}: {source['format']}, {source['n_samples']:,} samples x "
                f"{source['n_features']:,} predictors.",
                *about["notes"],
            ]
        ),
        "<h2>To repeat this run</h2>",
        f"<pre>{escape(command)}</pre>",
        _paragraphs(
            [", ".join(f"{name} {version}" for name, version in about["versions"].items())]
        ),
        _paragraphs(
            [
                "A selected predictor tags a signal: it does not prove cause. Relatedness is not "
                "modelled."
            ]
        ),
        "</body></html>\n",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace")
