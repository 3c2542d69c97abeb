"""Which of the scored samples a fit has seen."""

import numpy as np

from ..messages import Messages
from ..records import Run, SampleIds
from ..sources.base import Dataset
from ..tables.ids import counts_rows
from ..tables.join import keys, other_families
from ..tables.table import Samples


def sample_ids(data: Dataset) -> SampleIds | None:
    """Unless they only number the rows."""
    samples = data.samples
    if samples is None or (samples.numbered and counts_rows(samples.iids)):
        return None
    return SampleIds(samples.iids, samples.fids)


def training_rows(
    run: Run, data: Dataset, members: np.ndarray, messages: Messages
) -> np.ndarray | None:
    """For each sample, its row in the fit's input if that is one of the `members`, or else -1.
    None unless both sides have ids.
    """
    if not ((then := run.samples) and (now := sample_ids(data))):
        return None
    sides = [Samples(ids.iids, ids.fids) for ids in (now, then)]
    ours, theirs = keys(*sides)
    row_of = {theirs[row]: row for row in members.tolist()}
    rows = np.array([row_of.get(key, -1) for key in ours])
    if remark := other_families(sides[0], sides[1], rows):
        messages.note(f"The training set: {remark}")
    return rows
