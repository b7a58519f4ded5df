"""One simulation: its message, and its frames as atoms."""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import all_properties
from ase.calculators.singlepoint import SinglePointCalculator
from google.protobuf.message import DecodeError
from numpy.typing import ArrayLike, NDArray

from . import _messages
from ._errors import InvalidRequestError
from ._frames import Checkpoint, Frame, SimulationResult
from ._tasks import MD, LinearSchedule, Relax, TriangleSchedule
from ._terms import Term

_CHECKPOINT_HEADER = b"mlipd checkpoint 1\n"

# Other programs' arrays, in units that no convention settles.
_VELOCITIES = {"velocities", "velocity", "velo", "vel", "v", "momentum"}


@dataclass(eq=False)
class Job:
    atoms: Atoms
    """It must not change until the job has ended."""
    task: Relax | MD
    index: int
    """For its frames."""
    stream: int
    """Jobs with one seed and different streams have independent random numbers."""
    model: str | None = None
    head: str | None = None
    terms: tuple[Term, ...] = ()
    point_charges: tuple[ArrayLike, ArrayLike] | None = None
    interval: int = 0
    """Between frames. With 0 there are none."""
    until: Callable[[Frame], object] | None = None
    checkpoint_interval: int = 0
    """With 0 it is about 30 s."""
    last_checkpoint: bool = False
    checkpoint: bytes | None = None
    """The content of one to go on from."""

    def message(self) -> Any:
        """Raises if the structure cannot be put into one."""
        atoms, given = self.atoms, {"terms": self.terms, "point_charges": self.point_charges}
        message = _messages.message_class("Simulation")(
            request=_messages.request(atoms, self.model, self.head, **given),  # type: ignore[arg-type]
            frame_interval=self.interval,
            checkpoint_interval=self.checkpoint_interval,
            last_checkpoint=self.last_checkpoint,
        )
        if (held := fixed(atoms)).any():
            message.fixed.extend(held.ravel().tolist())
        if isinstance(self.task, Relax):
            _set_relaxation(message.relaxation, self.task)
        else:
            _set_dynamics(message.dynamics, self.task, self.stream)
            if atoms.has("masses"):
                _messages.fill(message, "masses", atoms.get_masses())
            if atoms.get_momenta().any():
                _messages.fill(message, "velocities", atoms.get_velocities() * units.fs)
            elif (names := _VELOCITIES & atoms.arrays.keys()) and self.task.initial_temperature is None:
                raise InvalidRequestError(
                    f"the units of the array {min(names)!r} are not known; use set_velocities, or initial_temperature"
                )
        if self.checkpoint is not None:
            message.checkpoint.CopyFrom(read_checkpoint(self.checkpoint))
        return message

    def frame(self, message: Any) -> Frame:
        atoms, prediction = self.atoms.copy(), _messages.prediction(message.response)
        motion = message.motion if message.HasField("motion") else None
        _drop_stale(atoms, set() if motion is None else _VELOCITIES)
        atoms.positions = _messages.array(message.positions).reshape(-1, 3)
        atoms.cell = np.reshape(message.cell, (3, 3))
        if motion is not None:
            velocities = _messages.array(motion.velocities).reshape(-1, 3) / units.fs
            atoms.set_momenta(atoms.get_masses()[:, None] * velocities, apply_constraint=False)
        energy, forces, stress = prediction.energy, prediction.forces, prediction.stress
        atoms.calc = SinglePointCalculator(atoms, energy=energy, free_energy=energy, forces=forces, stress=stress)
        return Frame(
            self.index,
            message.step,
            atoms,
            energy,
            message.largest_force,
            prediction.outputs,
            time_fs=motion and motion.time_fs,
            kinetic_energy=motion and motion.kinetic_energy,
            temperature=motion and motion.temperature,
            target_temperature=motion.target_temperature if motion and motion.HasField("target_temperature") else None,
        )

    def failed(self, error: Exception) -> SimulationResult:
        """Its result if it has no frame to show."""
        return SimulationResult(self.atoms.copy(), math.nan, False, 0, str(error), "")


def _drop_stale(atoms: Atoms, names: set[str]) -> None:
    """Drops those, and the results and marks that belong to other positions."""
    for labels in (atoms.info, atoms.arrays):
        for name in list(labels):
            if name in names or name in all_properties or (str(name).startswith("mlipd_") and name != "mlipd_index"):
                del labels[name]


def fixed(atoms: Atoms) -> NDArray[np.bool_]:
    """Which Cartesian components the constraints hold. A subclass may hold anything, so it is refused."""
    held = np.zeros((len(atoms), 3), bool)
    for constraint in atoms.constraints:
        # This module takes longer to import than all the rest.
        from ase.constraints import FixAtoms, FixCartesian

        if type(constraint) not in (FixAtoms, FixCartesian):
            raise InvalidRequestError(
                f"the server cannot apply the constraint {type(constraint).__name__}, only FixAtoms and FixCartesian; "
                "for others, use ASE's own optimisers and dynamics with a RemoteCalculator"
            )
        try:
            held[constraint.index] |= np.asarray(getattr(constraint, "mask", True), bool)
        except IndexError:
            raise InvalidRequestError(f"{constraint!r:.100} names an atom beyond the {len(atoms)} there are") from None
    return held


def checkpoint(message: Any) -> Checkpoint:
    return Checkpoint(message.step, _CHECKPOINT_HEADER + message.SerializeToString())


def read_checkpoint(content: bytes) -> Any:
    if not content.startswith(_CHECKPOINT_HEADER):
        raise InvalidRequestError("this is no checkpoint of a simulation, or one that only a later release reads")
    try:
        return _messages.message_class("Checkpoint").FromString(content[len(_CHECKPOINT_HEADER) :])
    except DecodeError:
        raise InvalidRequestError("the checkpoint is damaged") from None


def _set_cell(message: Any, task: Relax | MD) -> None:
    message.pressure_gpa = task.pressure_gpa or 0.0
    message.mask.extend(task.mask or ())
    message.SetInParent()


def _set_relaxation(message: Any, task: Relax) -> None:
    message.optimizer = message.Optimizer.Value(f"OPTIMIZER_{task.optimizer.upper()}")
    message.fmax, message.steps, message.max_step = task.fmax, task.steps, task.max_step
    if task.cell:
        _set_cell(message.cell, task)


def _set_dynamics(message: Any, task: MD, stream: int) -> None:
    message.steps, message.timestep_fs, message.stream = task.steps, task.timestep_fs, stream
    message.seed = secrets.randbits(64) if task.seed is None else task.seed
    if task.initial_temperature is not None:
        message.initial_temperature = task.initial_temperature
    thermostat = message.thermostat
    match task.temperature:
        case None:
            return
        case LinearSchedule(start, end):
            thermostat.linear.start, thermostat.linear.end = start, end
            thermostat.linear.SetInParent()
        case TriangleSchedule(start, peak, period):
            thermostat.triangle.start, thermostat.triangle.peak, thermostat.triangle.period = start, peak, period
        case constant:
            thermostat.constant = constant
    thermostat.friction_per_fs = task.friction_per_fs
    if task.ensemble.lower() == "npt":
        message.barostat.time_fs = task.barostat_time_fs
        _set_cell(message.barostat.cell, task)
