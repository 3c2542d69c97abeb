"""The variants of each gene and mask: from a file of genes, or from regenie's three files."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import SisnetError, count, some
from ..filters.index import Index
from ..messages import Messages
from ..options import Request
from ..sources.base import Dataset
from ..tables.lists import check_match, text_lines
from .gene_file import EXOME_INSIDE, distinct_names, read_genes

UNLABELLED = "NULL"  # as regenie calls a variant that has no annotation


class Members(NamedTuple):
    """A row for each variant of each mask of each gene, in that order from the last."""

    gene: np.ndarray
    mask: np.ndarray
    column: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Members":
        return Members(*(values[which] for values in self))


class Sets(NamedTuple):
    """Genes are in the order of their first columns."""

    names: np.ndarray
    masks: np.ndarray
    members: Members
    places: Index


def read_sets(data: Dataset, request: Request, messages: Messages) -> Sets:
    if request.genes is not None and request.set_list is not None:
        raise SisnetError("Give --genes or --set-list, not both.")
    if (request.annotations is None) != (request.masks is None):
        raise SisnetError("--annotations and --masks go together: give both.")
    if request.genes is request.set_list is request.annotations is None:
        raise SisnetError("Give the genes: --genes, or --set-list, --annotations and --masks.")
    labelled = _annotations(request.annotations) if request.annotations else {}
    listed = _set_list(request.set_list) if request.set_list else labelled
    ids = dict.fromkeys(name for own in listed.values() for name in own)
    index, origin = Index(data, ids), str(request.set_list or request.annotations)
    if request.set_list or request.annotations:
        check_match(origin, ids, index.named, index.examples, messages, True)
        messages.note(f"{origin}: the data has {len(index.named):,} of {count(len(ids), 'id')}.")
    if request.genes is None:
        names, columns = list(listed), [sorted({*index.columns(own)}) for own in listed.values()]
    else:
        genes = read_genes(request.genes, index, EXOME_INSIDE, messages)
        names, columns = distinct_names(genes.track), [own.tolist() for own in genes.columns]
    order = sorted((i for i, own in enumerate(columns) if own), key=lambda i: columns[i][0])
    names, columns = [names[i] for i in order], [columns[i] for i in order]
    masks = _masks(request.masks) if request.masks else {"all": {UNLABELLED}}
    parts = []
    for name, own in zip(names, columns, strict=True):
        given = labelled.get(name, {}).items()
        label = {column: text for one, text in given for column in index.named.get(one, ())}
        parts += [[j for j in own if label.get(j, UNLABELLED) in mask] for mask in masks.values()]
    unit = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    members = Members(
        *np.divmod(unit, len(masks)), np.array([j for own in parts for j in own], int)
    )
    if not len(unit):
        known = dict.fromkeys(text for own in labelled.values() for text in own.values())
        raise SisnetError(
            f"no variant is in any mask. The masks name {some(set().union(*masks.values()))} and "
            f"the sets {some(names, 3)}; the annotations have {some(known)} in "
            f"{some(labelled, 3)}."
            if labelled
            else f"{request.genes}: no variant lies in any of its genes. Check its genome build."
        )
    if empty := [name for i, name in enumerate(masks) if i not in members.mask]:
        messages.note(f"{request.masks}: no variant is in {some(empty)}.")
    return Sets(np.array(names), np.array(list(masks)), members, index)


def _rows(location: Any, widths: tuple[int, ...], form: str) -> Iterator[list[str]]:
    for number, line in enumerate(text_lines(location), 1):
        if len(cells := line.split()) in widths and line[0] != "#":
            yield cells
        elif cells and line[0] != "#":
            raise SisnetError(
                f"{location}, line {number}: {line.strip()[:80]!r} should be {form}, with spaces "
                "or tabs between them."
            )


def _once(location: Any, rows: Iterator[list[str]]) -> dict[str, list[str]]:
    """From each row's name to its last field, split at commas."""
    found: dict[str, list[str]] = {}
    for name, *_, items in rows:
        if name in found:
            raise SisnetError(f"{location}: {name!r} has two lines. Keep one.")
        found[name] = [item for item in items.split(",") if item]
    return found


def _set_list(location: Any) -> dict[str, list[str]]:
    form = "a gene, its chromosome, its position, and its variants joined by commas"
    return _once(location, _rows(location, (4,), form))


def _masks(location: Any) -> dict[str, set[str]]:
    rows = _rows(location, (2,), "a mask's name, and its labels joined by commas")
    return {name: set(labels) for name, labels in _once(location, rows).items()}


def _annotations(location: Any) -> dict[str, dict[str, str]]:
    """Each gene's variants, with their labels. A domain before the label is not used."""
    found: dict[str, dict[str, str]] = {}
    for cells in _rows(location, (3, 4), "a variant, its gene and its label"):
        if (first := found.setdefault(cells[1], {}).setdefault(cells[0], cells[-1])) != cells[-1]:
            raise SisnetError(
                f"{location}: {cells[0]!r} is both {first!r} and {cells[-1]!r} in {cells[1]!r}. "
                "Keep one label for a variant in each gene."
            )
    return found
