"""One run of a pipeline: systems enter as the budget allows, and each moves on as it finishes a stage."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ase import Atoms

from .._errors import Error, InvalidRequestError, ModelChangedError
from .._frames import Checkpoint, Frame, SimulationResult
from .._job import Job, fixed
from .._runner import Runner
from .._tasks import Relax
from . import structures
from .formats import Format, format_of
from .identity import identity
from .ledger import Ledger, Outcome, System
from .source import Source
from .stage import Stage, frame_interval
from .summary import CampaignSummary, Progress

# Saving waits for the disk several times, so what happens within this long is saved together.
_SAVE_SECONDS = 0.25

# A random stream has the system's number in so many bits, and the stage's above them.
_NUMBER_BITS = 48


def run(
    stages: Sequence[Stage], max_atoms: int, source: Source, output: Path, progress: Progress | None
) -> CampaignSummary:
    kind, identities = format_of(output), [identity(number, stage) for number, stage in enumerate(stages)]
    with contextlib.closing(Ledger(output.resolve(), kind, identities)) as ledger, Runner() as runner:
        return _Campaign(stages, ledger, kind, runner, progress).run(source, max_atoms)


class _Campaign:
    def __init__(
        self, stages: Sequence[Stage], ledger: Ledger, kind: Format, runner: Runner, progress: Progress | None
    ) -> None:
        self._stages, self._ledger, self._kind, self._runner, self._progress = stages, ledger, kind, runner, progress
        self._stage_of: dict[Job, int] = {}
        self._atoms = 0
        self._due = math.inf
        self._source_error: Exception | None = None
        self._reported = ledger.summary()

    def run(self, source: Source, max_atoms: int) -> CampaignSummary:
        self._ledger.catch_up(source)
        self._ledger.deliver()
        self._ledger.save()
        for system in itertools.chain(self._ledger.unfinished(), self._take(source)):
            job = self._job(system)
            while self._stage_of and self._atoms + _weight(job) > max_atoms:
                self._advance()
            self._submit(job, system.stage)
            # Those under way move on between two structures of a slow source.
            while self._runner.wait(0):
                self._advance()
        while self._stage_of:
            self._advance()
        self._save()
        if self._source_error:
            raise self._source_error
        return self._reported

    def _until_error(self, source: Source) -> Iterator[Atoms]:
        """The error waits for those under way, or a source that always fails would let none finish."""
        try:
            yield from source
        except Exception as error:
            self._source_error = error

    def _take(self, source: Source) -> Iterator[System]:
        for given in self._until_error(source):
            number, atoms = source.taken - 1, structures.storable(given)
            self._ledger.note_taken(source)
            self._changed()
            try:
                fixed(atoms)
            except InvalidRequestError as error:
                # Stored and read again, such a constraint might come back as one that the server takes.
                atoms.set_constraint()
                self._put_out(number, 0, Job(atoms, self._stages[0].task, number, 0).failed(error), "failed")
            else:
                system = System(number, 0, structures.encode(atoms))
                self._ledger.enter(system)
                yield system
            if time.monotonic() >= self._due:
                self._save()

    def _job(self, system: System) -> Job:
        """Its atoms are always the stored ones, so that they are the same after a restart."""
        stage = self._stages[system.stage]
        return Job(
            structures.decode(system.atoms),
            stage.task,
            system.number,
            stream=system.stage << _NUMBER_BITS | system.number,
            model=stage.model,
            head=stage.head,
            terms=tuple(stage.terms),
            interval=frame_interval(stage),
            until=stage.until,
            checkpoint_interval=stage.checkpoint_interval,
            checkpoint=system.checkpoint,
        )

    def _submit(self, job: Job, stage: int) -> None:
        self._runner.submit(self._stages[stage].client, job)
        self._stage_of[job] = stage
        self._atoms += _weight(job)

    def _advance(self) -> None:
        left = self._due - time.monotonic()
        if left <= 0 or not self._runner.wait(left):
            return self._save()
        job, event = self._runner.next_event()
        if isinstance(event, Frame):
            self._sample(job, event)
        elif isinstance(event, Checkpoint):
            self._ledger.keep_checkpoint(job.index, event)
            self._changed()
        elif isinstance(event, ModelChangedError):
            raise event
        else:
            self._end_stage(job, job.failed(event) if isinstance(event, Error) else event)
            self._changed()

    def _sample(self, job: Job, frame: Frame) -> None:
        stage = self._stage_of[job]
        if self._stages[stage].sample:
            atoms = structures.marked(frame.atoms, job.task, frame.step, index=job.index, stage=stage, final=False)
            self._ledger.hold_sample(job.index, frame.step, self._kind.record(atoms))

    def _end_stage(self, job: Job, result: SimulationResult) -> None:
        stage = self._stage_of.pop(job)
        self._atoms -= _weight(job)
        outcome = self._outcome(stage, result)
        # A result that comes out stands for the sample of its step.
        self._ledger.leave_stage(job.index, samples_before=result.steps if outcome else result.steps + 1)
        if outcome:
            self._put_out(job.index, stage, result, outcome)
        else:
            system = System(job.index, stage + 1, structures.encode(result.atoms))
            self._ledger.enter(system)
            self._submit(self._job(system), system.stage)

    def _outcome(self, number: int, result: SimulationResult) -> Outcome | None:
        """None if the system goes on to the next stage."""
        stage = self._stages[number]
        if result.error is not None:
            return "failed"
        if isinstance(stage.task, Relax) and stage.must_converge and not result.converged:
            return "unconverged"
        return "finished" if number == len(self._stages) - 1 else None

    def _put_out(self, index: int, number: int, result: SimulationResult, outcome: Outcome) -> None:
        stage = self._stages[number]
        converged = result.converged if isinstance(stage.task, Relax) or stage.until else None
        marks = {"index": index, "stage": number, "final": True, "converged": converged, "error": result.error}
        atoms = structures.marked(result.atoms, stage.task, result.steps, **marks)
        self._ledger.put_out(self._kind.record(atoms), outcome)

    def _changed(self) -> None:
        self._due = min(self._due, time.monotonic() + _SAVE_SECONDS)

    def _save(self) -> None:
        self._ledger.save()
        self._due, earlier, self._reported = math.inf, self._reported, self._ledger.summary()
        if self._progress and self._reported != earlier:
            self._progress(self._reported)


def _weight(job: Job) -> int:
    """Even a structure without atoms takes memory."""
    return max(len(job.atoms), 1)
