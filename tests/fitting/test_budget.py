"""Batches stay within memory, and what cannot fit is refused before any data is read."""

import numpy as np
import pytest

import sisnet
from sisnet.families import general
from sisnet.fitting.budget import Budget
from sisnet.null.lmm.grm import GenotypeGRM
from sisnet.null.lmm.model import MixedModel
from sisnet.options import Options
from sisnet.runs.memory import Capacity
from sisnet.traits.trait import Trait


@pytest.fixture
def one_gibibyte(monkeypatch):
    monkeypatch.setattr("sisnet.runs.memory._local_limit", lambda: 1 << 30)


def test_a_late_trait_that_is_too_large_is_refused_first(one_gibibyte):
    y = np.random.default_rng(0).standard_normal((40_000, 70))
    y[200:, :-1] = np.nan
    with pytest.raises(sisnet.SisnetError, match=r"needs about .* GiB"):
        sisnet.fit(sisnet.Dataset("nowhere", 40_000, 10**6, np.float64), y, quiet=True)


def test_too_many_results_are_refused(one_gibibyte):
    y = np.random.default_rng(0).standard_normal((50, 3000))
    with pytest.raises(sisnet.SisnetError, match=r"results of 3,000 traits.*at most 1,\d\d\d"):
        sisnet.fit(sisnet.Dataset("nowhere", 50, 1000, np.uint8), y, quiet=True)


def test_a_mixed_batch_of_a_large_cohort_holds_many_traits_and_fewer_with_less_memory():
    data, sizes = sisnet.Dataset("nowhere", 20_000, 100_000, np.uint8), []
    trait = Trait.bare(general(np.random.default_rng(0).standard_normal(20_000)))
    null = MixedModel(trait, Options(mixed=True), 100_000, kinship=GenotypeGRM(data, None))
    for limit in 16 << 30, 800 << 20:
        budget = Budget(data, Capacity(limit, 2, False), True)
        sizes.append(sum(budget.admits([null] * size, null) for size in range(100)))
    assert sizes[0] >= 16 and 0 < sizes[1] < sizes[0] / 2
