"""What the GRM's spectrum says of a sample: its population structure, and how long its LD is."""

from typing import NamedTuple, Self

import numpy as np

from ..reml import Spectrum

MAX_COMPONENTS = 32
STANDS_OUT = 2.0  # times the edge of the bulk


class Structure(NamedTuple):
    n_components: int  # principal components that stand out
    n_segments: float  # the genome's effective number of independent ones, Me

    @classmethod
    def of(cls, spectrum: Spectrum) -> Self:
        """Without structure, the eigenvalues follow Marchenko and Pastur's (1967) law:

            variance / mean^2 = n / Me        the largest = mean (1 + sqrt(n / Me))^2

        Those far beyond that edge are set aside, and the rest judged again (Patterson et al. 2006).
        """
        size = 0
        while True:
            nodes, mass = (values[size:] for values in spectrum)
            mean = mass @ nodes / mass.sum()
            aspect = max(mass @ (nodes - mean) ** 2 / mass.sum() / max(mean**2, 1e-300), 1e-9)
            beyond = int(np.sum(spectrum.nodes > STANDS_OUT * mean * (1 + aspect**0.5) ** 2))
            if (beyond := min(beyond, MAX_COMPONENTS, len(spectrum.nodes) // 4)) <= size:
                return cls(size, float(mass.sum() / aspect))
            size = beyond
