"""Which covariates are numbers and which are categories, and whether they fit in memory."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ..errors import SisnetError, count, size_text, some
from ..messages import Messages
from ..runs.memory import LIBRARIES, Capacity
from ..tables.join import is_absent
from ..tables.joined import Joined

MAX_LEVELS = 2000
MAX_DATE_LEVELS = 20  # so few dates are batches
_BYTES_A_CELL = 40  # of terms x samples, over the design, its basis and the scan's vectors
_GROUPING = re.compile(
    r"(?<![a-z])(cent(re|er)|site|batch|plate|chip|array|region|cohort|study|clinic|hospital|lab"
    r"|country|city|ethnic\w*|race|breed|herd|farm|block|location|group|cluster|pop(ulation)?"
    r"|lane|run|platform|scanner|tissue|code|id)[\W_]*(no|num(ber)?|id|code)?[\W\d_]*$"
    r"|^(f\.|p)?(54|21000|22000)([-._]|$)"  # UK Biobank's centre, ethnicity and batch
)


def read_covariates(
    tables: Joined, in_use: np.ndarray, messages: Messages
) -> dict[str, np.ndarray]:
    """A column for each: floats, or text for a categorical one. The samples `in_use` decide."""
    found = {}
    for name in tables.names:
        values, dates = None, tables.kind(name, in_use) == "dates"
        if dates:
            values = tables.values(name, True, in_use)
        if values is None or len(set(values[in_use]) - {""}) > MAX_DATE_LEVELS:
            values = tables.values(name, False, in_use)
        present = values[in_use & ~is_absent(values)]
        if not len(present) and in_use.any():
            raise SisnetError(
                f"{tables.origin}: the covariate {name!r} has no values. Leave it out with "
                "--covar-name."
            )
        if values.dtype == object:
            levels = count(_n_levels(tables.origin, name, present, values), "level")
            messages.note(
                f"Covariate {name!r} is categorical, with {levels}{', each a date' * dates}."
            )
        elif not dates and (what := _coded(name, present)):
            messages.note(f"Covariate {name!r} is fitted as one number, but looks like {what}.")
        found[name] = values
    return found


def _n_levels(origin: str, name: str, present: np.ndarray, values: np.ndarray) -> int:
    n_levels = len(set(present))
    if n_levels > min(max(np.count_nonzero(values != "") / 2, 2), MAX_LEVELS):
        raise SisnetError(
            f"{origin}: the covariate {name!r} is text with {n_levels:,} different values "
            f"({some(present, 3)}), too many for categories: the limit is {MAX_LEVELS:,}, or half "
            "of the samples. Make it numeric, merge levels, or leave it out with --covar-name."
        )
    return n_levels


def _coded(name: str, values: np.ndarray) -> str:
    """What whole numbers seem to stand for, if not a quantity."""
    if np.any(values % 1) or len(levels := np.unique(values)) < 3:
        return ""
    months, days = levels // 100 % 100, levels % 100
    dated = (levels > 19e6) & (levels < 21e6) & (abs(months - 6.5) < 6) & (abs(days - 16) < 16)
    if dated.all():
        return "dates. To have them read as such, write them as YYYY-MM-DD"
    years = levels[0] >= 1850 and levels[-1] <= 2100
    large = levels[0] >= 1000 and len(levels) <= 30 and not years
    named = _GROUPING.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    if (large or named) and len(values) >= 3 * len(levels):
        return (
            f"the codes of {len(levels):,} groups. For categories, write them as text, such as "
            f"c{levels[0]:.0f}"
        )
    return ""


@contextmanager
def within_memory(columns: Mapping[str, np.ndarray], rows: np.ndarray) -> Iterator[None]:
    """Refuse, before it is built, a design that would not fit in memory."""
    sizes = {k: len(set(v[rows])) if v.dtype == object else 1 for k, v in columns.items()}
    n_terms = sum(sizes.values())
    needed = _BYTES_A_CELL * n_terms * (len(rows) + n_terms)
    if needed < 1 << 26:
        yield
        return
    try:
        if LIBRARIES + needed > Capacity.of(None, None).limit:
            raise MemoryError
        np.empty(needed, np.uint8)  # never touched: this tests only the address space
        yield
    except MemoryError:
        largest = max(sizes, key=sizes.__getitem__)
        raise SisnetError(
            f"the covariates make {n_terms:,} terms ({sizes[largest]:,} from {largest!r}), which "
            f"for {count(len(rows), 'sample')} need about {size_text(needed)} of memory, more "
            "than this process may have. Merge levels, or leave covariates out with --covar-name."
        ) from None
