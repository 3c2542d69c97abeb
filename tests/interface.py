"""The public names, parameters and flags. fixtures/interface-*.json hold those of each release.

With that release installed:  python tests/interface.py > tests/fixtures/interface-COMMIT.json
"""

import inspect
import json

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
    for name in filter(lambda name: hasattr(getattr(sisnet, name), "get_params"), sisnet.__all__):
        for method, value in inspect.getmembers(getattr(sisnet, name), inspect.isfunction):
            if not method.startswith("_") and value.__module__.startswith("sisnet"):
                found[f"sisnet.{name}.{method}"] = _parameters(value)
    return found


def flags():
    [commands] = build_parser()._subparsers._group_actions
    return {
        command: {
            flag: list(action.choices or [])
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }


def _lines(table):
    return ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in table.items())


if __name__ == "__main__":
    print(
        f'{{\n"python": {{\n{_lines(python_names())}\n}},\n"flags": {{\n{_lines(flags())}\n}}\n}}'
    )
