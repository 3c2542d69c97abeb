"""Open new data so that its numbers mean what those of the training data did."""

from typing import Any

from ..errors import SisnetError
from ..messages import Messages
from ..records import Run
from ..sources.base import Dataset
from ..sources.coding import is_plain
from ..sources.detect import open_dataset
from ..sources.genotypes.dosages import as_genotypes
from ..sources.scratch import Scratch


def ploidy_of(run: Run) -> int | None:
    """None if the model's predictors are plain numbers."""
    return run.options.get("ploidy") or (2 if run.input.variants else None)


def open_for(
    run: Run, given: Any, messages: Messages, transpose: bool = False, marker_map: Any = None
) -> Dataset:
    ploidy = ploidy_of(run)
    stated = ploidy if ploidy != 2 or run.options.get("coding", "additive") != "additive" else None
    markers = frozenset(run.names.fields["id"].tolist() if ploidy and run.input.has_names else ())
    options = {"marker_map": marker_map, "ploidy": stated, "markers": markers}
    data = open_dataset(given, messages, transpose, **options)
    if ploidy and is_plain(data) and not data.known_ploidy:
        data = as_genotypes(data, Scratch(messages), glance=True)
    if ploidy and data.ploidy != ploidy:
        raise SisnetError(
            f"{data.location} has dosages of ploidy {data.ploidy}, and the model of {ploidy}."
        )
    return data
