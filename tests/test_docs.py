"""Run the manual's examples as written: every `sh` and `python` block, each page in a new folder.

Blocks marked `bash` need a checkout, a cluster or the network, and are not run here.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "deploy" / "README.md"]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, cohort, tmp_path):
    if "\nplink2 " in page.read_text() and not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    for suffix in "bed", "bim", "fam", "pheno":
        shutil.copy(f"{cohort}.{suffix}", tmp_path / f"cohort.{suffix}")
    rows = "".join(f"s{i},{20 + i % 47},{'FM'[i % 2]}\n" for i in range(601))
    (tmp_path / "covariates.csv").write_text(f"IID,age,sex\n{rows}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, command in ("sh", ["bash", "-ec"]), ("python", [sys.executable, "-c"]):
        script = "\n".join(code for kind, code in blocks(page) if kind == language)
        run = subprocess.run(
            [*command, script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path, "MPLBACKEND": "Agg"},
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
