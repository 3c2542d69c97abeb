"""Pack floats that prove to be hard calls, in one pass and with no temporary arrays."""

from typing import Any

import numpy as np

from ...solvers.jit.compiled import strict


@strict
def pack_into(values: np.ndarray, out: np.ndarray) -> bool:
    """Fill the rows of `out` with 2-bit codes. False unless every value is 0, 1, 2 or NaN."""
    n_whole = values.shape[1] // 4
    for j in range(len(values)):
        row, packed = values[j], out[j]
        seen: Any = 0
        for i in range(n_whole):
            a, b = _code(row[4 * i]), _code(row[4 * i + 1])
            c, d = _code(row[4 * i + 2]), _code(row[4 * i + 3])
            seen |= a | b | c | d
            packed[i] = a | b << 2 | c << 4 | d << 6
        last = 0
        for i in range(4 * n_whole, len(row)):
            seen |= _code(row[i])
            last |= _code(row[i]) << 2 * (i & 3)
        if n_whole < len(packed):
            packed[n_whole] = last
        if seen > 3:
            return False
    return True


@strict
def _code(value: Any) -> Any:
    """4 for what is no call."""
    return 4 - (value == 0) - 2 * (value == 1) - 4 * (value == 2) - 3 * (value != value)
