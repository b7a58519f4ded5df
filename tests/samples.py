"""Structures that several tests use, and the comparison of two predictions."""

import numpy as np
from ase import Atoms
from ase.build import bulk


def water(**options):
    return Atoms("OH2", [(0, 0, 0.119), (0, 0.763, -0.477), (0, -0.763, -0.477)], **options)


def copper():
    return Atoms("Cu", cell=[(0, 1.8, 1.8), (1.8, 0, 1.8), (1.8, 1.8, 0)], pbc=True)


def rattled(atoms, deviation=0.05, seed=0):
    atoms.rattle(deviation, seed=seed)
    return atoms


def silicon():
    return rattled(bulk("Si", "diamond", 5.43))


def assert_same(first, second, tolerance=0.0):
    """With no tolerance, bit for bit."""
    assert (first.stress is None) == (second.stress is None)
    for name in ["energy", "energies", "forces", *([] if first.stress is None else ["stress"])]:
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=0, atol=tolerance, err_msg=name)
