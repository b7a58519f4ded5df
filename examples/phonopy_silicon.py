"""Compute the phonons of silicon with phonopy (`pip install phonopy`), with all displacements in one call."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

import mlipd

unit = bulk("Si", "diamond", 5.46)
cell = PhonopyAtoms(unit.get_chemical_symbols(), cell=unit.cell.array, scaled_positions=unit.get_scaled_positions())
phonons = Phonopy(cell, supercell_matrix=4 * np.eye(3, dtype=int))
phonons.generate_displacements(distance=0.01)
supercells = phonons.supercells_with_displacements or []
displaced = [Atoms(each.symbols, each.positions, cell=each.cell, pbc=True) for each in supercells]

# Differences of forces are better taken in float64.
with mlipd.local_server("7net-0", dtype="float64") as server:
    phonons.forces = np.array([result.forces for result in mlipd.Client(server.address).evaluate(displaced)])

phonons.produce_force_constants()
points = {"Gamma": (0, 0, 0), "X": (0.5, 0, 0.5), "L": (0.5, 0.5, 0.5)}
phonons.run_qpoints(list(points.values()))
assert phonons.qpoints
for name, frequencies in zip(points, phonons.qpoints.frequencies, strict=True):
    print(f"{name}:", *(f"{frequency:.2f}" for frequency in frequencies), "THz")
