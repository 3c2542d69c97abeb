"""A run over a cohort's traits: in batches that share passes, saved as each finishes."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import islice
from typing import Any

import numpy as np
from xxhash import xxh3_64

from .._version import __version__
from ..errors import RunError, SisnetError, count
from ..messages import Messages
from ..options import Options
from ..results.model import Model
from ..runs.memory import step_bytes
from .cohort import Cohort
from .engine import Engine, Plan, together
from .select import Job

MAX_BATCH = 64


def identity(cohort: Cohort, options: Options, task: dict[str, Any]) -> dict[str, Any]:
    """All that the results depend on, by content where it is small."""

    def digest(*values: Any) -> str:
        state = xxh3_64()
        for value in values:
            state.update(repr(value.tolist() if isinstance(value, np.ndarray) else value).encode())
        return state.hexdigest()

    table = cohort.table
    return {
        "the sisnet version": __version__,
        "the input data": [cohort.data.signature(), cohort.data.shape],
        "the traits": digest(
            cohort.names,
            table.plink_style,
            cohort.rows,
            *(table.columns[i] for i in cohort.columns),
        ),
        "the covariates": digest(*cohort.covariates, *cohort.covariates.values()),
        "the samples kept": digest(cohort.kept),
        **{f"the option {name}": digest(value) for name, value in (asdict(options) | task).items()},
    }


class Batch:
    """`models` and `failures` fill up as `run` goes. A lone trait's failure is raised."""

    def __init__(self, engine: Engine, cohort: Cohort, options: Options, solving: bool) -> None:
        self.engine, self.cohort, self.options, self.solving = engine, cohort, options, solving
        self.models: dict[str, Model] = {}
        self.failures: dict[str, str] = {}
        self.slots = {name: f"trait-{i}" for i, name in enumerate(cohort.names)}

    def job(self, name: str, messages: Messages) -> Job:
        return Job(self.cohort.trait(name, messages), self.options, self.engine.data.n_features)

    def run(self, plan: Callable[[Job], Plan[Model]]) -> list[Model]:
        engine, names = self.engine, self.cohort.names
        for name in names:
            if arrays := engine.saved.get(self.slots[name]):
                self.models[name] = Model.from_arrays(arrays)
        if self.models:
            engine.messages.status(
                f"Resuming: skipping {count(len(self.models), 'trait')} already finished."
            )
        jobs = self._jobs([name for name in names if name not in self.models])
        with engine.running():
            for first in jobs:
                job = first[0]
                each = step_bytes(engine.data, job.size, len(job.trait.terms) + 2)
                size = int(np.clip(engine.capacity.wave_bytes / each, 1, MAX_BATCH))
                batch = [first, *islice(jobs, size - 1)]
                for job, _ in batch:
                    engine.require_room(
                        job.trait, job.size, self.options, len(batch) * self.solving
                    )
                engine.run(together([self._guarded(plan, *member) for member in batch]))
                if len(self.models) + len(self.failures) < len(names):
                    engine.saved.discard("scan-")
                    engine.messages.status(f"Finished {len(self.models)} of {len(names)} traits.")
        if not self.models:
            raise SisnetError(
                f"no trait could be fitted. The first: {next(iter(self.failures.values()))}"
            )
        return [self.models[name] for name in names if name in self.models]

    def _jobs(self, names: list[str]) -> Iterator[tuple[Job, list[str]]]:
        for name in names:
            messages = Messages(self.engine.messages.quiet)
            try:
                yield self.job(name, messages), messages.notes
            except SisnetError as error:
                self._fail(name, error)

    def _guarded(
        self, plan: Callable[[Job], Plan[Model]], job: Job, notes: list[str]
    ) -> Plan[None]:
        name = job.trait.name
        try:
            model = yield from plan(job)
        except SisnetError as error:
            self._fail(name, error)
        else:
            model.notes, self.models[name] = notes, model
            if self.engine.saved.folder:
                self.engine.saved.put(self.slots[name], model.to_arrays())

    def _fail(self, name: str, error: SisnetError) -> None:
        if len(self.cohort.names) == 1 or isinstance(error, RunError):
            raise error
        self.failures[name] = str(error)
        self.engine.messages.status(f"Skipping: {error}")
