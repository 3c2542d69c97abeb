"""The public names, parameters and flags. fixtures/interface.json holds those of daeb92b."""

import inspect

import sisnet
from sisnet.cli import build_parser


def _parameters(function):
    return {
        name: [int(p.kind), repr(p.default)]
        for name, p in inspect.signature(function).parameters.items()
        if p.kind != p.VAR_KEYWORD
    }


def python_names():
    found = {}
    for module in sisnet, sisnet.solvers, sisnet.simulation, sisnet.plots:
        for name in module.__all__:
            value = getattr(module, name)
            has_signature = callable(value) and not name.endswith(("Error", "Warning", "Result"))
            found[f"{module.__name__}.{name}"] = _parameters(value) if has_signature else {}
    for name in dir(sisnet.Result):
        if not name.startswith("_"):
            value = getattr(sisnet.Result, name)
            found[f"sisnet.Result.{name}"] = _parameters(value) if callable(value) else {}
    return found


def flags():
    [commands] = build_parser()._subparsers._group_actions
    return {
        command: {
            (action.option_strings or [action.dest])[-1]: list(action.choices or [])
            for action in parser._actions
        }
        for command, parser in commands.choices.items()
    }
