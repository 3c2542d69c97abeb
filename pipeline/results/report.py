"""report.html, one file that needs no network or script, and the notebook's view of a result."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..files import atomic
from ..records import Run, TraitResult
from . import batch, layout, summary
from .markup import bullets, facts, grid, paragraphs, table
from .plots import figures, regional, svg, trials
from .view import model_named

PLOTTED = 3  # traits, unless others are named
ROWS = 100
_UNFOLDED = 6  # regional plots
TRAITS = 500  # that have a row and a section


def _overview(columns: layout.Columns, first: list[str], with_links: bool) -> str:
    """A row a trait, with what was found first. What all of them share is said once."""
    shared = {k: v[0] for k, v in columns.items() if k not in first and len(set(v)) == 1}
    names = [name for name in columns if name not in shared]
    rows = zip(*map(columns.__getitem__, names), strict=True)
    return facts(shared) + table(names, rows, with_links)


def _failures(run: Run) -> str:
    return paragraphs(batch.failures(run), ' class="warning"')


def _findings(run: Run, model: TraitResult, limit: int) -> tuple[str, str]:
    """The sentences and the table."""
    header, rows, more = summary.top_rows(model, run.names, limit)
    notes = [f"{more:,} more are not shown."] * bool(more) + summary.errors_note(model)
    headline, *rest = summary.findings(model, run.names)
    words = paragraphs([headline], ' class="headline"') + bullets(rest)
    words += paragraphs(summary.cautions(model), ' class="warning"')
    # A phone shows only the first few columns.
    order = sorted(range(len(header)), key=lambda i: header[i] in ("chrom", "pos", "proxies"))
    header, rows = [header[i] for i in order], [[row[i] for i in order] for row in rows]
    title = "Most often selected" if model.stability else "Strongest predictors"
    title = "Strongest genes" if model.genes else title
    title = f"<h3>{'Selected predictors' if model.tuning else title}</h3>"
    return words, title + table(header, rows) + paragraphs(notes) if rows else ""


def _loci(run: Run, model: TraitResult, limit: int, plotted: bool) -> str:
    header, rows, more = summary.excerpt(layout.leads(model, run.names), limit)
    if not (rows and model.loci):
        return ""
    notes = [f"{more:,} more are in loci.tsv."] * bool(more) + [summary.LOCI_NOTE]
    parts = ["<h3>Loci</h3>", table(header, rows), paragraphs(notes)]
    if plotted and model.plots:
        charts = [regional.region(model, run.names, lead) for lead in model.loci.leads[:limit]]
        plots = [svg.figure(chart, with_legend=False) for chart in charts]
        key = svg.legend(charts[0])
        shown = _UNFOLDED * run.input.variants  # without a map, neighbours say little
        parts += [key, grid("loci", plots[:shown])] if shown else []
        if rest := plots[shown:]:
            title = f"{len(rest)} {'more ' * bool(shown)}regional plot{'s' * (len(rest) > 1)}"
            parts.append(f"<details><summary>{title}</summary>{key}{grid('loci', rest)}</details>")
    return "".join(parts)


def _regions(run: Run, model: TraitResult) -> str:
    """The strongest first."""
    found = layout.regions(model, run.names)
    order = np.argsort(-np.array(found["neg_log10_p"]), kind="stable")
    header, rows, more = summary.excerpt({k: [v[i] for i in order] for k, v in found.items()}, ROWS)
    notes = [f"{more:,} more are in regions.tsv."] * bool(more) + [summary.REGIONS_NOTE]
    return "<h3>Regions</h3>" + table(header, rows) + paragraphs(notes) if rows else ""


def _trials(run: Run, model: TraitResult, plotted: bool) -> str:
    if not (model.trials and model.loci):
        return ""
    leads = model.loci.leads[: ROWS * plotted]
    plots = [svg.figure(trials.by_trial(model, run.names, lead)) for lead in leads]
    header, rows, more = summary.excerpt(layout.trials(model, run.names), 5 * ROWS)
    rest = table(header, rows) + paragraphs([f"{more:,} more are in trials.tsv."] * bool(more))
    rest += grid("scan", plots[_UNFOLDED:])
    shown = paragraphs([summary.TRIALS_NOTE]) + grid("scan", plots[:_UNFOLDED])
    return f"<h3>Effects by trial</h3>{shown}<details><summary>All loci</summary>{rest}</details>"


def _titled(title: str, columns: layout.Columns) -> str:
    rows = list(zip(*columns.values(), strict=True))
    return f"<h3>{title}</h3>{table(list(columns), rows)}" if rows else ""


def notebook_view(run: Run) -> str:
    if len(run.traits) == 1:
        words, selected = _findings(run, run.traits[0], summary.SHOWN)
        return words + _loci(run, run.traits[0], summary.SHOWN, False) + selected + _failures(run)
    more = len(run.traits) - summary.SHOWN
    rest = paragraphs([f"{more:,} more traits are in result.summary."] * (more > 0))
    rest += paragraphs(summary.shared_cautions(run.traits), ' class="warning"')
    rows = _overview(*batch.overview(run, summary.SHOWN)[1:], False)
    return paragraphs([batch.headline(run)]) + rows + rest + _failures(run)


def _section(run: Run, model: TraitResult, plotted: bool) -> str:
    words, selected = _findings(run, model, ROWS)
    parts = [words, _loci(run, model, ROWS, plotted), _regions(run, model)]
    parts.append(_trials(run, model, plotted))
    if plotted and (model.screen or model.genes) and not model.cis:
        plots = map(svg.figure, figures.of_scan(run, model))
        parts += ["<h3>The whole scan</h3>", grid("scan", plots)]
    parts += [selected]
    if model.checks:
        lines = (f"{one.name}: {one.status}. {one.text}" for one in model.checks)
        parts.append("<h3>Checks of the study</h3>" + bullets(lines))
    parts.append(_titled("Variances", layout.variances(model, run.names)))
    if model.tuning:
        terms = layout.covariates(model, run.names)
        parts.append(_titled("Covariates", {k: v for k, v in terms.items() if k != "mean"}))
        tuning = {"intercept": model.intercept} | vars(model.tuning)
        parts.append("<h3>Tuning</h3>" + facts(tuning))
    parts.append(
        "<h3>What was used and dropped</h3>" + bullets([*model.notes, summary.dropped(model)])
    )
    return "".join(parts)


def write_report(run: Run, path: Path, plotted: Sequence[str] = ()) -> None:
    models, columns, first = batch.overview(run, TRAITS)
    named = [model_named(run, name) for name in plotted]
    plotted, listed = [m.trait for m in named or models[:PLOTTED]], {m.trait for m in models}
    parts = [Path(__file__).with_name("report_head.html").read_text()]
    if len(models) > 1:
        more = [f"The {TRAITS} strongest are shown."] * (len(run.traits) > TRAITS)
        parts.append(f'<h2 id="traits">{len(run.traits):,} traits</h2>')
        parts += [paragraphs([batch.headline(run), *more]), _overview(columns, first, True)]
        found = batch.warnings(run.traits) + summary.shared_cautions(run.traits)
        parts.append(paragraphs(found, ' class="warning"'))
    parts.append(_failures(run))
    models += [model for model in named if model.trait not in listed]
    if len(models) > len(plotted):
        others = "For others: sisnet report DIR --trait NAME"
        parts.append(paragraphs([f"Plots are drawn for {', '.join(plotted)}. {others}"]))
    back = '<p><a href="#traits">Back to the traits</a></p>' * (len(models) > 1)
    folded = []
    for i, model in enumerate(models):
        name, body = escape(model.trait), _section(run, model, model.trait in plotted) + back
        if model.trait in plotted:
            parts.append(f'<h2 id="trait-{i}">{name}</h2>{body}')
        else:  # following a link to the inside of a closed section opens it
            folded.append(
                f'<details><summary>{name}</summary><div id="trait-{i}">{body}</div></details>'
            )
    parts += ["<h2>The other traits</h2>", *folded] if folded else []
    source, options = run.input, ", ".join(f"{key}={value!r}" for key, value in run.options.items())
    command = run.command or f"sisnet.{run.task}(data, y, covariates, {options})"
    shape = f"{source.n_samples:,} samples x {source.n_features:,} predictors"
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    finding = "significant gene" if run.task == "genes" else "selected predictor"
    limits = f"A {finding} tags a signal: it does not prove cause."
    limits += "" if run.options.get("mixed") else " Relatedness is modelled only with --mixed."
    parts += [
        "<h2>Inputs</h2>",
        bullets([f"{source.location}: {source.format}, {shape}.", *run.notes]),
        f"<h2>To repeat this run</h2><pre>{escape(command)}</pre>",
        paragraphs([versions, limits]),
        "</body></html>\n",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace")
