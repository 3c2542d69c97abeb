"""Numbers that stand for a missing value, such as -9 and -999."""

from collections import Counter

import numpy as np

from ..errors import count

_NEGATIVE = (-99, -999, -9999, -99999, -999999, -99.9, -99.99, -999.9, -999.99)
_POSITIVE = (99, 999, 9999, 99999, 999999, 999.9)
_SURVEY = (-1, -3, -7, -10, -121, -818)  # UK Biobank's "do not know" and the like
_GENOTYPE = (-1, 5, 255, -127, -128)


def _range(values: np.ndarray) -> tuple[float, float]:
    low = np.fmin.reduce(values, None, initial=np.inf)
    return float(low), float(np.fmax.reduce(values, None, initial=-np.inf))


class Sentinels:
    """Sees the values of a column, or of a table of predictors, and then judges the codes."""

    def __init__(self, predictors: bool = False) -> None:
        self.predictors = predictors
        self.codes = np.array(
            [-9, 9, *_NEGATIVE, *_POSITIVE, *(_GENOTYPE if predictors else _SURVEY)]
        )
        self.found: Counter[float] = Counter()
        self.low, self.high = np.inf, -np.inf  # of the other values

    def see(self, values: np.ndarray) -> np.ndarray:
        others, (low, high) = values, _range(values)
        for code in self.codes[(self.codes >= low) & (self.codes <= high)].tolist():
            if times := int(np.count_nonzero(coded := others == code)):
                self.found[code] += times
                others = others[~coded]
        if others is not values:
            low, high = _range(others)
        self.low, self.high = min(self.low, low), max(self.high, high)
        return values

    def judge(self) -> tuple[list[float], list[float]]:
        """The codes that can only mean missing, and those that may."""
        low, high = self.low, self.high
        if low > high:
            return [], []
        dosages = self.predictors and -1 <= low <= high <= 2
        missing, doubtful = [], []
        for code in sorted(self.found):
            apart = max(low - code, code - high) > high - low or code < 0 <= low
            if (code in _NEGATIVE and apart) or (code == -9 and dosages):
                missing.append(code)
            elif apart and self._suspect(code, dosages):
                doubtful.append(code)
        return missing, doubtful

    def _suspect(self, code: float, dosages: bool) -> bool:
        if code == -9 or code in _POSITIVE:
            return self.low < self.high
        if code == 9 and not self.predictors:
            return 0 <= self.low < self.high <= 2
        if self.predictors:
            return dosages and (code != -1 or self.high > 1)
        return self.low >= 0 and self.high > 2 and (code != -1 or self.low > 0)

    def note(self, where: str, code: float, missing: bool) -> str:
        times = count(self.found[code], "value" if self.predictors else "row")
        far = "missing, since it lies far from the other values"
        kept = f"a number: write {'NA or NaN' if self.predictors else 'NA'} if it is missing"
        return f"{code:g} {where} ({times}) is read as {far if missing else kept}."
