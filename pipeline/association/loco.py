"""Marginal tests under the GRM of the other chromosomes.

Leaving one chromosome out (LOCO; Yang et al. 2014) keeps a variant from competing with itself:

    chi2 = (x'P y)^2 / x'P x        P = V^-1 - V^-1 T (T'V^-1 T)^-1 T'V^-1

where T holds the covariates, and V the error and the GRM without x's chromosome.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_hexdigest

from ..engine.plan import Gathered, Plan, Step, ask
from ..errors import SisnetError
from ..null.joint import JointFit, Picks
from ..null.lmm.grm import GenotypeGRM, GrmVariants, MatrixGRM, add_outer, decompose
from ..null.lmm.model import MixedModel, with_decomposition
from ..null.lmm.pql import refit
from ..screening.spans import Reader, SpanTask
from ..sources.base import Dataset
from ..sources.genome_map import GenomeMap
from .downdate import Downdate
from .marginal import Emit, Tested, Tester, Tests, run_tests, run_together, span_tasks

MAX_CHROMOSOMES = 64  # beyond this, neighbouring contigs are left out together
LARGEST_SHARE = 0.9  # of the GRM's variants: a chromosome with more stays in it
DOWNDATE_SHARE = 0.9  # of the samples: with more variants, a new decomposition costs less
N_STRETCHES = 6
OWN_SOLVES = 14  # strong predictors of a chromosome, where the solver is matrix-free


class Part(NamedTuple):
    """A run of columns that is tested under one GRM, and the spans which that leaves out."""

    start: int
    stop: int
    left_out: np.ndarray


def loco_parts(ours: GenomeMap, theirs: GenomeMap) -> list[Part]:
    """`theirs` is the map of the GRM's variants."""
    n_runs, parts, theirs = len(ours.names), [], theirs.named_like(ours)
    size = -(-n_runs // (MAX_CHROMOSOMES // 2)) if n_runs > MAX_CHROMOSOMES else 1
    for first in range(0, n_runs, size):
        spans = theirs.spans(ours.names[first : first + size])
        if np.diff(spans).sum() > LARGEST_SHARE * theirs.edges[-1]:
            spans = spans[:0]
        start, stop = ours.edges[[first, min(first + size, n_runs)]].tolist()
        parts.append(Part(start, stop, spans))
    return parts


def loco_tests(
    null: MixedModel, joint: JointFit, data: Dataset, least: float, emit: Emit | None
) -> Plan[Tests]:
    """`joint` is the fit with no picks. A kinship that is given as a matrix stays whole."""
    kinship, query = null.kinship, null.first_query(False)
    tester = Tester(query, joint, null.n_features, least, bool(emit))
    if isinstance(kinship, MatrixGRM):
        if emit and not null.exact:
            null = replace(null, kinship=replace(kinship, for_statistics=True))
        return (yield from _by_refits(tester, [(null, 0, null.n_features)], data, emit))
    assert isinstance(kinship, GenotypeGRM)
    parts = loco_parts(data.genome(), kinship.data.genome())
    if null.exact and kinship.places is None:
        variants = kinship.variants(null.trait.rows)[0]
        return (
            yield from run_tests(tester, list(_exact_tasks(null, tester, variants, parts)), emit)
        )
    like = None if null.exact else joint
    models = [(replace(null, kinship=kinship.without(p[2]), like=like), *p[:2]) for p in parts]
    return (yield from _by_refits(tester, models, data, emit))


def stretch_tests(null: MixedModel, joint: JointFit, data: Dataset, least: float) -> Plan[Tests]:
    """Where there are no chromosomes to leave out: with each of some equal runs of columns left
    out of an exact GRM in their place. A run is in LD with the next, so these only find candidates.
    """
    assert isinstance(null.kinship, GenotypeGRM)
    tester = Tester(null.first_query(False), joint, null.n_features, least)
    edges = np.unique(np.linspace(0, null.n_features, N_STRETCHES + 1, dtype=int)).tolist()
    parts = [Part(*span, np.array([span])) for span in pairwise(edges)]
    tasks = _exact_tasks(null, tester, null.kinship.variants(null.trait.rows)[0], parts)
    return run_tests(tester, list(tasks), None)


def _exact_tasks(
    null: MixedModel, tester: Tester, variants: GrmVariants, parts: list[Part]
) -> Iterator[SpanTask]:
    """A task a chromosome. Without a link, traits with the same samples and weights share
    it.
    """
    (grm, scale), joint = null.grm(), tester.joint
    layout = np.append(variants.rows, joint.covariance.weighted(np.ones(len(grm))))
    name, plain = xxh3_64_hexdigest(layout.tobytes()), replace(tester, joint=joint.plain())
    whole, few = (variants, grm, scale), (variants, scale)
    reml = tester, joint.reml(joint.df).coordinates
    for part in parts:
        reach, pool = np.append(part.left_out, part[:2]), f"loco-{name}-{part.start}"
        span = int(reach.min()), int(reach.max())
        small = part.stop - part.start < DOWNDATE_SHARE * len(grm) and variants.stride == 1
        if joint.df is None:
            start = plain, joint.linear, joint.covariance.ratio
            yield SpanTask(partial(_by_pql, part), *span, whole, start)
        elif small and part.left_out.tolist() == [[part.start, part.stop]]:
            yield SpanTask(partial(_by_downdate, part), *span, few, reml, pool)
        else:
            yield SpanTask(partial(_by_decomposition, part), *span, whole, plain, pool)


def _by_downdate(
    part: Part,
    reader: Reader,
    shared: tuple[GrmVariants, float],
    members: list[tuple[Tester, np.ndarray]],
) -> list[Tested]:
    """Each tester comes with its `Reml.coordinates`."""
    (variants, scale), block = shared, reader.take(np.arange(part.start, part.stop))
    _, columns, kept = variants.standardise(block, part.start)
    covariance = members[0][0].joint.covariance
    values = columns.values(at := np.flatnonzero(kept)) / np.float32(scale**0.5)
    values = covariance.weighted(values)
    downdate, found = Downdate(values @ covariance.vectors.astype("f4").T, covariance.values), []
    for tester, coordinates in members:
        if len(at):
            scores, units = downdate.scores(tester.joint, coordinates)
            tester = replace(tester, known=(part.start + at, scores, units / scale**0.5))
        found.append(tester)
    return run_together(found, [(part.start, block)])


def _others(
    part: Part, reader: Reader, variants: GrmVariants, grm: np.ndarray, scale: float
) -> np.ndarray:
    """The other chromosomes' GRM:  Z Z' - Z_c Z_c',  brought to a mean diagonal of 1."""
    own = None
    for start, block in (piece for span in part.left_out for piece in reader.span(*span)):
        own = add_outer(variants, own, block, start)
    matrix = grm if own is None else grm - own / scale
    if not np.trace(matrix) > 1e-3 * len(grm):  # the filters have left no other chromosome
        return grm
    return (matrix * (len(matrix) / np.trace(matrix))).astype(np.float32)


def _by_pql(
    part: Part, reader: Reader, whole: tuple, start: tuple[Tester, np.ndarray, float]
) -> Tested:
    tester, linear, ratio = start
    joint = refit(tester.joint.trait, _others(part, reader, *whole), linear, ratio)
    return replace(tester, joint=joint).run(reader.span(part.start, part.stop))


def _by_decomposition(
    part: Part, reader: Reader, whole: tuple, testers: list[Tester]
) -> list[Tested]:
    eigen = decompose(_others(part, reader, *whole), testers[0].joint.covariance.sqrt_weights)
    testers = [replace(one, joint=with_decomposition(one.joint, eigen)) for one in testers]
    return run_together(testers, reader.span(part.start, part.stop))


def _by_refits(
    tester: Tester, models: list[tuple[MixedModel, int, int]], data: Dataset, emit: Emit | None
) -> Plan[Tests]:
    """A matrix-free covariance is accurate only for the vectors that it has solved. So a first scan
    finds the strongest predictors, and they are solved too. They calibrate the others.
    """
    found: list[Tested] = []
    for null, start, stop in models:
        try:
            own = replace(tester, joint=(yield from null.fit(none := Picks.none(null.trait))))
        except SisnetError:
            if not (isinstance(kinship := null.kinship, GenotypeGRM) and len(kinship.left_out)):
                raise
            # The filters have left no other chromosome.
            null = replace(null, kinship=kinship.without(kinship.left_out[:0]))
            own = replace(tester, joint=(yield from null.fit(none)))
        if not null.exact:
            rough = replace(own, query=null.query_given(own.joint, False), emits=False)
            rough = replace(rough, joint=own.joint.plain(), precise=False)
            first = yield from run_tests(rough, span_tasks(rough, data, start, stop), None)
            if len(strong := first.screen(200).column):
                [also] = yield from ask([Step(None, partial(_distinct, null, strong), strong)])
                joint = yield from null.fit(none, also)
                covariance = joint.covariance.calibrated(own.joint.covariance, also)
                own = replace(tester, joint=replace(joint, covariance=covariance))
        found.append(((yield from run_tests(own, span_tasks(own, data, start, stop), emit)), []))
    return tester.join(found)[0]


def _distinct(null: MixedModel, strong: np.ndarray, gathered: Gathered) -> np.ndarray:
    """The strongest predictors that are not correlated with a stronger one."""
    columns, kept = gathered.columns(null.trait.rows), np.empty((0, len(null.trait.rows)))
    for at in np.searchsorted(gathered.index, strong):
        values = columns.decode(np.array([at]))
        if len(kept) < OWN_SOLVES and np.all((kept @ values[0]) ** 2 < 0.5):
            kept = np.vstack([kept, values])
    return kept
