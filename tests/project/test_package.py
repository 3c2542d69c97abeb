import itertools
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile

from helpers import ROOT

import sisnet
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


def test_only_a_family_s_own_file_knows_it():
    """The classifier and the help texts name the families that they offer."""
    fronts = {"options.py", "estimators.py", "api.py"}
    for folder, family in itertools.product(FOLDERS, FAMILIES):
        for path in (ROOT / folder).rglob("*.py"):
            asks = re.search(rf"""(["']|(?<!rng)\.){family}\b""", path.read_text(), re.IGNORECASE)
            assert not asks or path.name in {f"{family}.py", *fronts}, path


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
