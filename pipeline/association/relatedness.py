"""How far relatives inflate a score, when the residual r of a whole-genome fit is held fixed.

A variant with no effect has the relatives' expected kinship K as its covariance, so

    var(x'r) = r'Kr = r'r + sum_{i != j} K_ij r_i r_j

A GRM cannot stand in for K here, since r was fitted to the same variants. Instead take r_i r_j to
be a K_ij on average. With  Q(v) = sum_{i != j} K_ij^2 v_i v_j,  and z any standardised variant,

    a = Q(r) / Q(z)        r'Kr = r'r + a Q(1)

The GRMs of two unlinked sets of variants, multiplied pair by pair, estimate K_ij^2 without bias.
That is Haseman and Elston's (1972) regression, weighted towards close relatives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.plan import Gathered, Plan, Step, ask
from ..screening.products import Standardised
from ..traits.trait import Trait

SET_SIZE, N_VARIANTS, SAMPLES = 512, 2, 2048
NOISE = 0.02  # of Q(z) / n: below this there are no relatives to speak of


class Relatedness(NamedTuple):
    residual: float  # r'Kr / r'r
    genetic: float  # the same of a genetic value, 1 + Q(1) / n


def relatedness(trait: Trait, residual: np.ndarray, n_features: int) -> Plan[Relatedness]:
    columns = np.unique(np.linspace(0, n_features - 1, 4 * SET_SIZE).astype(np.int64))
    [found] = yield from ask([Step(None, partial(_estimate, trait, residual), columns)])
    return found


def _estimate(trait: Trait, residual: np.ndarray, gathered: Gathered) -> Relatedness:
    """Each half of the genome gives a set: its commonest variants, which are the least noisy."""
    rows, basis = trait.rows, trait.null.basis.astype(np.float32)
    columns, n_rows = Standardised(gathered.block, rows), len(rows)
    spread = np.where(columns.scales > 0, columns.scales, np.inf)
    halves = np.array_split(np.flatnonzero(spread < np.inf), 2)
    first, second = (half[np.argsort(spread[half], kind="stable")[:SET_SIZE]] for half in halves)
    if len(second) < 4 * N_VARIANTS:
        return Relatedness(1.0, 1.0)
    which, size = np.append(first, second), len(first)
    loadings = columns.products(basis)[:, which].T.astype(np.float32)
    sums, own = np.zeros((2 + N_VARIANTS, size - N_VARIANTS, len(second))), np.zeros(2 + N_VARIANTS)
    residual = (residual / np.linalg.norm(residual)).astype(np.float32)
    for start in range(0, n_rows, SAMPLES):
        run = slice(start, start + SAMPLES)
        values = columns.values(which, rows[run]) - loadings @ basis[:, run]
        z, a, b = np.split(values, [N_VARIANTS, size])
        diagonal = np.einsum("ij,ij->j", a, a) * np.einsum("ij,ij->j", b, b).astype(float)
        for i, v in enumerate([np.full(a.shape[1], n_rows**-0.5, np.float32), residual[run], *z]):
            sums[i] += (a * v) @ b.T
            own[i] += diagonal @ v**2
    ones, of_residual, *of_z = (np.sum(sums**2, axis=(1, 2)) - own) * n_rows**2 / sums[0].size
    of_variant, ones = float(np.mean(of_z)), max(float(ones), 0)
    slope = np.clip(of_residual * of_variant / (of_variant**2 + NOISE**2), -1, 2)
    return Relatedness(max(1 + float(slope) * ones, 0.5), 1 + ones)
