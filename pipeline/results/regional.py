"""A locus's regional plot: its points, and a small SVG of them that costs the report no time."""

from html import escape
from typing import NamedTuple

import numpy as np

from ..errors import SisnetError, some
from ..records import Names, TraitResult

# The upper ends of the bands of r2 with the lead, and their colours.
BANDS = {0.2: "#27408b", 0.4: "#6db8e8", 0.6: "#3aa655", 0.8: "#f0a020", 1.0: "#d1492e"}
_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 340, 215, 44, 36, 34


class Region(NamedTuple):
    title: str
    xlabel: str
    x: np.ndarray
    y: np.ndarray
    colours: np.ndarray
    inside: np.ndarray  # the credible set
    lead: int  # among the points


def band_labels() -> dict[str, str]:
    return {f"{end - 0.2:.1f}\u2013{end:.1f}": colour for end, colour in BANDS.items()}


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


def region(model: TraitResult, names: Names, lead: int) -> Region:
    assert model.loci is not None and model.regions is not None
    points, members = model.regions, model.loci.column[model.loci.lead == lead]
    at = np.flatnonzero(points.lead == lead)
    x, xlabel = points.column[at].astype(float), "Column index"
    if "pos" in names.fields:
        [chrom], [place] = names.of([lead], "chrom"), names.of([lead], "pos")
        positions = np.array(names.of(points.column[at], "pos"))
        here = (np.array(names.of(points.column[at], "chrom")) == chrom) & (positions > 0)
        if place > 0:
            at, x, xlabel = at[here], positions[here] / 1e6, f"Chromosome {chrom} (Mb)"
    colours = np.array(list(BANDS.values()))[np.searchsorted(list(BANDS)[:-1], points.r2[at])]
    columns, title = points.column[at], names.of([lead])[0]
    inside, own = np.isin(columns, members), int(np.argmax(columns == lead))
    return Region(title, xlabel, x, points.neg_log10_p[at], colours, inside, own)


def _ticks(low: float, high: float) -> np.ndarray:
    steps = 10 ** np.floor(np.log10((high - low) / 4)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax((high - low) / steps <= 5)]
    return step * np.arange(np.ceil(low / step), high / step + 1e-9) + 0.0


def svg(one: Region) -> str:
    pad = 0.04 * np.ptp(one.x) or 0.5
    low, high, top = one.x.min() - pad, one.x.max() + pad, 1.08 * one.y.max() + 0.1
    right, floor = _WIDTH - 14, _HEIGHT - _BOTTOM

    def across(x: np.ndarray) -> np.ndarray:
        return _LEFT + (x - low) / (high - low) * (right - _LEFT)

    def up(y: np.ndarray) -> np.ndarray:
        return floor - y / top * (floor - _TOP)

    def text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(words)}</text>'

    def dots(which: np.ndarray, colour: str, size: float) -> str:
        spots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in zip(xs[which], ys[which], strict=True))
        return (
            f'<path d="{spots}" stroke="{colour}" stroke-width="{size}" stroke-linecap="round"/>'
            if spots
            else ""
        )

    xs, ys, xticks, yticks = across(one.x), up(one.y), _ticks(low, high), _ticks(0, top)
    marks = "".join(f"M{x:.0f} {floor}v4" for x in across(xticks))
    marks += "".join(f"M{_LEFT} {y:.0f}h-4" for y in up(yticks))
    parts = [
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" font-size="10">',
        f"<title>Regional plot of {escape(one.title)}</title>",
        text(_LEFT, 20, one.title[:40], "start", ' font-size="12" font-weight="600"'),
        f'<path d="M{_LEFT} {_TOP - 6}V{floor}H{right}{marks}" fill="none" stroke="#555"/>',
        *(text(at, floor + 15, f"{x:,.8g}") for x, at in zip(xticks, across(xticks), strict=True)),
        *(
            text(_LEFT - 6, at + 3, f"{y:g}", "end")
            for y, at in zip(yticks, up(yticks), strict=True)
        ),
        text((_LEFT + right) / 2, floor + 29, one.xlabel[:50]),
        text(-(_TOP + floor) / 2, 11, "\u2212log10 p", more=' transform="rotate(-90)"'),
        *(dots(~one.inside & (one.colours == colour), colour, 4.5) for colour in BANDS.values()),
        dots(one.inside, "#000", 9),
        *(dots(one.inside & (one.colours == colour), colour, 6) for colour in BANDS.values()),
        f'<path d="M{xs[one.lead]:.1f} {ys[one.lead] - 6:.1f}l6 6-6 6-6-6z" fill="#8e2fb0" '
        'stroke="#000"/>',
    ]
    return "".join(parts) + "</svg>"
