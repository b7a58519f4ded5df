"""What `Client.relax` and `Client.md` have in common."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ase import Atoms
from numpy.typing import ArrayLike

from ._errors import Error, InvalidRequestError
from ._frames import Checkpoint, Frame, SimulationResult
from ._job import Job, fixed
from ._records import Pattern, Records
from ._runner import Runner
from ._tasks import MD, Relax, check_count
from ._terms import Term, listed

if TYPE_CHECKING:
    from ._client import Client

Logger = Callable[[Frame], object]

# More start until there are both so many systems and so many atoms under way: enough to fill a few GPUs.
_SYSTEMS = 64
_ATOMS = 50_000


def settings(task: type[Relax | MD], options: dict[str, Any]) -> dict[str, Any]:
    """Takes a task's own out of the options, and refuses those that `simulate` does not know either."""
    own = [field.name for field in dataclasses.fields(task)]
    known = [*own, *(simulate.__kwdefaults__ or ())]
    for name in options.keys() - known:
        raise TypeError(f"there is no option {name!r}; the options are {', '.join(known)}")
    return {name: options.pop(name) for name in own if name in options}


def simulate(
    client: "Client",
    structures: Atoms | Iterable[Atoms],
    task: Relax | MD,
    model: str | None,
    head: str | None,
    *,
    terms: Iterable[Term] = (),
    point_charges: Iterable[tuple[ArrayLike, ArrayLike]] | None = None,
    interval: int = 1,
    logger: Logger | Iterable[Logger] = (),
    until: Logger | None = None,
    trajectory: Pattern | None = None,
    checkpoint: Pattern | None = None,
    checkpoint_interval: int = 0,
) -> SimulationResult | list[SimulationResult]:
    systems = [structures] if isinstance(structures, Atoms) else list(structures)
    loggers = [logger] if callable(logger) else list(logger or ())
    check_count("interval", interval, 1)
    check_count("checkpoint_interval", checkpoint_interval)
    fields = [None] * len(systems) if point_charges is None else list(point_charges)
    if len(fields) != len(systems):
        raise ValueError(f"point_charges has {len(fields)} entries, for {len(systems)} structures")
    _check_structures(systems)
    every, terms = interval if loggers or until or trajectory else 0, listed(terms)
    with Records(trajectory, checkpoint, len(systems)) as records:
        saving = (checkpoint_interval, checkpoint is not None)
        jobs = [
            Job(atoms.copy(), task, index, index, model, head, terms, field, every, until, *saving)
            for index, (atoms, field) in enumerate(zip(systems, fields, strict=True))
        ]
        outcomes = _run(client, jobs, records, loggers)
    results = _results(jobs, outcomes)
    return results[0] if isinstance(structures, Atoms) else results


def _check_structures(systems: list[Atoms]) -> None:
    for index, atoms in enumerate(systems):
        if not isinstance(atoms, Atoms):
            hint = "; for a cell that moves, give the atoms and cell=True" if hasattr(atoms, "atoms") else ""
            raise TypeError(f"expected ase.Atoms, but structure {index} is {type(atoms).__name__}{hint}")
        try:
            fixed(atoms)
        except InvalidRequestError as error:
            raise InvalidRequestError(f"structure {index}: {error}" if len(systems) > 1 else error) from None


def _run(client: "Client", jobs: list[Job], records: Records, loggers: list[Logger]) -> list[SimulationResult | Error]:
    outcomes: dict[int, SimulationResult | Error] = {}
    started = atoms = 0
    with Runner() as runner:
        while len(outcomes) < len(jobs):
            if started < len(jobs) and (started - len(outcomes) < _SYSTEMS or atoms < _ATOMS):
                job, started = jobs[started], started + 1
                try:
                    job.checkpoint = records.checkpoint(job.index)
                except InvalidRequestError as error:
                    outcomes[job.index] = error
                else:
                    runner.submit(client, job)
                    job.checkpoint, atoms = None, atoms + len(job.atoms)
                continue
            try:
                job, event = runner.next_event()
            except Error as error:
                # What has finished may have taken hours.
                return [outcomes.get(job.index, error) for job in jobs]
            if isinstance(event, Frame):
                records.write(event)
                for logger in loggers:
                    logger(event)
            elif isinstance(event, Checkpoint):
                records.save(job.index, event)
            else:
                outcomes[job.index], atoms = event, atoms - len(job.atoms)
    return [outcomes[job.index] for job in jobs]


def _results(jobs: list[Job], outcomes: list[SimulationResult | Error]) -> list[SimulationResult]:
    errors = [outcome for outcome in outcomes if isinstance(outcome, Error)]
    if errors and len(errors) == len(outcomes):
        raise errors[0]
    results = [job.failed(each) if isinstance(each, Error) else each for job, each in zip(jobs, outcomes, strict=True)]
    if failed := [index for index, result in enumerate(results) if result.error]:
        first = f"structure {failed[0]}: {results[failed[0]].error}"
        warnings.warn(f"{len(failed)} of {len(results)} simulations failed, as `error` says; {first}", stacklevel=4)
    return results
