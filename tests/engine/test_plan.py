"""Plans that wait for each other, and the work that they then share."""

import numpy as np
import pytest
from helpers import imputed, linked_genotypes, pack_dosages, write_bed
from scipy import stats

import sisnet
from sisnet.engine.engine import Engine
from sisnet.engine.plan import in_turn, jointly, on_worker, together
from sisnet.messages import Messages
from sisnet.null.lmm.grm import GenotypeGRM
from sisnet.screening.overlap import overlapping
from sisnet.screening.products import Standardised
from sisnet.screening.runner import Runner


def engine_of(data):
    return Engine(sisnet.open(data, quiet=True), Runner(threads=1), Messages(quiet=True))


def test_plans_that_lag_are_waited_for_and_a_failure_stays_with_its_own():
    served = []

    def inverses(numbers):
        served.append(numbers)
        if 0 in numbers:
            raise sisnet.SisnetError("zero")
        return (yield from on_worker(lambda: [1 / x for x in numbers]))

    def plan(number):
        for _ in range(number):
            yield from on_worker(int)
        try:
            return (yield from jointly(inverses, number, 0))
        except sisnet.SisnetError as error:
            return str(error)

    engine = engine_of(np.eye(3))
    assert engine.run(together([plan(1), plan(4), plan(2)])) == [1, 0.25, 0.5]
    assert served == [[1, 4, 2]]
    assert engine.run(together([plan(1), plan(0), plan(2)])) == [1, "zero", 0.5]


def test_only_so_many_plans_run_at_once():
    running, most = set(), []

    def plan(i):
        running.add(i)
        yield from on_worker(int)
        most.append(len(running))
        running.remove(i)
        return i

    assert engine_of(np.eye(3)).run(together([in_turn(plan(i), 2) for i in range(5)])) == [
        *range(5)
    ]
    assert max(most) == 2


def test_only_sets_of_samples_that_are_nearly_the_same_share_a_pass():
    sets = [np.arange(90), np.arange(10, 100), np.arange(50), np.arange(95), np.arange(95)]
    assert overlapping(sets, [1] * 5, 9, "aaaab") == [[0, 1, 3], [2], [4]]
    assert overlapping(sets, [1] * 5, 2, "aaaaa") == [[0, 1], [2], [3, 4]]


@pytest.mark.parametrize("packed", [True, False])
def test_one_pass_gives_each_trait_the_product_with_its_own_grm(packed, tmp_path):
    rng, X = np.random.default_rng(0), linked_genotypes(0, 300, 120)
    X[:, :20] = rng.binomial(2, 0.05, (300, 20))  # so that the filter differs between the traits
    X[rng.random(X.shape) < 0.01] = np.nan
    engine = engine_of(write_bed(tmp_path / "g", X) if packed else X)
    sets = [np.flatnonzero(rng.random(300) < share) for share in (1, 0.9, 0.85, 0.4)]
    vectors = [rng.standard_normal((7, len(rows))) for rows in sets]
    kinship = GenotypeGRM(engine.data, None, maf=0.05)
    found = engine.run(together(list(map(kinship.times, sets, vectors))))
    assert engine.n_reductions == 1
    for rows, own, product in zip(sets, vectors, found, strict=True):
        Z = stats.zscore(imputed(X[rows])[:, np.nanmean(X[rows], axis=0) >= 0.1 - 1e-6])
        expected = own @ Z @ Z.T / Z.shape[1]
        np.testing.assert_allclose(product, expected, atol=0.01 * np.abs(expected).max())


def test_a_combination_is_that_of_the_standardised_predictors():
    rng, X = np.random.default_rng(1), linked_genotypes(1, 70, 11)
    X[rng.random(X.shape) < 0.1], rows = np.nan, np.arange(3, 70, 2)
    weights, Z = rng.standard_normal((2, 11)), stats.zscore(imputed(X[rows])) / len(rows) ** 0.5
    found = Standardised(pack_dosages(X.T), rows).combination(weights)
    np.testing.assert_allclose(found, weights @ Z.T, atol=1e-9)
