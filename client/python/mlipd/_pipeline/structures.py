"""Structures as a campaign keeps them, and as it puts them out."""

import warnings
from typing import Any

from ase import Atoms, units
from ase.io import jsonio

from .._job import fixed
from .._tasks import MD, Relax

# In an input these describe an earlier geometry or an earlier run.
_RESULTS = {"energy", "free_energy", "forces", "stress"}
_MARKS = {
    f"mlipd_{name}" for name in ["index", "stage", "step", "final", "converged", "error", "time_fs", "temperature"]
}


def encode(atoms: Atoms) -> str:
    """It keeps every bit, and no calculator."""
    return str(jsonio.encode(atoms))


def decode(text: str) -> Atoms:
    atoms: Atoms = jsonio.decode(text)
    return atoms


def storable(atoms: Atoms) -> Atoms:
    """A copy without stale results, and without what `encode` cannot write, such as a function."""
    copy: Atoms = atoms.copy()
    for entries in [copy.info, copy.arrays]:
        for name in entries.keys() - {"numbers", "positions"}:
            if name in _RESULTS | _MARKS:
                del entries[name]
            elif not _is_data(name, entries[name]):
                warnings.warn(f"a campaign cannot keep {name!r}, which is not plain data", stacklevel=1)
                del entries[name]
    return copy


def marked(atoms: Atoms, task: Relax | MD, step: int, **marks: object) -> Atoms:
    """A copy for the output. A mark that is None is left out."""
    copy: Atoms = atoms.copy()
    copy.calc, marks["step"] = atoms.calc, step
    if isinstance(task, MD) and atoms.calc is not None:
        free = int((~fixed(atoms)).sum())
        marks["time_fs"] = float(step * task.timestep_fs)
        marks["temperature"] = float(2 * atoms.get_kinetic_energy() / (free * units.kB)) if free else 0.0
    copy.info.update({f"mlipd_{name}": value for name, value in marks.items() if value is not None})
    return copy


def _is_data(name: str, value: Any) -> bool:
    try:
        jsonio.decode(jsonio.encode({name: value}))
    except (TypeError, ValueError):
        return False
    return True
