"""From paths, patterns and lists of files to the inputs that they name."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence

from ..errors import SisnetError, some
from ..files import ZARR_MARKS, exists, filesystem, is_url, locate, open_binary
from ..messages import Messages

_PLINK = re.compile(r"(.*)\.(bed|bim|fam|pgen|pvar|psam)(\.gz|\.zst)?")
_SIDE_FILES = (".tbi", ".csi", ".log", ".nosex", ".md5", ".bgi", ".pgi", ".summary")


def inputs(paths: Sequence[str | os.PathLike[str]], messages: Messages) -> list[tuple[str, str]]:
    """Each input's location, with "bed" or "pgen" if that is a PLINK prefix, and otherwise ""."""
    locations = list(dict.fromkeys(found for path in paths for found in _expand(locate(path))))
    found = [_plink_set(location) or (location, "") for location in locations]
    # A pattern such as chr1.* matches all three files of a PLINK set, and what lies beside them.
    swept = tuple(f"{prefix}." for (prefix, kind), n in Counter(found).items() if kind and n > 1)
    strays = [location for location, kind in found if not kind and location.startswith(swept)]
    if named := [os.path.basename(name) for name in strays if not name.endswith(_SIDE_FILES)]:
        messages.note(
            f"Not read as predictors, since they only lie beside a PLINK set: {some(named, 10)}. "
            "To add one, name it and the set's prefix."
        )
    return [one for one in dict.fromkeys(found) if one[0] not in strays]


def _expand(location: str, lists: bool = True) -> list[str]:
    """The files of a pattern, in natural order, or those that a text file lists one to a line."""
    if glob.has_magic(location) and not exists(location):
        fs, path = filesystem(location)
        found = [locate(fs.unstrip_protocol(name)) for name in fs.glob(path)]
        found = [name for name in found if not name.endswith(_SIDE_FILES)]
        if not found:
            raise SisnetError(f"{location}: no file matches this pattern.")
        return sorted(
            found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
        )
    if lists and location.endswith((".txt", ".list", ".lst")) and os.path.isfile(location):
        with open_binary(location) as file:
            lines = file.read(1 << 20).decode("utf-8-sig", "replace").splitlines()
        names = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
        folder = os.path.dirname(location)
        listed = [locate(name if is_url(name) else os.path.join(folder, name)) for name in names]
        plain = listed and not re.search("[\0\t]", listed[0])
        if plain and (exists(listed[0]) or _plink_set(listed[0])):
            return [found for name in listed for found in _expand(name, lists=False)]
    return [location]


def _plink_set(location: str) -> tuple[str, str] | None:
    if named := _PLINK.fullmatch(location):
        prefix, suffix = named[1], named[2]
        if suffix in ("bed", "pgen"):
            return None if suffix == "bed" and _is_text_bed(location) else (prefix, suffix)
        usual, other = ("bed", "pgen") if suffix in ("bim", "fam") else ("pgen", "bed")
        lacking = not exists(f"{prefix}.{usual}") and exists(f"{prefix}.{other}")
        return prefix, other if lacking and not exists(f"{prefix}.bed.gz") else usual
    if not exists(location) or (os.path.isdir(location) and not is_zarr(location)):
        for suffix in ("bed", "pgen", "bed.gz"):
            if exists(f"{location}.{suffix}"):
                return location, suffix.removesuffix(".gz")
    return None


def _is_text_bed(location: str) -> bool:
    if not exists(location):
        return False
    with open_binary(location) as file:
        return bool(re.fullmatch(rb"(\xef\xbb\xbf)?[\t\r\n -~]{12,}", file.read(16)))


def is_zarr(location: str) -> bool:
    return any(exists(f"{location}/{name}") for name in ZARR_MARKS)
