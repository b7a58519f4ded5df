"""What a server answers with."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a model predicts for one structure."""

    energy: float
    """The total energy in eV."""
    forces: NDArray[np.float64]
    """One row for each atom, in eV/Å."""
    stress: NDArray[np.float64] | None
    """xx yy zz yz xz xy in eV/Å³, with ASE's sign. None if no axis is periodic or the cell has no volume."""
    energies: NDArray[np.float64]
    """The energy of each atom. They sum to the total."""
    batch_size: int
    """How many structures the server evaluated together. It has no effect on the numbers."""
    model_sha256: str
    """The hash of the file of the model that answered."""


@dataclass(frozen=True)
class ModelCard:
    """What a served model is and what it covers."""

    name: str
    architecture: str
    elements: tuple[int, ...]
    """Atomic numbers."""
    cutoff: float
    heads: tuple[str, ...]
    outputs: tuple[str, ...]
    precision: str
    licence: str | None
    """None if it is not known."""
    sha256: str
    """Of the model's file."""
