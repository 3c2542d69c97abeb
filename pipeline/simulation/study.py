"""Run replicates of designs as Dask tasks, and set the results beside the published ones."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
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
from .published import PUBLISHED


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
            table's rows, or aenet alone.
        out: A folder for simulation.tsv. An interrupted study resumes in it.
        **options: Options of `sisnet.fit`, for every row.

    `mse` is the mean of (b - beta)' Sigma (b - beta), `C` of the zero coefficients estimated as
    zero and `IC` of the non-zero ones. `coverage` is the share of selected true predictors whose
    95% interval holds the truth. Every replicate has its own seed, so the numbers do not depend
    on the workers.
    """
    in_range("replicates", replicates, int, 1, 1e6)
    in_range("seed", seed, int, 0, 2**63)
    designs, rows = (
        paper_table(design)
        if isinstance(design, str)
        else ([design] if isinstance(design, Design) else list(design), {"aenet": {}})
    )
    if isinstance(methods, Mapping):
        rows = {label: dict(row) for label, row in methods.items()}
    elif methods is not None:
        rows = {name: rows.get(name, {"method": name}) for name in methods}
    fits = {label: Options.of(options | row) for label, row in rows.items()}
    if any(fit.family == "binomial" for fit in fits.values()):
        raise SisnetError("a design is a linear model, so the family cannot be binomial.")
    with ExitStack() as stack:
        output = (
            None
            if out is None
            else stack.enter_context(output_folder(out, ["simulation.tsv"], overwrite))
        )
        identity = {
            "the sisnet version": __version__,
            "the designs": [
                xxh3_64_hexdigest(one._draw(np.random.default_rng(0))[1].tobytes())
                for one in designs
            ],
            "the options": {label: asdict(fit) for label, fit in fits.items()},
            "the seed": int(seed),
        }
        saved = output.resume(identity) if output else Saved()
        results = _run(
            designs,
            list(fits.values()),
            replicates,
            seed,
            runner_for(client),
            saved,
            Messages(quiet),
        )
        table = _tabulate(designs, list(fits), results, isinstance(design, str))
        if output:
            write_tsv(output.staging / "simulation.tsv", table)
    return frame(table)


def _replicate(design: Design, fits: list[Options], seed: np.random.SeedSequence) -> np.ndarray:
    """For each fit: p, the model error, C, IC, and how many intervals cover out of how many."""
    X, y, beta = design._draw(np.random.default_rng(seed))
    rows = []
    for options in fits:
        model = fit_arrays(X, y, options, Runner(threads=1))
        estimate, true = np.zeros(len(beta)), beta[model.columns]
        estimate[model.columns] = model.values("coef")
        covered = np.abs(model.values("coef") - true) <= 1.96 * model.values("se")
        zeros = np.sum((estimate == 0) & (beta == 0)), np.sum((estimate == 0) & (beta != 0))
        rows.append(
            [
                len(beta),
                design._model_error(estimate - beta),
                *zeros,
                covered[true != 0].sum(),
                np.count_nonzero(true),
            ]
        )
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
    results, todo = np.empty((len(designs), replicates, len(fits), 6)), []
    for cell, replicate in np.ndindex(len(designs), replicates):
        if arrays := saved.get(f"replicate-{cell}-{replicate}"):
            results[cell, replicate] = arrays["rows"]
        else:
            todo.append((cell, replicate))
    if finished := len(designs) * replicates - len(todo):
        messages.status(f"Resuming: skipping {count(finished, 'replicate')} already finished.")
    graph = Graph()
    shared = [graph.share("design", design) for design in designs]
    outputs = [
        graph.add(
            "replicate",
            _replicate,
            shared[key[0]],
            fits,
            np.random.SeedSequence(seed, spawn_key=key),
        )
        for key in todo
    ]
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
    records = []
    for design, cell in zip(designs, results, strict=True):
        for label, (p, errors, correct, incorrect, covered, intervals) in zip(
            labels, cell.transpose(1, 2, 0), strict=True
        ):
            record = {
                "table": design.name,
                "n": design.n,
                "p": int(p[0]),
                "rho": design.rho,
                "method": label,
                "mse": float(errors.mean()),
                "mse_se": float(errors.std(ddof=1) / np.sqrt(len(errors)))
                if len(errors) > 1
                else np.nan,
                "C": float(correct.mean()),
                "IC": float(incorrect.mean()),
                "coverage": float(covered.sum() / intervals.sum()) if intervals.any() else np.nan,
            }
            if published:
                values = PUBLISHED[design.name, design.n, design.rho].get(
                    label.removesuffix("_paper"), [np.nan] * 4
                )
                record |= {
                    f"published_{key}": value
                    for key, value in zip(("mse", "mse_se", "C", "IC"), values, strict=True)
                }
            records.append(record)
    return {key: [record[key] for record in records] for key in records[0]}
