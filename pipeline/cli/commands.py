"""What each command does with its parsed arguments."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import api
from ..errors import SisnetError, count, size_text
from ..files import refuse_existing
from ..messages import Messages
from ..options import Options, in_range
from ..results.tsv import write_tsv
from ..runs.cluster import connect
from ..runs.memory import Capacity, estimate
from ..screening.query import d_n

SOME_TRAITS_FAILED = 3


def _client(args: Namespace) -> Any:
    workers = in_range("--workers", args.workers, int, 1, 4096)
    return connect(
        args.scheduler, workers, args.memory_limit, (args.tls_ca_file, args.tls_cert, args.tls_key)
    )


def _analyse(args: Namespace, **settings: Any) -> int:
    names = [field.name for field in fields(Options)]
    names += [
        "all_traits",
        "covar_name",
        "keep",
        "transpose",
        "quiet",
        "out",
        "overwrite",
        "all_stats",
    ]
    given = {name: value for name, value in vars(args).items() if name in names}
    given["report"] = not getattr(args, "no_report", True)
    if (given.get("folds") or "").isdecimal():
        given["folds"] = int(given["folds"])
    with _client(args) as client:
        inputs = args.input, args.pheno, args.covar, client, args.trait, given
        result = api._analyse(args.command, *inputs, command=args.command_line, **settings)
    print(result)
    Messages(args.quiet).status(f"Results are in {args.out}")
    return SOME_TRAITS_FAILED if result.failures else 0


screen = fit = _analyse


def stability(args: Namespace) -> int:
    return _analyse(args, replicates=args.replicates, threshold=args.threshold)


def info(args: Namespace) -> None:
    data = api.open(args.input, transpose=args.transpose, quiet=args.quiet)
    size, capacity = (
        min(d_n(data.n_samples), data.n_samples - 1, data.n_features),
        Capacity.of(None, None),
    )
    needed = size_text(estimate(data, capacity, data.n_samples, size))
    memory = f"about {needed} for a default fit, which keeps {size:,} predictors a round"
    for name, text in (data.describe() | {"memory": memory}).items():
        print(f"{name:<11} {text}")
    for note in data.notes:
        Messages(args.quiet).note(note)


def convert(args: Namespace) -> None:
    with _client(args) as client:
        data = api.convert(
            args.input,
            args.store,
            transpose=args.transpose,
            chunk_size=args.chunk_size,
            overwrite=args.overwrite,
            client=client,
            quiet=args.quiet,
        )
    about = data.describe()
    print(f"Wrote {args.store}: {about['shape']}, {about['type']}, {about['size']}.")


def predict(args: Namespace) -> None:
    result, out = api.load(args.result), Path(args.out)
    refuse_existing(out, args.overwrite)
    data = api.open(args.input, transpose=args.transpose, quiet=args.quiet)
    with _client(args) as client:
        write_tsv(out, result._predictions(data, args.covar, client, Messages(args.quiet)))
    print(f"Wrote {out}: {count(data.n_samples, 'sample')}, {count(len(result.traits), 'trait')}.")


def export(args: Namespace) -> None:
    result = api.load(args.result)
    result.export(
        args.out,
        args.format,
        trait=args.trait,
        genome_build=args.genome_build,
        overwrite=args.overwrite,
    )
    print(
        f"Wrote {args.out}. Add the intercept, {result._model(args.trait).intercept!r}, to its "
        "summed scores."
    )
    if args.format == "plink2":
        print(
            f"Use it with: plink2 --score {args.out} 1 2 3 header cols=+scoresums --read-freq "
            f"{args.out}.afreq"
        )


def report(args: Namespace) -> None:
    result, path = api.load(args.result), Path(args.result)
    path = (path.parent if path.is_file() else path) / "report.html"
    if path.exists() and not args.overwrite and b'content="sisnet"' not in path.read_bytes()[:500]:
        raise SisnetError(
            f"{path} exists, and sisnet did not write it. Give --overwrite to replace it."
        )
    result._write_report(path, args.trait)
    print(f"Wrote {path}.")


def simulate(args: Namespace) -> None:
    from ..results.summary import aligned, cell_text
    from ..simulation import simulate as run

    given = {
        name: getattr(args, name)
        for name in ("criterion", "rounds", "rescale")
        if getattr(args, name) is not None
    }
    with _client(args) as client:
        table = run(
            args.table,
            args.replicates,
            args.seed,
            client=client,
            out=args.out,
            overwrite=args.overwrite,
            quiet=args.quiet,
            **given,
        )
    rows = [
        [cell_text(value if value == value else None) for value in row]
        for row in table.itertuples(index=False)
    ]
    print("\n".join(aligned(list(table.columns), rows)))


def demo(args: Namespace) -> None:
    from .demo import run_demo

    run_demo(args.out, in_range("seed", args.seed, int, 0, 2**63), args.overwrite, args.quiet)
