import ast
import re
import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT

import sisnet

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
        for path in (ROOT / folder).rglob("*.py")
    }
    assert {name for name in held if name.endswith(".py")} == sources


def test_imports_run_one_way():
    numeric = {"numpy", "scipy", "numba"}
    for folder, allowed in (
        ("solvers", numeric),
        ("screening", numeric | {"llvmlite", "dask", "distributed", "threadpoolctl"}),
    ):
        for path in (ROOT / folder).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                if isinstance(node, ast.ImportFrom):
                    assert node.level <= 1, path
                    names = [] if node.level else [node.module]
                assert {
                    name.split(".")[0] for name in names
                } <= allowed | sys.stdlib_module_names, path


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    for module in sisnet, sisnet.solvers, sisnet.simulation, sisnet.plots:
        for name in module.__all__:
            assert getattr(module, name) is not None and re.search(rf"\b{name}\b", page), name
