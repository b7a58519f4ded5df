"""Whether a geometry still has a pose's bonds and stereochemistry."""

import numpy as np
from ase.data import chemical_symbols, covalent_radii
from numpy.typing import NDArray
from rdkit import Chem

Positions = NDArray[np.float64]

# In sums of covalent radii. Between them lie both the F-F bond and the gap across bicyclo[1.1.1]pentane.
_FORMED, _BROKEN = 1.15, 1.3

_TETRAHEDRAL = (Chem.ChiralType.CHI_TETRAHEDRAL_CW, Chem.ChiralType.CHI_TETRAHEDRAL_CCW)


def label(number: int, index: int) -> str:
    """Atoms count from 0, as in RDKit's messages and the server's."""
    return f"{chemical_symbols[number]}{index}"


class Topology:
    def __init__(self, molecule: Chem.Mol) -> None:
        """Of a molecule with all its hydrogens, whose stereochemistry is that of its one conformer."""
        self.numbers = np.array([atom.GetAtomicNum() for atom in molecule.GetAtoms()])
        self._bonded = Chem.GetAdjacencyMatrix(molecule).astype(bool)
        centres = [
            [atom.GetIdx(), *(other.GetIdx() for other in atom.GetNeighbors())]
            for atom in molecule.GetAtoms()
            if atom.GetChiralTag() in _TETRAHEDRAL
        ]
        double_bonds = [
            [bond.GetStereoAtoms()[0], bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), bond.GetStereoAtoms()[1]]
            for bond in molecule.GetBonds()
            if bond.GetBondType() == Chem.BondType.DOUBLE and len(bond.GetStereoAtoms()) == 2
        ]
        # The tetrahedron of the neighbours, in which the centre stands for a lone pair.
        self._corners = np.array([centre[-4:] for centre in centres], int).reshape(-1, 4)
        self._torsions = np.array(double_bonds, int).reshape(-1, 4)
        self._places = [centre[0] for centre in centres] + [bond[1] for bond in double_bonds]
        self._senses = self._senses_of(molecule.GetConformer().GetPositions())

    def change(self, positions: Positions) -> str | None:
        """The first difference."""
        radii = covalent_radii[self.numbers]
        gaps = np.linalg.norm(positions[:, None] - positions, axis=2) / (radii[:, None] + radii)
        for pair in np.argwhere(np.triu(np.where(self._bonded, gaps > _BROKEN, gaps < _FORMED), 1)):
            atoms = "-".join(label(self.numbers[index], index) for index in pair)
            return f"the bond {atoms} {'broke' if self._bonded[tuple(pair)] else 'formed'}"
        for index in np.compress(self._senses_of(positions) != self._senses, self._places):
            return f"the stereochemistry at {label(self.numbers[index], index)} changed"
        return None

    def _senses_of(self, positions: Positions) -> NDArray[np.bool_]:
        corners = positions[self._corners]
        first, axis, last = np.diff(positions[self._torsions], axis=1).transpose(1, 0, 2)
        cosines = (np.cross(first, axis) * np.cross(axis, last)).sum(axis=1)
        return np.concatenate([np.linalg.det(corners[:, 1:] - corners[:, :1]), cosines]) > 0
