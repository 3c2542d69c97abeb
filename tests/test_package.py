import itertools
import os
import re
import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT

import sisnet
from sisnet.options import FAMILIES

FOLDERS = {"pipeline": "sisnet", "solvers": "sisnet/solvers", "screening": "sisnet/screening"}


def test_the_wheel_holds_every_source_file(tmp_path):
    for name in FOLDERS:
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    held = zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist()
    sources = {
        f"{package}/{path.relative_to(ROOT / folder)}"
        for folder, package in FOLDERS.items()
        for path in (ROOT / folder).rglob("*.*")
        if path.suffix != ".pyc" and "__pycache__" not in path.parts
    }
    assert {name for name in held if name.startswith("sisnet/")} == sources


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
