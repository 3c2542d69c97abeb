"""Yes-or-no facts of a few hundred variants, as a row of 64-bit words for each sample."""

import numpy as np


def pack(facts: np.ndarray) -> np.ndarray:
    """From (variants, samples)."""
    size, n_samples = -(-len(facts) // 64) * 8, facts.shape[1]
    out = np.zeros((size, n_samples), np.uint8)
    for bit in range(8):
        rows = facts[bit::8].view(np.uint8)
        out[: len(rows)] |= rows * np.uint8(1 << bit)
    return np.ascontiguousarray(out.T).view(np.uint64)


def unpack(words: np.ndarray) -> np.ndarray:
    """To (samples, variants)."""
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=1, bitorder="little")


def ones(words: np.ndarray) -> np.ndarray:
    """In each row."""
    return np.bitwise_count(words).astype(np.float32) @ np.ones(words.shape[1], np.float32)
