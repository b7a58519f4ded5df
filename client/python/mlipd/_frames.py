"""What a simulation reports."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ase import Atoms


@dataclass(frozen=True, eq=False)
class Frame:
    """One system after one step. The last four fields are None in a relaxation."""

    index: int
    """The system's place among those that were given."""
    step: int
    atoms: Atoms
    """A copy of what was given, as it is now, with the energy, the forces and any stress attached."""
    energy: float
    """The potential energy in eV."""
    largest_force: float
    """What `fmax` is compared with, in eV/Å."""
    outputs: dict[str, Any]
    """What the model gives unasked, such as a committee's "forces_spread"."""
    time_fs: float | None
    kinetic_energy: float | None
    temperature: float | None
    """In kelvin, over the components that are not fixed."""
    target_temperature: float | None
    """The thermostat's. It is None in NVE too."""


@dataclass(frozen=True, eq=False)
class SimulationResult:
    """How one system has ended."""

    atoms: Atoms
    """As in the last good frame. Without one, a copy of what was given."""
    energy: float
    """The potential energy in eV, or NaN without a frame."""
    converged: bool
    """Whether a relaxation has reached `fmax`, or the caller's `until` has held."""
    steps: int
    error: str | None
    """Why it was refused or could not go on."""
    model_sha256: str
    """The hash of the model, or empty without a frame."""


class Checkpoint(NamedTuple):
    step: int
    content: bytes
    """As a file holds it."""
