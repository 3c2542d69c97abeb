"""The `sisnet` command. Nothing heavy is imported until the arguments have been parsed."""

import gc
import io
import os
import shlex
import signal
import sys
import warnings
from collections.abc import Sequence

from ..errors import SisnetError
from .parser import build_parser


def run() -> None:
    """The program. Loading the libraries makes millions of objects that all live to the end, and
    collecting among them, on the way in and on the way out, costs a fifth of a short run.
    """
    gc.set_threshold(200_000, 20, 20)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # pre-emption: tidy up as on Ctrl-C
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed, 2 bad arguments, 3 some traits failed, 130 interrupted."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parsed = build_parser().parse_args(arguments)
    parsed.command_line = shlex.join(["sisnet", *arguments])
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Dask owns the threads
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {message}", file=sys.stderr
            )
            return int(getattr(commands, parsed.command)(parsed) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (SisnetError, OSError) as error:
        print(f"sisnet: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sisnet: interrupted. Run the same command again to continue.", file=sys.stderr)
        return 130
