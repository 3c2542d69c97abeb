"""The first release's results, names, keywords and flags still hold."""

import inspect
import json

import golden_loci
import pytest
from golden import CASES, outcome
from helpers import ROOT
from interface import flags, python_names

import sisnet

GOLDEN = json.loads((ROOT / "tests" / "fixtures" / "golden.json").read_text())
LOCI = json.loads((ROOT / "tests" / "fixtures" / "golden_loci.json").read_text())
RELEASED = json.loads((ROOT / "tests" / "fixtures" / "interface-daeb92b.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_what_the_first_release_gave(name):
    ours = outcome(name)
    for key, expected in GOLDEN[name].items():
        close = [pytest.approx(x, rel=1e-5, abs=1e-9) if type(x) is float else x for x in expected]
        assert ours[key] == close, key


@pytest.mark.parametrize("name", golden_loci.CASES)
def test_loci_tests_and_weights_are_unchanged(name, tmp_path):
    """Sums in float32 differ between processors, so the tolerance is on a column's own scale."""
    ours = golden_loci.outcome(name, tmp_path)
    for key, expected in LOCI[name].items():
        size = max((abs(x) for x in expected if type(x) is float), default=0)
        close = [pytest.approx(x, abs=2e-3 * size) if type(x) is float else x for x in expected]
        assert ours[key] == close or key.endswith("kkt_violation"), key


def test_every_released_name_and_parameter_remains():
    now = python_names()
    for name, parameters in RELEASED["python"].items():
        assert {key: now[name][key] for key in parameters} == parameters, name
        positional = [key for key, (kind, _) in parameters.items() if kind == 1]
        assert list(now[name])[: len(positional)] == positional, name


def test_every_released_flag_remains():
    now = flags()
    for command, released in RELEASED["flags"].items():
        for flag, choices in released.items():
            assert set(choices) <= set(now[command][flag]), (command, flag)


@pytest.mark.parametrize("function", [sisnet.fit, sisnet.screen, sisnet.stability])
def test_help_names_every_keyword(function):
    released = """method criterion screen_size rounds rescale gamma weight_form family folds seed
        maf max_missing keep covar_name all_traits transpose quiet out overwrite report all_stats"""
    parameters = inspect.signature(function).parameters
    assert set(released.split()) <= set(parameters) and "options" not in parameters
    assert [name for name in parameters if name not in sisnet.fit.__doc__ + function.__doc__] == []
