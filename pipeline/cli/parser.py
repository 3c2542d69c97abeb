"""The commands and their options."""

from argparse import ArgumentParser
from typing import Any

from .._version import __version__
from ..options import CHOICES


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="sisnet",
        description="Find the few predictors that matter among millions.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sisnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Any) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for add in groups:
            add(sub)
        sub.add_argument("--quiet", action="store_true", help="print no notes or progress")
        return sub

    demo = command(
        "demo", "simulate a cohort, fit it on a local cluster, and check the result", _overwrite
    )
    demo.add_argument("--out", metavar="DIR", help="keep the cohort and the result here")
    demo.add_argument("--seed", type=int, default=0, help="of the simulation (default 0)")

    command("info", "describe an input, and the memory that a fit would need", _input)

    convert = command(
        "convert", "stream an input into a sisnet store", _input, _cluster, _overwrite
    )
    convert.add_argument("store", metavar="STORE.zarr", help="a path or an fsspec URL")
    convert.add_argument(
        "--chunk-size", type=int, metavar="N", help="predictors to a chunk (default: 8 MiB of them)"
    )

    shared = (_input, _traits, _out, _cluster, _overwrite)
    command("screen", "rank the predictors by marginal correlation, and keep the top", *shared)
    fit = command("fit", "screen, gather and fit a sparse model", *shared, _model)
    fit.add_argument(
        "--folds",
        metavar="K|FILE",
        help="for --criterion cv: how many (default 5), or a table of each sample's fold or family",
    )
    stability = command(
        "stability", "count how often each predictor is selected in half-samples", *shared, _model
    )
    stability.add_argument(
        "--replicates", type=int, default=100, metavar="N", help="half-samples (default 100)"
    )
    stability.add_argument(
        "--threshold",
        type=float,
        default=0.6,
        metavar="X",
        help="the frequency that counts as stable (default 0.6)",
    )

    predict = command(
        "predict", "score samples with a fitted model", _result, _input, _cluster, _overwrite
    )
    predict.add_argument(
        "--out", required=True, metavar="FILE.tsv", help="where to write the predictions"
    )
    predict.add_argument("--covar", metavar="FILE", help="the covariates that the fit used")

    export = command(
        "export", "write a model as a scoring file for other tools", _result, _overwrite
    )
    export.add_argument("--out", required=True, metavar="FILE", help="where to write the weights")
    export.add_argument(
        "--format",
        choices=("plink2", "pgs"),
        default="plink2",
        help="for plink2 --score (default), or the PGS Catalog",
    )
    export.add_argument("--trait", metavar="NAME", help="which trait, if there are several")
    export.add_argument(
        "--genome-build",
        default="NR",
        metavar="NAME",
        help="for the PGS header (default NR, not reported)",
    )

    report = command("report", "write DIR/report.html from a saved result", _result, _overwrite)
    report.add_argument(
        "--trait",
        action="append",
        default=[],
        metavar="NAME",
        help="a trait to plot; repeatable (default: the first three)",
    )

    simulate = command(
        "simulate", "reproduce a table of Zou and Zhang (2009)", _out, _cluster, _overwrite
    )
    simulate.add_argument("table", choices=("table1", "table2", "table3"))
    simulate.add_argument(
        "--replicates", type=int, default=100, metavar="N", help="data sets to a cell (default 100)"
    )
    simulate.add_argument("--seed", type=int, default=0, help="(default 0)")
    _tuning(simulate)
    return parser


def _input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        metavar="INPUT",
        help="a store, PLINK set, VCF, AnnData, table or array; or several, a pattern or a list "
        "file",
    )
    parser.add_argument(
        "--transpose", action="store_true", help="the table has its predictors in rows"
    )


def _result(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="the --out folder of an earlier run")


def _out(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        required=True,
        metavar="DIR",
        help="the output folder; an interrupted run resumes in it",
    )


def _overwrite(parser: ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def _traits(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("samples and traits").add_argument
    add("--pheno", metavar="FILE", help="a table of traits (default: the .fam phenotype)")
    add("--trait", action="append", metavar="NAME", help="a column of --pheno; repeatable")
    add("--all-traits", action="store_true", help="every column of --pheno")
    add("--family", choices=CHOICES["family"], help="(default: by the trait's values)")
    add("--covar", metavar="FILE", help="a table of unpenalised covariates")
    add(
        "--covar-name",
        action="append",
        metavar="NAME",
        help="a column of --covar; repeatable (default: all)",
    )
    add("--keep", metavar="FILE", help="use only the samples listed")
    add = parser.add_argument_group("screening").add_argument
    add("--maf", type=float, metavar="X", help="least minor allele frequency")
    add(
        "--max-missing",
        type=float,
        metavar="X",
        help="largest share of missing values in a predictor",
    )
    add(
        "--screen-size",
        type=int,
        metavar="D",
        help="predictors kept each round (default: 5.5 n^(2/3), below n)",
    )
    add(
        "--all-stats",
        action="store_true",
        help="also write every predictor's test to statistics.tsv",
    )
    add("--seed", type=int, help="of folds and half-samples (default 0)")


def _tuning(parser: Any) -> None:
    parser.add_argument(
        "--criterion",
        choices=CHOICES["criterion"],
        help="(default: ebic if predictors were screened out, else bic)",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        metavar="K",
        help="most screening rounds; 1 is the paper's (default: until no gain, up to 10)",
    )
    parser.add_argument(
        "--rescale",
        choices=CHOICES["rescale"],
        help="how the ridge's shrinkage is undone (default calibrated)",
    )


def _model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument("--method", choices=CHOICES["method"], help="(default aenet)")
    _tuning(group)
    group.add_argument(
        "--gamma",
        type=float,
        metavar="X",
        help="the adaptive weights' exponent (default: 5 after screening, else the paper's rule)",
    )
    group.add_argument(
        "--weight-form",
        choices=CHOICES["weight_form"],
        help="|b|^-gamma (exact, the default) or (|b| + 1/n)^-gamma (offset)",
    )
    group.add_argument("--no-report", action="store_true", help="skip report.html")


def _cluster(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("cluster (default: Dask threads in this process)").add_argument
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, or its scheduler file")
    add(
        "--workers",
        type=int,
        metavar="N",
        help="start a local cluster of N single-threaded workers",
    )
    add("--memory-limit", metavar="SIZE", help="of each local worker, such as 4GiB")
    add("--tls-ca-file", metavar="FILE", help="for a tls:// scheduler: the authority's certificate")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its key")
