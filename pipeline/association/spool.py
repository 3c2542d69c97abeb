"""Every predictor's test, kept on disk from a trait's scan until the run writes its table."""

from collections.abc import Iterator

import numpy as np
from xxhash import xxh3_64_hexdigest

from ..runs.folder import Saved
from .marginal import Emit


class Spool:
    def __init__(self, saved: Saved, n_features: int) -> None:
        self.saved, self.n_features = saved, n_features

    def writer(self, trait: str) -> Emit:
        return lambda start, values: self.saved.put(_name(trait, start), {"values": values})

    def read(self, trait: str, start: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        """The arguments of `Emit`, as far as they are whole."""
        while start < self.n_features and (arrays := self.saved.get(_name(trait, start))):
            yield start, arrays["values"]
            start += arrays["values"].shape[1]

    def holds(self, trait: str) -> bool:
        return sum(values.shape[1] for _, values in self.read(trait)) == self.n_features


def _name(trait: str, start: int) -> str:
    return f"tests-{xxh3_64_hexdigest(ascii(trait).encode())}-{start}"
