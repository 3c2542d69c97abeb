"""Run replicates of designs as Dask tasks, and set the results beside the published ones."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest

from .._version import __version__
from ..errors import SisnetError, count
from ..fitting.arrays import fit_arrays
from ..messages import Messages
from ..options import Options, in_range
from ..results.result import frame
from ..results.tsv import write_tsv
from ..runs.cluster import check_versions, cluster_errors, runner_for
from ..runs.folder import Saved, output_folder
from ..screening.runner import Graph, Runner
from .designs import Design, paper_table


def simulate(
    design: str | Design | Sequence[Design],
    replicates: int = 100,
    seed: int = 0,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Any:
    """Fit simulated data sets, and return a frame with a row for each design and method.

    Args:
        design: "table1", "table2" or "table3", or designs of your own.
        methods: Method names, or row labels mapped to options of `sisnet.fit`. By default the
            table's rows, or aenet alone. A method that the paper lacks, such as mcp, is fitted
            with the table's settings.
        out: A folder for simulation.tsv. An interrupted study resumes in it.
        **options: Options of `sisnet.fit`, for every row.

    `mse` is the mean of (b - beta)' Sigma (b - beta), `C` of the zero coefficients estimated as
    zero and `IC` of the non-zero ones. `ci_coverage` is the share of selected true predictors whose
    95% interval holds the truth, and `coverage` the same for coef +- 1.96 se.
    Every replicate has its own seed, so the numbers do not depend
    on the workers.
    """
    in_range("replicates", replicates, int, 1, 1e6)
    in_range("seed", seed, int, 0, 2**63)
    if isinstance(design, str):
        designs, rows = paper_table(design, methods or ())
    else:
        designs, rows = [design] if isinstance(design, Design) else list(design), {"aenet": {}}
    if isinstance(methods, Mapping):
        rows = {label: dict(row) for label, row in methods.items()}
    elif methods is not None:
        rows = {name: rows.get(name, {"method": name}) for name in methods}
    fits = {label: Options.of(options | row) for label, row in rows.items()}
    if others := {fit.family for fit in fits.values()} - {"auto", "gaussian"}:
        raise SisnetError(f"a design is a linear model, so the family cannot be {min(others)}.")
    messages = Messages(quiet)
    for text in sorted(set.intersection(*(set(fit.idle(options, "fit")) for fit in fits.values()))):
        messages.warn(text)
    with (
        nullcontext()
        if out is None
        else output_folder(out, ["simulation.tsv"], overwrite) as output
    ):
        draws = (one._draw(np.random.default_rng(0))[1].tobytes() for one in designs)
        identity = {
            "the sisnet version": __version__,
            "the designs": list(map(xxh3_64_hexdigest, draws)),
            "the options": {label: asdict(fit) for label, fit in fits.items()},
            "the seed": int(seed),
        }
        saved = output.resume(identity) if output else Saved()
        runner = runner_for(client)
        results = _run(designs, list(fits.values()), replicates, seed, runner, saved, messages)
        table = _tabulate(designs, list(fits), results, isinstance(design, str))
        if output:
            write_tsv(output.staging / "simulation.tsv", table)
    return frame(table)


def _replicate(design: Design, fits: list[Options], seed: np.random.SeedSequence) -> np.ndarray:
    """For each fit: p; the model error  (b - beta)' Sigma (b - beta),  C and IC, as in Zou and
    Zhang (2009); and how many intervals cover, out of how many.
    """
    X, y, beta = design._draw(np.random.default_rng(seed))
    rows = []
    for options in fits:
        effects = fit_arrays(X, y, options, Runner(threads=1)).effects
        estimate, true = np.zeros(len(beta)), beta[effects.column]
        estimate[effects.column] = effects.coef
        covered = np.abs(effects.coef - true) <= 1.96 * effects.se
        zeros = np.sum((estimate == 0) & (beta == 0)), np.sum((estimate == 0) & (beta != 0))
        quoted = np.nan
        if effects.ci_low is not None:
            quoted = ((effects.ci_low <= true) & (true <= effects.ci_high))[true != 0].sum()
        intervals = covered[true != 0].sum(), quoted, np.count_nonzero(true)
        rows.append([len(beta), design._model_error(estimate - beta), *zeros, *intervals])
    return np.array(rows)


def _run(
    designs: list[Design],
    fits: list[Options],
    replicates: int,
    seed: int,
    runner: Runner,
    saved: Saved,
    messages: Messages,
) -> np.ndarray:
    results, todo = np.empty((len(designs), replicates, len(fits), 7)), []
    for cell, replicate in np.ndindex(len(designs), replicates):
        if arrays := saved.get(f"replicate-{cell}-{replicate}"):
            results[cell, replicate] = arrays["rows"]
        else:
            todo.append((cell, replicate))
    if finished := len(designs) * replicates - len(todo):
        messages.status(f"Resuming: skipping {count(finished, 'replicate')} already finished.")
    graph = Graph()
    shared = [graph.share("design", design) for design in designs]
    seeds = {key: np.random.SeedSequence(seed, spawn_key=key) for key in todo}
    outputs = [graph.add("replicate", _replicate, shared[key[0]], fits, seeds[key]) for key in todo]
    with (
        messages.progress("Simulating", len(todo), "replicates") as advance,
        cluster_errors(runner.client),
    ):

        def receive(position: int, rows: np.ndarray) -> None:
            results[todo[position]] = rows
            saved.put("replicate-{}-{}".format(*todo[position]), {"rows": rows})
            advance()

        if runner.client is not None:
            check_versions(runner.client, messages)
        runner.run(graph, outputs, receive)
    return results


def _tabulate(
    designs: list[Design], labels: list[str], results: np.ndarray, published: bool
) -> dict[str, list[Any]]:
    lines = map(str.split, Path(__file__).with_name("published.tsv").read_text().splitlines()[2:])
    paper, records = {tuple(cells[:4]): list(map(float, cells[4:])) for cells in lines}, []
    measures = "mse", "mse_se", "C", "IC"
    for design, cell in zip(designs, results, strict=True):
        for label, rows in zip(labels, cell.transpose(1, 2, 0), strict=True):
            p, mse, correct, incorrect, covered, quoted, intervals = rows.mean(axis=1).tolist()
            se = float(rows[1].std(ddof=1) / np.sqrt(len(cell))) if len(cell) > 1 else np.nan
            record = [design.name, design.n, int(p), design.rho, label, mse, se, correct, incorrect]
            key = design.name, str(design.n), str(design.rho), label.removesuffix("_paper")
            record.append(covered / intervals if intervals else np.nan)
            records.append(record + paper.get(key, [np.nan] * 4) * published)
            records[-1].append(quoted / intervals if intervals else np.nan)
    names = ["table", "n", "p", "rho", "method", *measures, "coverage"]
    names += [f"published_{name}" for name in measures] * published + ["ci_coverage"]
    return {name: [record[i] for record in records] for i, name in enumerate(names)}
