"""Firth's logistic regression, whose estimates stay finite and nearly unbiased for a rare variant.

It maximises  loglik + log|X'WX| / 2  (Firth 1993; Heinze and Schemper 2002), whose gradient is

    X'(y - mu + h (1/2 - mu))        h = diag W^1/2 X (X'WX)^-1 X'W^1/2        W = mu (1 - mu)
"""

import numpy as np

MAX_STEPS, LONGEST_STEP = 200, 3.0  # the second on the scale of the log odds


def firth(
    y: np.ndarray, design: np.ndarray, offset: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    """The coefficients of the rows of `design`, or None if they do not settle.

    The penalty counts each sample h times more, half as a case, so steps take the weights W(1 + h).
    """
    coef, ridge = start, 1e-12 * np.eye(len(design))
    linear = offset + coef @ design
    for _ in range(MAX_STEPS):
        mu = 1 / (1 + np.exp(-linear.clip(-30, 30)))
        weighted = design * (mu * (1 - mu))
        inverse = np.linalg.inv(weighted @ design.T + ridge)
        leverage = np.einsum("ki,ki->i", inverse @ design, weighted)
        gradient = design @ (y - mu + leverage * (0.5 - mu))
        step = np.linalg.solve((weighted * (1 + leverage)) @ design.T + ridge, gradient)
        move = step @ design
        share = LONGEST_STEP / max(np.abs(move).max(), LONGEST_STEP)
        coef, linear = coef + share * step, linear + share * move
        if gradient @ step < 1e-6:
            return coef
    return None
