"""Other ways to write a structure, for models that mistake some cells or that keep positions in float32."""

from __future__ import annotations

import numpy as np
from ase import Atoms


def with_vacuum(atoms: Atoms, vacuum: float) -> Atoms:
    """Each axis that is not periodic gets a vector that is normal to the others, and spans the atoms and a vacuum."""
    periodic, atoms = atoms.pbc, atoms.copy()
    if not periodic.all():
        # The last right singular vectors are orthonormal, and normal to the periodic axes.
        normals = np.linalg.svd(atoms.cell[periodic])[2][periodic.sum() :] if periodic.any() else np.eye(3)
        atoms.cell[~periodic] = normals * (np.ptp(atoms.positions @ normals.T, axis=0) + vacuum)[:, None]
    return atoms


def as_crystal(atoms: Atoms, vacuum: float) -> Atoms:
    """A crystal with a right-handed cell that holds its atoms. Below a cutoff of `vacuum` it has the same pairs."""
    cell = with_vacuum(atoms, vacuum).cell.array
    if np.linalg.det(cell) < 0:
        cell = -cell
    positions = atoms.positions - np.floor(np.linalg.solve(cell.T, atoms.positions.T).T) @ cell
    return Atoms(numbers=atoms.numbers, positions=positions, cell=cell, pbc=True)


def centred(atoms: Atoms) -> Atoms:
    """A molecule at the origin, with no cell. What is periodic stays as it is."""
    if atoms.pbc.any():
        return atoms
    return Atoms(numbers=atoms.numbers, positions=atoms.positions - atoms.positions.mean(axis=0), info=atoms.info)
