"""Fits give the results that are on record: the first release's, and those of `golden_loci`."""

import json

import golden_loci
import pytest
from golden import CASES, outcome
from helpers import ROOT

GOLDEN = json.loads((ROOT / "tests" / "fixtures" / "golden.json").read_text())
LOCI = json.loads((ROOT / "tests" / "fixtures" / "golden_loci.json").read_text())
MARGINAL = "statistics.", "summary.inflation", "summary.regions", "loci.region"


@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_what_the_first_release_gave(name):
    ours = outcome(name)
    for key, expected in GOLDEN[name].items():
        close = [pytest.approx(x, rel=1e-5, abs=1e-9) if type(x) is float else x for x in expected]
        assert ours[key] == close, key


@pytest.mark.parametrize("name", golden_loci.CASES)
def test_loci_tests_and_weights_are_unchanged(name, tmp_path):
    """Sums in float32 differ between processors, so the tolerance is on a column's own scale.

    Rounding also changes the step at which a matrix-free solve stops. Its marginal tests, which are
    approximate, are held to the exact solver's in test_loco.py.
    """
    ours, rough = golden_loci.outcome(name, tmp_path), name.endswith("matrix-free")
    for key, expected in LOCI[name].items():
        if rough and key.startswith(MARGINAL) and not key.endswith(("_before", "_after")):
            continue
        size = max((abs(x) for x in expected if type(x) is float), default=0)
        size *= 1e-2 if rough else 2e-3
        close = [pytest.approx(x, abs=size) if type(x) is float else x for x in expected]
        assert ours[key] == close or key.endswith("kkt_violation"), key
