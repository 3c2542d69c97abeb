"""A locus's regional plot."""

import numpy as np

from ...errors import SisnetError, some
from ...records import Names, TraitResult
from ..view import detail
from .chart import Axis, Chart, Points, short

# The upper ends of the bands of r2 with the lead, and their colours.
_BANDS = {0.2: "#27408b", 0.4: "#6db8e8", 0.6: "#3aa655", 0.8: "#f0a020", 1.0: "#d1492e"}


def lead_named(model: TraitResult, names: Names, locus: str | int) -> int:
    """By the id of its lead or of any member, or by its place among the loci, from 0."""
    leads = model.loci.leads if model.loci else []
    if not isinstance(locus, str) and 0 <= locus < len(leads):
        return leads[locus]
    if model.loci:
        for columns, owners in (leads, leads), (model.loci.column, model.loci.lead):
            if locus in (shown := names.of(columns)):
                return int(owners[shown.index(locus)])
    raise SisnetError(
        f"{model.trait!r} has no locus {locus!r}. It has: {some(names.of(leads), 20) or 'none'}."
    )


def region(model: TraitResult, names: Names, lead: int) -> Chart:
    points, loci = detail(model.plots), detail(model.loci)
    at = np.flatnonzero(points.lead == lead)
    x, axis = points.column[at].astype(float), Axis("Column index", integer=True)
    if "pos" in names.fields and names.of([lead], "pos")[0] > 0:
        [chrom], rows = names.of([lead], "chrom"), np.searchsorted(names.column, points.column[at])
        positions = names.fields["pos"][rows]
        here = (names.fields["chrom"][rows] == chrom) & (positions > 0)
        at, x, axis = at[here], positions[here] / 1e6, Axis(f"Chromosome {short(chrom, 40)} (Mb)")
    columns, y = points.column[at], points.neg_log10_p[at]
    bands = np.searchsorted(list(_BANDS)[:-1], points.r2[at])
    marks = [
        Points(x[bands == i], y[bands == i], colour, f"r\u00b2 {end - 0.2:.1f}\u2013{end:.1f}", 4)
        for i, (end, colour) in enumerate(_BANDS.items())
    ]
    inside, own = np.isin(columns, loci.column[loci.lead == lead]), columns == lead
    marks.append(Points(x[inside], y[inside], "black", "95% set", 7, "ring"))
    marks.append(Points(x[own], y[own], "#8e2fb0", "lead", 6, "diamond"))
    heights = Axis("\u2212log10 p", (0, 1.08 * y.max() + 0.1))
    return Chart("locus", names.of([lead])[0], axis, heights, marks, shape="small", legend="right")
