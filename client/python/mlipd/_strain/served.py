"""Relaxing all ligands' geometries side by side on a server."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future

from ase import Atoms

from .._client import Client
from .._errors import Error
from .._frames import SimulationResult
from .._job import Job
from .._results import card_of
from .._runner import Runner
from .._tasks import Relax
from .._terms import Term
from .ligand import Ligand, Pose, Relaxed
from .processes import Processes

# More ligands start while fewer atoms are relaxing, and fewer ligands wait behind a slow one.
_ATOMS = 50_000
_LIGANDS = 1000


class Served:
    def __init__(self, client: Client, model: str | None, head: str | None, terms: tuple[Term, ...]) -> None:
        """A wrong model, head or term raises here, and does not fail the ligands one by one."""
        self.card, self._client, self._head, self._terms = card_of(model, client.models()), client, head, terms
        dimer = Atoms((self.card.elements or (1,))[:1] * 2, [(0, 0, 0), (0, 0, 1)])
        client.evaluate([dimer], self.card.name, head, terms=terms)

    def relaxed(self, poses: Iterable[Pose], processes: Processes, steps: int) -> Iterator[Ligand]:
        """In order. If the server is lost, the unfinished ones fail, since the others may have taken hours."""
        lost: str | None = None
        prepared = processes.prepared(pose._replace(error=pose.error or lost) for pose in poses)
        started: deque[Ligand] = deque()
        owners: dict[Job, Ligand] = {}
        upcoming, atoms, any_result = next(prepared, None), 0, False
        with Runner() as runner:
            while upcoming or started:
                if started and started[0].finished:
                    yield started.popleft()
                elif upcoming and (not owners or (upcoming.done() and atoms < _ATOMS and len(started) < _LIGANDS)):
                    started.append(upcoming.result())
                    for job in self._jobs(started[-1], steps):
                        runner.submit(self._client, job)
                        owners[job], atoms = started[-1], atoms + len(job.atoms)
                    upcoming = next(prepared, None)
                else:
                    try:
                        job, event = runner.next_event()
                    except Error as error:
                        if not any_result:
                            raise
                        lost = str(error)
                        break
                    if isinstance(event, SimulationResult | Error):
                        _record(owners.pop(job), job, event)
                        atoms, any_result = atoms - len(job.atoms), True
        rest = map(Future.result, itertools.chain([upcoming] if upcoming else [], prepared))
        for ligand in itertools.chain(started, rest):
            ligand.error = ligand.error if ligand.finished else lost
            yield ligand

    def _jobs(self, ligand: Ligand, steps: int) -> Iterator[Job]:
        """It also notes a charge or a spin that the model will not hear of."""
        if not ligand.topology:
            return
        info = {}
        for key, value, usual in [("charge", ligand.charge, 0), ("spin", ligand.spin, 1)]:
            if key in self.card.inputs:
                info[key] = value
            elif value != usual:
                ligand.warnings.append(f"its {key} is {value}, but the model takes no {key}")
        for index, (positions, fmax) in enumerate(ligand.starts):
            task = Relax(fmax=fmax, steps=steps, optimizer="bfgs")
            atoms = Atoms(ligand.topology.numbers, positions, info=info)
            yield Job(atoms, task, index, 0, self.card.name, self._head, self._terms)


def _record(ligand: Ligand, job: Job, end: SimulationResult | Error) -> None:
    if isinstance(end, Error):
        # Unlike a blow-up it is not the conformer's fault, so the lowest of the others would be too high.
        ligand.error = str(end)
    else:
        ligand.relaxed[job.index] = Relaxed(end.atoms.positions, end.energy, end.converged, end.error)
        ligand.model_sha256 = end.model_sha256
