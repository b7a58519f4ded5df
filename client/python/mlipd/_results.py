"""What a server answers with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import InvalidRequestError


@dataclass(frozen=True, eq=False)
class Graph:
    """Ordered pairs of atoms, by centre and then by distance.

    The vectors are `positions[neighbours] - positions[centres] + shifts @ cell`.
    """

    centres: NDArray[np.int64]
    neighbours: NDArray[np.int64]
    shifts: NDArray[np.int64]
    distances: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Contribution:
    """The share of the model, or of one term, in a prediction."""

    energy: float
    forces: NDArray[np.float64]
    stress: NDArray[np.float64] | None


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a model and its terms give for one structure."""

    energy: float
    """The total energy in eV."""
    forces: NDArray[np.float64]
    """One row for each atom, in eV/Å."""
    stress: NDArray[np.float64] | None
    """xx yy zz yz xz xy in eV/Å³, with ASE's sign. None without a periodic axis, a volume or a model with stress."""
    energies: NDArray[np.float64] | None
    """The energy of each atom, if the model has those. They sum to the total."""
    terms: dict[str, Contribution]
    """The shares of the total, among "model", "d3", "coulomb", "emle_static" and "emle_induced"."""
    outputs: dict[str, Any]
    """The other outputs by name: floats, arrays, a `Graph`, and a dictionary of "properties"."""
    batch_size: int
    """How many structures the server evaluated together. It has no effect on a native model's numbers."""
    model_sha256: str
    """The hash of the file of the model that answered."""


@dataclass(frozen=True)
class ModelCard:
    """What a served model is and what it covers."""

    name: str
    architecture: str
    elements: tuple[int, ...]
    """Atomic numbers."""
    cutoff: float | None
    """None if it is not known."""
    heads: tuple[str, ...]
    inputs: tuple[str, ...]
    """Which of "charge" and "spin" it reads."""
    outputs: tuple[str, ...]
    precision: str
    licence: str | None
    """None if it is not known."""
    sha256: str
    """Of the model's file."""
    conservative: bool | None
    """Whether its forces are the gradient of its energy. None if it is not known."""
    members: int
    """The models of a committee, or 1."""
    embedding_irreps: str
    """The layout of an atom's embedding, as e3nn writes it."""
    embedding_size: int
    """The numbers of an atom's embedding, or 0 if it gives none."""
    invariant_size: int
    """How many of those are invariants."""
    terms: tuple[str, ...]
    """Those that it is served with, as the operator wrote them."""
    properties: tuple[str, ...]
    """The names in the output "properties"."""


def card_of(model: str | None, cards: Sequence[ModelCard]) -> ModelCard:
    """That of a model, which needs no name if the server has no other."""
    fitting = [card for card in cards if model in (None, card.name)]
    if len(fitting) != 1:
        problem = "name a model" if model is None else f"there is no model {model!r}"
        raise InvalidRequestError(f"{problem}; the server has {', '.join(card.name for card in cards) or 'none'}")
    return fitting[0]
