"""Atoms as they were at one moment."""

import copy

from ase import Atoms


class Snapshot:
    """`Atoms.copy` takes a tenth of a small molecule's step, and more with constraints, yet the copy is seldom read."""

    def __init__(self, atoms: Atoms) -> None:
        self._kind, self._info, self._constraints = type(atoms), atoms.info.copy(), [*atoms.constraints]
        self._box = {"cell": atoms.cell.array.copy(), "pbc": atoms.pbc.copy(), "celldisp": atoms.get_celldisp()}
        self._arrays = {name: array.copy() for name, array in atoms.arrays.items()}

    def atoms(self) -> Atoms:
        made = self._kind(info=copy.deepcopy(self._info), **self._box)
        made.arrays, made.constraints = self._arrays, copy.deepcopy(self._constraints)
        return made
