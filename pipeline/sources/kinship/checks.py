"""Whether a matrix can be a covariance of these samples, and its repair if it nearly can."""

from dataclasses import replace

import numpy as np

from ...errors import SisnetError, count
from ...messages import Messages
from ..base import Dataset
from .matrix import Matrix

ASYMMETRY = 1e-4  # of the mean diagonal; text holds six digits or so
ROUNDING = 1e-4  # likewise: a negative eigenvalue that no solver notices
NEGATIVE = 0.1  # likewise: how far below zero missing calls and rounding may take an eigenvalue
NEGATIVE_SHARE = 0.05  # of the trace: all such eigenvalues, where pairs were estimated apart
MAX_DECOMPOSED = 4000  # samples
LANCZOS_STEPS = 150
RELATED = 0.2  # of the mean diagonal


def checked(matrix: Matrix, messages: Messages) -> Matrix:
    values, where, size = matrix.values, matrix.location, len(matrix.values)

    def name(i: int) -> str:
        return repr(matrix.samples.iids[i]) if matrix.samples else f"sample {i + 1}"

    for i, row in enumerate(values):
        if not np.all(np.abs(row) < 1e15):
            raise SisnetError(
                f"{where}: the kinship of {name(i)} is missing or infinite somewhere, as KING's "
                "is for inbred lines. Make it with plink2 --make-rel meanimpute, or give the "
                "genotypes."
            )
    scale = float(np.abs(values.diagonal()).mean())
    for start in range(0, size, 512):
        gaps = np.abs(values[start : start + 512] - values[:, start : start + 512].T)
        if gaps.max() > ASYMMETRY * scale:
            i, j = divmod(int(gaps.argmax()) + start * size, size)
            raise SisnetError(
                f"{where}: the kinship matrix is not symmetric. For {name(i)} and {name(j)} it has "
                f"both {values[i, j]:.4g} and {values[j, i]:.4g}."
            )
    return _repaired(matrix, scale, messages)


def _repaired(matrix: Matrix, scale: float, messages: Messages) -> Matrix:
    """The model centres K, so that is what must be positive semi-definite. The nearest matrix
    that is has the negative eigenvalues at zero (Higham 1988). A large one gets  K - min(d) I.
    """
    values, size = matrix.values, len(matrix.values)
    unit = float(values.diagonal().mean(dtype=float) - values.mean(dtype=float))
    slight = False
    if size <= MAX_DECOMPOSED:
        centred = values - values.mean(axis=0, dtype=float)
        centred -= centred.mean(axis=1, keepdims=True)
        if not centred.any() or _is_definite(centred, ROUNDING * unit):
            return matrix
        spectrum, vectors = np.linalg.eigh(centred)
        least = float(spectrum[0])
        slight = matrix.by_pairs and -spectrum.clip(None, 0).sum() < NEGATIVE_SHARE * size * unit
    elif (least := _least_eigenvalue(values)) >= -ROUNDING * unit:
        return matrix
    if (least < -NEGATIVE * scale and not slight) or unit <= 0:
        raise SisnetError(
            f"{matrix.location}: the kinship matrix is not positive semi-definite, so it is no "
            f"covariance: it has an eigenvalue of {least:.2g}, and a mean diagonal of {scale:.2g}. "
            "Distances are not, and estimates made a pair at a time need not be. Make it with "
            "plink2 --make-rel meanimpute, or give the genotypes themselves."
        )
    if size <= MAX_DECOMPOSED:
        below = spectrum < 0
        values = values - (vectors[:, below] * spectrum[below]) @ vectors[:, below].T
        cure = "Those below zero are set to zero"
    else:
        values[np.diag_indices(size)] += (shift := ROUNDING * unit - 1.05 * least)
        cure = f"{shift:.2g} is added to its diagonal"
    messages.note(
        f"{matrix.location}: the kinship is slightly indefinite, "
        f"with eigenvalues down to {least:.2g}. It is repaired. {cure}."
    )
    return replace(matrix, values=values)


def _is_definite(values: np.ndarray, shift: float) -> bool:
    try:
        np.linalg.cholesky(values + shift * np.eye(len(values)))
    except np.linalg.LinAlgError:
        return False
    return True


def _least_eigenvalue(values: np.ndarray) -> float:
    """Of the centred matrix, from above, by Lanczos's method. The error falls as 1 / steps^2."""
    vector = np.random.default_rng(0).standard_normal(len(values))
    basis, products = [np.full(len(values), len(values) ** -0.5)], []
    for _ in range(LANCZOS_STEPS):
        length, so_far = np.linalg.norm(vector), np.array(basis)
        for _ in range(2):
            vector = vector - (so_far @ vector) @ so_far
        if np.linalg.norm(vector) <= 1e-10 * length:
            break
        basis.append(vector / np.linalg.norm(vector))
        products.append(vector := values @ basis[-1].astype(values.dtype))
    return float(np.linalg.eigvalsh(np.array(basis[1:]) @ np.array(products).T)[0])


def check_order(matrix: Matrix, data: Dataset, messages: Messages) -> None:
    """A matrix without ids is taken in the data's order. If so, its relatives share genotypes."""
    if data.n_features < 256 or not data.holds_variants():
        return
    rows = np.unique(np.linspace(0, data.n_samples - 1, 500).astype(int))
    means = matrix.values.mean(axis=0, dtype=float)
    centred = matrix.values[rows] - means - means[rows, None] + means.mean()
    unit = matrix.values.diagonal().mean() - means.mean()
    centred[np.arange(len(rows)), rows] = 0
    close = centred.max(axis=1) > RELATED * unit
    if close.sum() < 20 or unit <= 0:
        return
    starts = np.linspace(0, data.n_features - 32, 8).astype(int).tolist()
    values = np.vstack([data.read(start, start + 32).values() for start in starts]).astype(float)
    called = ~np.isnan(values)
    values -= (np.nansum(values, axis=1) / called.sum(axis=1).clip(1))[:, None]
    values[~called] = 0
    if not values.any():
        return
    shared = (values[:, rows[close]] * values[:, centred[close].argmax(axis=1)]).mean()
    seen, claimed = shared / np.mean(values**2), centred[close].max(axis=1).mean() / unit
    if seen < claimed / 4:
        messages.warn(
            f"{matrix.location} is matched by order, and seems to be in another: "
            f"{count(int(close.sum()), 'pair')} that it relates by {claimed:.2f} are related by "
            f"{seen:.2f} in the genotypes. List its samples, a line each, in {matrix.location}.id."
        )
