"""The ASE calculator."""

import copy
from collections.abc import Iterable, Sequence
from collections.abc import Set as AbstractSet
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from numpy.typing import ArrayLike, NDArray

from ._client import Client
from ._credentials import File
from ._errors import InvalidRequestError, ModelChangedError
from ._evaluation import Evaluation, Pin
from ._messages import STATE_KEYS, names, request, state
from ._results import Graph, Prediction
from ._retries import PATIENCE

_ON_REQUEST = {
    "stresses",
    "interaction_energy",
    "binding_energy",
    "energy_spread",
    "forces_spread",
    "charges",
    "dipole",
    "magmoms",
}

_LARGE = {"hessian", "graph", "embeddings", "embeddings_sum", "invariants", "invariants_sum"}
"""Outputs that are too large to keep in `results` unasked."""


class RemoteCalculator(Calculator):
    """An ASE calculator that asks the servers at `address`. One call gives energies, forces and stress.

    `model` may be left out if the server has one, and `head` if the model has one. Both can be changed later, as
    attributes or with `set`. `outputs` names more that every call is to put in `results`. The other arguments are
    as for `Client`.

    It stays with the model that first answered it until `model` is changed, and raises `ModelChangedError` if the
    servers have that model no more.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress", *sorted(_ON_REQUEST)]  # noqa: RUF012
    discard_results_on_any_change = True

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        model: str | None = None,
        head: str | None = None,
        *,
        outputs: Iterable[str] = (),
        timeout: float | None = None,
        patience: float = PATIENCE,
        token: str | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
    ) -> None:
        self._client = Client(address, timeout=timeout, patience=patience, token=token, ca=ca, cert=cert, key=key)
        self._pin: Pin | None = None
        self._pinned_as = model
        self._inputs: dict[str, object] = {}
        self._outputs = names(outputs)
        self._asked: set[str] = set()
        self.batch_size: int | None = None
        """How many structures the server evaluated together in the latest call."""
        super().__init__(model=model, head=head)

    @property
    def model(self) -> str | None:
        """The name of the model on the server."""
        name: str | None = self.parameters["model"]
        return name

    @model.setter
    def model(self, name: str | None) -> None:
        self.set(model=name)

    @property
    def head(self) -> str | None:
        """The name of the model's head."""
        name: str | None = self.parameters["head"]
        return name

    @head.setter
    def head(self, name: str | None) -> None:
        self.set(head=name)

    def set(self, **parameters: Any) -> Any:
        """Changes `model` or `head`."""
        if unknown := parameters.keys() - {"model", "head"}:
            raise TypeError(f"RemoteCalculator has the parameters model and head, not {', '.join(sorted(unknown))}")
        return super().set(**parameters)

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """What has changed since the results were computed. Any change counts, however small."""
        known = self._inputs if self.atoms is not None else {}
        return [name for name, value in self._read(atoms).items() if name not in known or known[name] != value]

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] | None = None, system_changes: object = None
    ) -> None:
        atoms, wanted = self._choose(atoms), {*self._outputs, *(set(properties or ()) & _ON_REQUEST)}
        if "energy" not in self.results or self.check_state(atoms):
            self.reset()
            self._asked = set()
        # ASE comes back each time that it is asked for the stress of a molecule.
        elif wanted <= self._asked:
            return
        try:
            prediction = self._predict(atoms, sorted(wanted - self._asked))
        except InvalidRequestError as error:
            # ASE's tools expect this one from a calculator that lacks a property.
            if self._lacks(wanted - {*self._outputs}):
                raise PropertyNotImplementedError(str(error)) from None
            raise
        self.atoms, self._inputs, self.batch_size = atoms.copy(), self._read(atoms), prediction.batch_size
        self._asked |= wanted
        usual = {name: getattr(prediction, name) for name in ["energy", "energies", "forces", "stress"]}
        found = {**usual, "free_energy": prediction.energy, **prediction.outputs}
        self.results.update({name: value for name, value in found.items() if value is not None})

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        """ASE's, which here also takes the name of any output that needs no arguments."""
        if name not in _LARGE:
            return super().get_property(name, atoms, allow_calculation)
        if name in self.results and not self.check_state(self._choose(atoms)):
            return copy.deepcopy(self.results[name])
        return self._predict(self._choose(atoms), name).outputs[name] if allow_calculation else None

    def get_hessian(self, atoms: Atoms | None = None) -> NDArray[np.float64]:
        """d²E/dx dx in eV/Å², of shape (3N, 3N). It is computed in float64, and knows nothing of constraints."""
        return np.asarray(self.get_property("hessian", atoms))

    def get_hessian_products(self, atoms: Atoms | None, vectors: ArrayLike) -> NDArray[np.float64]:
        """The Hessian times one vector of shape (N, 3) or (3N,), or times each of several. It has their shape."""
        products = self._predict(self._choose(atoms), "hessian_products", vectors).outputs["hessian_products"]
        return np.reshape(products, np.shape(vectors))

    def get_embeddings(self, atoms: Atoms | None = None, *, invariants_only: bool = False) -> NDArray[np.float64]:
        """A row for each atom: its features after each layer, side by side."""
        return np.asarray(self.get_property("invariants" if invariants_only else "embeddings", atoms))

    def get_graph(
        self, atoms: Atoms | None = None, *, cutoff: float | None = None, max_neighbours: int | None = None
    ) -> Graph:
        """The pairs within the model's cutoff or another, and of those at most so many of each atom's nearest."""
        prediction = self._predict(self._choose(atoms), "graph", graph_cutoff=cutoff, max_neighbours=max_neighbours)
        graph: Graph = prediction.outputs["graph"]
        return graph

    def _choose(self, atoms: Atoms | None) -> Atoms:
        chosen: Atoms | None = self.atoms if atoms is None else atoms
        if chosen is None:
            raise ValueError("the calculator has no atoms")
        return chosen

    def _lacks(self, outputs: AbstractSet[str]) -> bool:
        cards = self._client.models() if outputs else []
        return any(not outputs <= {*card.outputs} for card in cards if card.name == self.model or len(cards) == 1)

    def _predict(
        self, atoms: Atoms, outputs: Iterable[str], vectors: ArrayLike | None = None, **graph: Any
    ) -> Prediction:
        same = self._pin is not None and self.model in (self._pinned_as, self._pin.name)
        message = partial(request, atoms, self.model, self.head, names(outputs), vectors, **graph)
        evaluation = Evaluation([message], self._pin if same else None)
        self._client._complete(evaluation)
        try:
            [prediction] = evaluation.predictions()
        except ModelChangedError as error:
            raise ModelChangedError(f"{error}. To go on with the new model, make a new calculator") from None
        self._pin, self._pinned_as = evaluation.pin, self.model
        return prediction

    def _read(self, atoms: Atoms) -> dict[str, object]:
        """Everything that a request is made of."""
        return {
            "numbers": atoms.numbers.tobytes(),
            "positions": atoms.positions.tobytes(),
            "cell": atoms.cell.array.tobytes(),
            "pbc": atoms.pbc.tobytes(),
            **{key: state(atoms, key) for key in STATE_KEYS},
            **self.parameters,
        }

    def _get_name(self) -> str:
        return "mlipd"
