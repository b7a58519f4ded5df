"""A campaign's input, which is read again from its start each time that the campaign goes on."""

import hashlib
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from .. import _formats
from . import database


class Source:
    def __init__(self, structures: Iterable[Atoms] | Atoms | str | os.PathLike[str]) -> None:
        self._rest = _iterate(structures)
        self.taken = 0
        self.sha256 = b""
        """Of the elements and the geometry of those that were taken, in order."""

    def __iter__(self) -> Iterator[Atoms]:
        return self

    def __next__(self) -> Atoms:
        atoms = next(self._rest)
        if not isinstance(atoms, Atoms):
            raise TypeError(f"expected ase.Atoms, but structure {self.taken} is {type(atoms).__name__}")
        # No output could name such an atom.
        if ((atoms.numbers < 0) | (atoms.numbers >= len(chemical_symbols))).any():
            raise ValueError(f"structure {self.taken} has an atomic number that is no element's")
        numbers = np.concatenate([atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc], axis=None)
        self.sha256 = hashlib.sha256(self.sha256 + numbers.astype("<f8").tobytes()).digest()
        self.taken += 1
        return atoms

    def skip(self, count: int) -> None:
        for _ in itertools.islice(self, count):
            pass


def _iterate(structures: Iterable[Atoms] | Atoms | str | os.PathLike[str]) -> Iterator[Atoms]:
    if isinstance(structures, Atoms):
        return iter([structures])
    if not isinstance(structures, str | os.PathLike):
        return iter(structures)
    if not (path := Path(structures)).is_file():
        raise FileNotFoundError(f"there is no file {path}; the source is one file, or an iterable of ase.Atoms")
    return database.read(path) if path.suffix == ".db" else _formats.read(path)
