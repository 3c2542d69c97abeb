import ast
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from typing import ClassVar

from helpers import ROOT

import sisnet
from sisnet.families import family_named
from sisnet.families.base import Family
from sisnet.options import FAMILIES

FOLDERS = {"pipeline": "sisnet", "solvers": "sisnet/solvers", "screening": "sisnet/screening"}


def files_of(folder):
    paths = (ROOT / folder).rglob("*.*")
    return {p.relative_to(ROOT / folder) for p in paths if "__pycache__" not in p.parts}


def test_the_source_archive_and_its_wheel_hold_every_file(tmp_path):
    beside = "deploy", "docs", "tests"
    for name in *FOLDERS, *beside:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "MANIFEST.in", "README.md", "LICENSE":
        shutil.copy(ROOT / name, tmp_path)
    build = sys.executable, "-m", "build", "--no-isolation"  # the archive, then a wheel from it
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)
    held = zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist()
    sources = {f"{to}/{path}" for folder, to in FOLDERS.items() for path in files_of(folder)}
    assert {name for name in held if name.startswith("sisnet/")} == sources
    with tarfile.open(next(tmp_path.glob("dist/*.tar.gz"))) as archive:
        archived = {name.partition("/")[2] for name in archive.getnames()}
    assert {f"{folder}/{path}" for folder in beside for path in files_of(folder)} <= archived


def test_advice_to_install_names_each_extra_that_all_holds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    [everything] = project["optional-dependencies"]["all"]
    files = *(ROOT / "pipeline").rglob("*.py"), ROOT / "deploy" / "slurm.py"
    advice = r"""(?:\brequire\(\s*"[\w.]+",\s*|install_advice\()["'](\w+)"""
    advised = {extra for path in files for extra in re.findall(advice, path.read_text())}
    assert everything == f"sisnet[{','.join(sorted(advised))}]"


def outside_the_families():
    """Each source file's path and syntax tree."""
    for path in (path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")):
        if path.parent.name != "families":
            yield str(path.relative_to(ROOT)), ast.parse(path.read_text())


def named_families(tree):
    """By a string, an import or a class, however it is reached."""
    classes = {family_named(name).__name__: name for name in FAMILIES}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and node.value in FAMILIES:
            yield node.value
        elif isinstance(node, ast.ImportFrom) and "families" in (node.module or ""):
            yield from {*node.module.split("."), *(one.name for one in node.names)} & {*FAMILIES}
        elif (word := getattr(node, "id", getattr(node, "attr", None))) in classes:
            yield classes[word]


def test_only_the_fronts_name_a_family():
    for code in "kind == 'cox'", "from ..families import cox", "isinstance(kind, families.Cox)":
        assert list(named_families(ast.parse(code))) == ["cox"]
    named = {path: set(named_families(tree)) for path, tree in outside_the_families()}
    assert {path: names for path, names in named.items() if names} == {
        "pipeline/options.py": set(FAMILIES),
        "pipeline/estimators.py": set(FAMILIES),
        "pipeline/simulation/study.py": {"gaussian"},  # a design is a linear model
    }


def test_no_more_code_asks_for_a_family_s_flags():
    """A flag singles out a family as well as its name does. Give `Family` a method instead."""
    flags = {name for name, kind in Family.__annotations__.items() if kind == ClassVar[bool]}
    asking = [
        f"{path}:{node.lineno}"
        for path, tree in outside_the_families()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in flags
    ]
    assert flags and len(asking) <= 24, asking


def test_a_skipped_test_fails_in_ci(tmp_path):
    (tmp_path / "test_x.py").write_text("import pytest\ndef test_x(): pytest.skip('absent')\n")
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    shutil.copy(ROOT / "tests" / "helpers.py", tmp_path)
    environment = os.environ | {"SISNET_NO_SKIPS": "1"}
    run = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, env=environment, capture_output=True
    )
    assert run.returncode == 1 and b"skipped in CI" in run.stdout


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    code = re.findall(r"`(?:sisnet\.)?(\w+)[`(]", re.sub(r"```.*?```", "", page, flags=re.S))
    for module in sisnet, sisnet.solvers, sisnet.simulation, sisnet.plots:
        for name in module.__all__:
            assert getattr(module, name) is not None and name in code, name
