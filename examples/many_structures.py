"""Evaluate a list of structures at once, and then a stream of any length in constant memory."""

from collections.abc import Iterator

from ase import Atoms
from ase.build import bulk, molecule

import mlipd


def rattled_copper(count: int) -> Iterator[Atoms]:
    """`ase.io.iread("huge.traj")` would do as well."""
    for seed in range(count):
        atoms = bulk("Cu", cubic=True)
        atoms.rattle(0.05, seed=seed)
        yield atoms


with mlipd.local_server("7net-0") as server, mlipd.Client(server.address) as client:
    # The model does not cover polonium. That error takes the place of its result.
    for result in client.evaluate([molecule("H2O"), bulk("Si"), Atoms("Po")], return_exceptions=True):
        print(f"error: {result}" if isinstance(result, mlipd.Error) else f"energy: {result.energy:.3f} eV")

    lowest = min(result.energy for result in client.ievaluate(rattled_copper(500), progress=True))
    print(f"lowest of 500: {lowest / 4:.3f} eV an atom")
