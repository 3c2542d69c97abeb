"""The genes that a fit keeps: the nearest to each member of a set, and those under its plots."""

from dataclasses import replace

import numpy as np

from ..filters.index import Index
from ..records import TraitResult
from ..records.genes import GeneTrack


def with_nearby_genes(model: TraitResult, track: GeneTrack, index: Index) -> TraitResult:
    if not model.loci:
        return model
    members, points = model.loci.column, model.plots or model.loci
    chroms = [index.chromosomes[code] for code in index.code[members]]
    kept = {found[0] for found in track.nearest(chroms, index.pos[members].tolist()) if found}
    for lead in model.loci.leads:
        shown, code = points.column[points.lead == lead], index.code[lead]
        if len(at := index.pos[shown[(index.code[shown] == code) & (index.pos[shown] > 0)]]):
            kept.update(track.within(index.chromosomes[code], at.min(), at.max()).tolist())
    return replace(model, track=track.take(np.array(sorted(kept), np.int64)))
