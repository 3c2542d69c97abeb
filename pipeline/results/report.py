"""report.html, one file that needs no network or script, and the notebook's view of a result."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from html import escape
from importlib import import_module
from pathlib import Path
from threading import Thread

from ..files import atomic
from ..records import Run, TraitResult
from . import layout, regional, summary
from .view import View

PLOTTED = 3  # traits, unless others are named
ROWS = 100
_UNSHOWN = ("l1", "l2", "gamma", "intercept", "stopped", "inflation_after")


@contextmanager
def preparing(wanted: bool) -> Iterator[None]:
    """Import matplotlib meanwhile: it takes as long as a small fit, whose kernels free the GIL."""
    thread = Thread(target=_import_matplotlib if wanted else None)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _import_matplotlib() -> None:
    with suppress(Exception):  # drawing will raise it again
        import_module("matplotlib.figure")
        import_module("matplotlib.backends.backend_agg")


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


def _overview(run: Run, linked: bool) -> str:
    table = layout.stacked(layout.summary, run)
    names = [name for name in table if name not in _UNSHOWN]
    return _table(names, zip(*(table[name] for name in names), strict=True), linked)


def _failures(run: Run) -> str:
    return _paragraphs(
        (f"{name} was not fitted: {why}" for name, why in run.failures.items()), ' class="warning"'
    )


def _findings(run: Run, model: TraitResult, limit: int) -> tuple[str, str]:
    """The sentences and the table."""
    header, rows, more = summary.top_rows(model, run.names, limit)
    notes = [f"{more:,} more are not shown."] * bool(more) + summary.errors_note(model)
    words = _paragraphs([" ".join(summary.findings(model, run.names))]) + _paragraphs(
        summary.cautions(model), ' class="warning"'
    )
    title = "<h3>Selected predictors</h3>" * bool(model.tuning)
    return words, title + _table(header, rows) + _paragraphs(notes) if rows else ""


def _loci(run: Run, model: TraitResult, limit: int, plotted: bool) -> str:
    header, rows, more = summary.loci_rows(model, run.names, limit)
    if not (rows and model.loci):
        return ""
    notes = [f"{more:,} more are in loci.tsv."] * bool(more) + [summary.LOCI_NOTE]
    parts = ["<h3>Loci</h3>", _table(header, rows), _paragraphs(notes)]
    if plotted and model.regions:
        plots = (regional.region(model, run.names, lead) for lead in model.loci.leads[:limit])
        bands = regional.band_labels().items()
        key = " ".join(
            f'<span style="color:{colour}">&#9679;</span>&nbsp;{name}' for name, colour in bands
        )
        parts += [f'<div class="loci">{"".join(map(regional.svg, plots))}</div>']
        parts += [
            f"<p>The diamond is the lead, and its set is ringed. r&sup2; with the lead: {key}</p>"
        ]
    return "".join(parts)


def notebook_view(run: Run) -> str:
    if len(run.traits) == 1:
        words, table = _findings(run, run.traits[0], summary.SHOWN)
        return words + _loci(run, run.traits[0], summary.SHOWN, False) + table + _failures(run)
    more = len(run.traits) - summary.SHOWN
    rest = _paragraphs([f"{more:,} more traits are in result.summary."] * (more > 0))
    rest += _paragraphs(summary.shared_cautions(run.traits), ' class="warning"')
    return (
        _overview(replace(run, traits=run.traits[: summary.SHOWN]), False) + rest + _failures(run)
    )


def _figure(run: Run, model: TraitResult) -> str:
    """One figure with fixed margins: working out a layout would draw it twice."""
    from matplotlib.figure import Figure

    from . import figures as plots

    panels = [plots.qq] + [plots.stability] * bool(model.stability)
    panels += [plots.coefficients] * bool(model.tuning)
    panels += [plots.path, plots.criterion] * bool(model.tuning and not model.error_rate)
    height = 3.5 + 4.3 * -(-len(panels) // 2)
    figure, view = Figure((11, height), dpi=100), View(run)
    top = 0.075, 1 - 2.9 / height, 0.905, 2.55 / height
    plots.manhattan(view, model.trait, figure.add_axes(top))
    for i, draw in enumerate(panels):
        named_rows = draw in (plots.coefficients, plots.stability)
        left, width = (0.63, 0.35) if named_rows else (0.075 + 0.505 * (i % 2), 0.4)
        bottom = 1 - (7.25 + 4.3 * (i // 2)) / height
        draw(view, model.trait, figure.add_axes((left, bottom, width, 3.4 / height)))
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show such names in full
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
    shown = ", ".join(draw.__name__ for draw in (plots.manhattan, *panels))
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Plots: {shown}" src="data:image/png;base64,{encoded}">'


def _section(run: Run, model: TraitResult, plotted: bool) -> str:
    words, table = _findings(run, model, ROWS)
    parts = [words, _loci(run, model, ROWS, plotted)]
    parts += ["<h3>The whole scan</h3>", _figure(run, model)] if plotted and model.screen else []
    parts += [table]
    if model.tuning and model.covariates:
        rows = [(term.name, term.level, term.coef) for term in model.covariates]
        parts.append("<h3>Covariates</h3>" + _table(["covariate", "level", "coef"], rows))
    if model.tuning:
        tuning = {"intercept": model.intercept} | {
            k: v for k, v in vars(model.tuning).items() if v is not None
        }
        parts.append("<h3>Tuning</h3>" + _table(list(tuning), [list(tuning.values())]))
    parts.append(
        "<h3>What was used and dropped</h3>" + _list([*model.notes, summary.dropped(model)])
    )
    return "".join(parts)


def write_report(run: Run, path: Path, plotted: Sequence[str] = ()) -> None:
    view, models = View(run), run.traits
    plotted = [view._model(name).trait for name in plotted] or view.traits[:PLOTTED]
    parts = [Path(__file__).with_name("report_head.html").read_text(), _failures(run)]
    if len(models) > 1:
        parts += ["<h2>Traits</h2>", _overview(run, True)]
    if len(models) > len(plotted):
        others = "For others: sisnet report DIR --trait NAME"
        parts.append(_paragraphs([f"Plots are drawn for {', '.join(plotted)}. {others}"]))
    for i, model in enumerate(models):
        name, body = escape(model.trait), _section(run, model, model.trait in plotted)
        if model.trait in plotted:
            parts.append(f'<h2 id="trait-{i}">{name}</h2>{body}')
        else:  # following a link to the inside of a closed section opens it
            parts.append(
                f'<details><summary>{name}</summary><div id="trait-{i}">{body}</div></details>'
            )
    source, options = run.input, ", ".join(f"{key}={value!r}" for key, value in run.options.items())
    command = run.command or f"sisnet.{run.task}(data, y, covariates, {options})"
    shape = f"{source.n_samples:,} samples x {source.n_features:,} predictors"
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    limits = "A selected predictor tags a signal: it does not prove cause."
    limits += "" if run.options.get("mixed") else " Relatedness is modelled only with --mixed."
    parts += [
        "<h2>Inputs</h2>",
        _list([f"{source.location}: {source.format}, {shape}.", *run.notes]),
        f"<h2>To repeat this run</h2><pre>{escape(command)}</pre>",
        _paragraphs([versions, limits]),
        "</body></html>\n",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace")
