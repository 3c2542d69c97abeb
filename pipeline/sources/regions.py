"""The stretches of the genome that --region names."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..errors import SisnetError
from .chromosomes import common_names

_END = 1 << 62
_REGION = re.compile(r"([^\s:,]+)(?::(\d[\d,]*)?-(\d[\d,]*)?)?")


class Region(NamedTuple):
    """From 1, with both ends inside."""

    chrom: str
    start: int
    end: int


def parse_regions(given: Any) -> list[Region]:
    regions = []
    for text in [] if given is None else [given] if isinstance(given, str | int) else given:
        if not (parts := _REGION.fullmatch(str(text).strip())):
            raise SisnetError(
                f"--region is {text!r}: write CHR or CHR:FROM-TO, such as 6:25000000-34000000, and "
                "repeat it for several."
            )
        start = int(parts[2].replace(",", "")) if parts[2] else -_END
        if (end := int(parts[3].replace(",", "")) if parts[3] else _END) < start:
            raise SisnetError(f"--region is {text!r}, which ends before it starts.")
        regions.append(Region(parts[1], start, min(end, _END)))
    return regions


def as_named(regions: Sequence[Region], chromosomes: Iterable[str]) -> list[Region]:
    """Under these names of the chromosomes, in their order, and with overlaps joined."""
    ours, theirs = common_names(chromosomes, [region.chrom for region in regions])
    found: list[Region] = []
    for chrom, key in ours.items():
        here = (r for r in regions if r.chrom == chrom or (key and theirs[r.chrom] == key))
        for _, start, end in sorted(here, key=lambda region: region.start):
            if found and found[-1].chrom == chrom and start <= found[-1].end:
                found[-1] = found[-1]._replace(end=max(end, found[-1].end))
            else:
                found.append(Region(chrom, start, end))
    return found
