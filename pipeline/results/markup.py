"""The pieces of HTML that a report is made of. Each escapes the text that it is given."""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from .summary import cell_text

_LONG = 40  # rows, beyond which a table scrolls in a box
_FLAG = re.compile(r"--[a-z][a-z-]*")


def _heading(name: str) -> str:
    return escape(name.replace("neg_log10_", "\u2212log10\u00a0").replace("_", " "))


def _prose(text: str) -> str:
    """A line never breaks within a flag."""
    return _FLAG.sub(r"<kbd>\g<0></kbd>", escape(text))


def paragraphs(texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<p{attributes}>{_prose(text)}</p>" for text in texts)


def bullets(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{_prose(text)}</li>" for text in texts)
    return items and f"<ul>{items}</ul>"


def facts(values: Mapping[str, object]) -> str:
    """Named values that wrap, where a table of one row would run off a phone."""
    items = "".join(
        f"<span><b>{_heading(name)}</b> {escape(cell_text(value))}</span> "
        for name, value in values.items()
        if value is not None
    )
    return items and f'<p class="facts">{items}</p>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]], with_links: bool = False) -> str:
    """Without its empty columns. `with_links`, row i leads to the section of trait i."""
    cells = [[escape(cell_text(value)) for value in row] for row in rows]
    shown = [j for j in range(len(header)) if any(row[j] for row in cells)]
    for i, row in enumerate(cells):
        row[0] = f'<a href="#trait-{i}">{row[0]}</a>' if with_links else f"<span>{row[0]}</span>"
    head = "".join(f"<th>{_heading(header[j])}</th>" for j in shown)
    body = "".join(f"<tr><td>{'<td>'.join([row[j] for j in shown])}</tr>" for row in cells)
    kind = "table long" if len(cells) > _LONG else "table"
    return f'<div class="{kind}" tabindex="0"><table><tr>{head}</tr>{body}</table></div>'


def grid(kind: str, figures: Iterable[str]) -> str:
    """Of figures that `svg` has drawn."""
    return f'<div class="{kind}">{"".join(figures)}</div>'
