"""A run over a cohort's traits: in batches that share passes, saved as each finishes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..engine.engine import Engine
from ..engine.plan import Plan, together
from ..errors import RunError, SisnetError, count, some
from ..messages import Messages
from ..null.lmm.grm import GenotypeGRM, Kinship
from ..null.lmm.model import MixedModel
from ..null.model import NullModel
from ..options import Options
from ..pgs.variational import sweep_bytes
from ..records import Training, TraitResult
from ..records.model_file import pack, read_trait, unpack, write_trait
from ..runs.memory import estimate, step_bytes
from ..sources.base import Dataset
from ..traits.trait import Trait

MAX_BATCH = 64
MAPPED_A_TRAIT = 10_000  # variants whose names take as long to read as a map saves one trait
Planner = Callable[[NullModel], Plan[TraitResult]]
_Member = tuple[NullModel, list[str]]  # with its notes


class WeightSink(Protocol):
    """Where each trait's polygenic weights go as it finishes, so that they leave memory."""

    def put(self, group: str, model: TraitResult, data: Dataset) -> TraitResult: ...

    def holds(self, model: TraitResult) -> bool: ...


def _held_bytes(null: NullModel) -> int:
    by_sweeps = isinstance(null, MixedModel) and not null.exact
    return null.held_bytes + by_sweeps * sweep_bytes(null.trait, null.n_features)


class Batch:
    """`models` and `failures` fill up as `run` goes. A lone trait's failure is raised."""

    def __init__(
        self,
        engine: Engine,
        names: list[str],
        build: Callable[[str, Messages], Trait],
        options: Options,
        solving: bool,
        kinship: Kinship | None = None,
        sink: WeightSink | None = None,
    ) -> None:
        self.engine, self.build, self.options, self.solving = engine, build, options, solving
        if isinstance(kinship := kinship or GenotypeGRM(engine.data, None), GenotypeGRM):
            kinship = replace(kinship, maf=options.maf, max_missing=options.max_missing)
        self.kinship = kinship if options.mixed else None
        self.models: dict[str, TraitResult] = {}
        self.failures: dict[str, str] = {}
        self.sink = sink
        self.slots = {name: f"trait-{i}" for i, name in enumerate(names)}

    def null_model(self, name: str, messages: Messages) -> NullModel:
        trait, n_features = self.build(name, messages), self.engine.data.n_features
        if not self.kinship:
            return NullModel(trait, self.options, n_features)
        places = self.kinship.places
        if places is not None and len(absent := trait.rows[places[trait.rows] < 0]):
            ids = self.engine.data.sample_ids or []
            raise SisnetError(
                f"the kinship lacks {count(len(absent), 'sample')} of trait {name!r} "
                f"({some(ids[i] for i in absent)}), so it is for other samples. Make it again for "
                "all of them, or leave those out with --keep."
            )
        return MixedModel(trait, self.options, n_features, kinship=self.kinship)

    def run(self, plan: Planner) -> list[TraitResult]:
        engine, names, say = self.engine, list(self.slots), self.engine.messages.status
        for name in names:
            if arrays := engine.saved.get(self.slots[name]):
                model = read_trait(unpack(arrays["record"]), arrays)
                if not self.sink or self.sink.holds(model):
                    self.models[name] = model
        if self.models:
            say(f"Resuming: skipping {count(len(self.models), 'trait')} already finished.")
        many = len(names) * MAPPED_A_TRAIT >= engine.data.n_features and len(names) > 1
        if many and self.solving:
            engine.data.genome()
        waiting = self._null_models([name for name in names if name not in self.models])
        with engine.running():
            for batch in self._batches(waiting):
                for null, _ in batch:
                    self._require_memory(null, len(batch) * self.solving)
                engine.run(together([self._guarded(plan, *member) for member in batch]))
                if len(self.models) + len(self.failures) < len(names):
                    engine.saved.discard("scan-")
                    say(f"Finished {len(self.models)} of {len(names)} traits.")
        if not self.models:
            first_failure = next(iter(self.failures.values()))
            raise SisnetError(f"no trait could be fitted. The first: {first_failure}")
        return [self.models[name] for name in names if name in self.models]

    def _batches(self, waiting: Iterator[_Member]) -> Iterator[list[_Member]]:
        """As many traits at a time as memory allows."""
        batch, held = list[_Member](), 0
        for null, notes in waiting:
            own = step_bytes(self.engine.data, null.size, len(null.trait.covariates.terms) + 2)
            shared = null.shares and any(null.shares == other.shares for other, _ in batch)
            held += own + (0 if shared else _held_bytes(null))
            if len(batch) == MAX_BATCH or (batch and held > self.engine.capacity.wave_bytes):
                yield batch
                batch, held = [], own + _held_bytes(null)
            batch.append((null, notes))
        yield from [batch] * bool(batch)

    def _require_memory(self, null: NullModel, solves: int) -> None:
        """Refuse, before any data is read, a fit that would not fit in memory."""
        trait, size, capacity = null.trait, null.size, self.engine.capacity
        cv, unscreened = self.options.criterion == "cv", size >= null.n_features < trait.n
        shape = len(trait.rows), 2 * size if cv else size, len(trait.null.basis)
        needed = estimate(
            self.engine.data,
            capacity,
            *shape,
            dense=trait.response.linked,
            whole_gram=cv or self.options.weight_form == "offset" or unscreened,
            solves=solves * (self.options.folds if cv else 1),
        )
        copies = 3 * self.options.folds * trait.null.basis.nbytes * cv  # each fold's covariates
        capacity.require(needed + _held_bytes(null) + copies, size)

    def _null_models(self, names: list[str]) -> Iterator[_Member]:
        for name in names:
            messages = Messages(self.engine.messages.quiet)
            try:
                yield self.null_model(name, messages), messages.notes
            except SisnetError as error:
                self._fail(name, error)

    def _guarded(self, plan: Planner, null: NullModel, notes: list[str]) -> Plan[None]:
        name = null.trait.name
        try:
            model = yield from plan(null)
            if self.sink:
                model = self.sink.put(self.slots[name], model, self.engine.data)
            if self.solving:
                members = np.bincount(null.trait.rows, minlength=self.engine.data.n_samples)
                mean = null.trait.response.baseline()
                model = replace(model, training=Training(mean, np.packbits(members)))
            self.models[name] = replace(model, notes=(*notes, *model.notes))
        except SisnetError as error:
            return self._fail(name, error)
        if self.engine.saved.folder:
            record, arrays = write_trait(self.models[name])
            self.engine.saved.put(self.slots[name], arrays | {"record": pack(record)})

    def _fail(self, name: str, error: SisnetError) -> None:
        if len(self.slots) == 1 or isinstance(error, RunError):
            raise error
        self.failures[name] = str(error)
        self.engine.messages.status(f"Skipping: {error}")
