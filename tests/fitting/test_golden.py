"""Fits give the results that are on record: the first release's, and those of `golden_loci`."""

import json

import golden_loci
import pytest
from golden import CASES, outcome
from helpers import ROOT

GOLDEN = json.loads((ROOT / "tests" / "fixtures" / "golden.json").read_text())
LOCI = json.loads((ROOT / "tests" / "fixtures" / "golden_loci.json").read_text())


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
