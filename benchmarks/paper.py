"""The simulations of Zou and Zhang (2009), and designs that the paper does not have."""

import numpy as np
import pandas as pd
from common import figure, table

import sisnet
from sisnet.simulation import Design

OTHERS = ["lasso", "alasso", "enet", "scad"]


def _mse(row):
    return f"{row.mse:.3g} ({row.mse_se:.2g})"


@figure
def paper_tables():
    methods = ["aenet", "aenet_paper", *OTHERS]
    found = pd.concat(sisnet.simulate(t, methods=methods, quiet=True) for t in ("table1", "table2"))
    by_method = dict(list(found.groupby("method")))
    pairs = zip(*(by_method[method].itertuples() for method in methods[:2]), strict=True)
    rows = [
        [
            *(row.n, row.p, row.rho, _mse(row), row.published_mse),
            *(f"{row.C:.1f} / {row.published_C:.1f}", f"{row.IC:.2f} / {row.published_IC:.2f}"),
            *(f"{row.coverage:.0%}", f"{row.ci_coverage:.0%}", f"{literal.mse:.3g}"),
        ]
        for row, literal in pairs
    ]
    ratios = [by_method[m]["mse"] / by_method[m]["published_mse"] for m in ("aenet", *OTHERS)]
    overall = [
        ["Geometric mean", *(f"{np.exp(np.log(own).mean()):.2f}" for own in ratios)],
        ["Range", *(f"{own.min():.2f} to {own.max():.2f}" for own in ratios)],
    ]
    header = "n | p | rho | MSE | published | C / published | IC / published | coverage of `se` | "
    return {
        "paper_tables": table(header + "of the interval | MSE, `--rescale paper`", rows),
        "paper_methods": table(" | ".join(["MSE over the published", "aenet", *OTHERS]), overall),
    }


@figure
def paper_screening():
    rows, literal = [], {"rounds": 1, "criterion": "bic"}
    for name, options in ("`--rounds 1 --criterion bic`", literal), ("The defaults", {}):
        found = sisnet.simulate("table3", methods=["aenet", "scad"], quiet=True, **options)
        for row in found.itertuples():
            if options:
                published = row.published_mse, f"{992 - row.published_C:.2f}", row.published_IC
                rows.append([row.method, "Published", *published])
            rows.append([row.method, name, _mse(row), f"{992 - row.C:.2f}", f"{row.IC:.2f}"])
    return table(
        "method | procedure | MSE | false a run | missed", sorted(rows, key=lambda r: r[0])
    )


@figure
def penalties():
    signs, methods = 3.0 * (-1) ** np.arange(27), ["lasso", "aenet", "scad", "mcp"]
    designs = {
        "27, equal": Design(100, np.append(np.abs(signs), np.zeros(54)), 0.75, 6.0),
        "27, of alternating sign": Design(100, np.append(signs, np.zeros(54)), 0.5, 3.0),
        "3": Design(100, np.append([3, 1.5, 0, 0, 2], np.zeros(55)), 0.0, 3.0),
    }
    rows = []
    for name, design in designs.items():
        found = list(sisnet.simulate(design, methods=methods, quiet=True).itertuples())
        rows.append([name, found[0].n, found[0].p, found[0].rho, *map(_mse, found)])
    return table(" | ".join(["true effects | n | p | rho", *methods]), rows)
