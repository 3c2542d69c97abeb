"""The names, keywords and flags of each release still work, and what it saved still opens."""

import inspect
import json
import re
import shutil

import pytest
import saved_files
from helpers import ROOT
from interface import flags, python_names

import sisnet

FIXTURES = ROOT / "tests" / "fixtures"
INTERFACES = {
    commit: json.loads((FIXTURES / f"interface-{commit}.json").read_text())
    for commit in ("daeb92b", "4a86523")
}
SAVED = FIXTURES / "4a86523"
CONTENTS = json.loads((SAVED / "contents.json").read_text())


@pytest.mark.parametrize("commit", INTERFACES)
def test_every_released_name_and_parameter_remains(commit):
    now = python_names()
    for name, parameters in INTERFACES[commit]["python"].items():
        assert {key: now[name][key] for key in parameters} == parameters, name
        positional = [key for key, (kind, _) in parameters.items() if kind <= 1]
        assert list(now[name])[: len(positional)] == positional, name
        required = {key for key, (_, default) in now[name].items() if "_empty" in default}
        assert required <= set(parameters), name


@pytest.mark.parametrize("commit", INTERFACES)
def test_every_released_flag_remains(commit):
    now = flags()
    for command, released in INTERFACES[commit]["flags"].items():
        for flag, choices in released.items():
            assert set(choices) <= set(now[command][flag]), (command, flag)


@pytest.mark.parametrize("function", [sisnet.fit, sisnet.screen, sisnet.stability])
def test_help_describes_every_keyword(function):
    """In an entry of `fit`'s Args, or as code in the function's own text."""
    entries = re.findall(r"^    (\w+): \S", inspect.getdoc(sisnet.fit).split("Returns:")[0], re.M)
    shared, parameters = (set(inspect.signature(one).parameters) for one in (sisnet.fit, function))
    assert set(entries) == shared <= parameters
    assert parameters - shared <= set(re.findall(r"`(\w+)`", function.__doc__))


def assert_holds(ours, name):
    """Predictions are summed in float32, so the tolerance is on a column's own scale."""
    for key, expected in CONTENTS[name].items():
        size = max((abs(x) for x in expected if type(x) is float), default=0)
        close = [pytest.approx(x, abs=1e-5 * size) if type(x) is float else x for x in expected]
        assert ours[key] == close, key


def test_a_released_store_opens_whole():
    assert_holds(saved_files.store_contents(SAVED), "store.zarr")


@pytest.mark.parametrize("name", saved_files.MODELS)
def test_a_released_model_opens_whole_and_can_be_saved_again(name, tmp_path):
    result = sisnet.load(shutil.copytree(SAVED / name, tmp_path / "old"))
    assert_holds(saved_files.model_contents(SAVED, result), name)
    result.save(tmp_path / "new")
    shutil.rmtree(tmp_path / "old")
    assert_holds(saved_files.model_contents(SAVED, sisnet.load(tmp_path / "new")), name)
    page = (tmp_path / "new" / "report.html").read_text()
    assert all(locus in page for locus in CONTENTS[name]["loci.locus"])
