"""Relaxing with RDKit's MMFF94s."""

import numpy as np

# An older RDKit knows the types of its force fields only once this is imported.
import rdkit.ForceField  # noqa: F401
from rdkit import Chem
from rdkit.Chem import rdForceFieldHelpers
from scipy.linalg.lapack import dposv

from .settings import KCAL_MOL
from .topology import Positions

# As in ASE's BFGS and the server's, in eV/Å² and Å.
_STIFFNESS, _MAX_STEP = 70.0, 0.2


class ForceField:
    def __init__(self, molecule: Chem.Mol, spin: int | None) -> None:
        if spin != 1 or any(atom.GetNumRadicalElectrons() for atom in molecule.GetAtoms()):
            raise ValueError("it has unpaired electrons, which MMFF94s does not describe; are hydrogens missing?")
        # Typing changes the molecule's aromaticity.
        self._molecule = Chem.Mol(molecule)
        properties = rdForceFieldHelpers.MMFFGetMoleculeProperties(self._molecule, "MMFF94s")
        if properties is None:
            elements = " ".join(sorted({atom.GetSymbol() for atom in molecule.GetAtoms()}))
            raise ValueError(f"MMFF94s has no parameters for some of its atoms, which are of {elements}")
        self._field = rdForceFieldHelpers.MMFFGetMoleculeForceField(self._molecule, properties)

    def relax(self, start: Positions, fmax: float, steps: int) -> tuple[Positions, float, bool]:
        """The positions, the energy, and whether it has converged.

        A loose relaxation ends wherever its path is, so this takes the steps of ASE's BFGS. That diagonalises the
        Hessian at each, which takes many times longer than the force field.
        """
        positions, hessian = start.ravel(), _STIFFNESS * np.eye(start.size)
        energy, forces = self._evaluate(positions)
        for _ in range(steps):
            if not fmax <= _longest(forces) < np.inf:
                break
            move = _newton(hessian, forces)
            move *= min(1, _MAX_STEP / _longest(move))
            positions, before = positions + move, forces
            energy, forces = self._evaluate(positions)
            if np.abs(move).max() >= 1e-7:
                found, expected = before - forces, hessian @ move
                pair = np.stack([found, expected])
                hessian += (pair.T / [found @ move, -expected @ move]) @ pair
        return positions.reshape(-1, 3), energy, _longest(forces) < fmax

    def _evaluate(self, positions: Positions) -> tuple[float, Positions]:
        # The gradient reads the distances that the energy has cached.
        values = positions.tolist()
        return self._field.CalcEnergy(values) * KCAL_MOL, np.array(self._field.CalcGrad(values)) * -KCAL_MOL


def _longest(vectors: Positions) -> float:
    return float(np.linalg.norm(vectors.reshape(-1, 3), axis=1).max())


def _newton(hessian: Positions, forces: Positions) -> Positions:
    """Downhill along a negative curvature too."""
    _, move, indefinite = dposv(hessian, forces)
    if not indefinite:
        return np.asarray(move)
    curvatures, modes = np.linalg.eigh(hessian)
    return np.asarray(modes @ (forces @ modes / np.abs(curvatures)))
