"""The ASE calculator."""

import copy
import os
import threading
import warnings
import weakref
from collections.abc import Iterable, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from ase.outputs import Properties, all_outputs
from numpy.typing import ArrayLike, NDArray

from ._client import Client
from ._credentials import File
from ._errors import InvalidRequestError, ModelChangedError
from ._evaluation import Evaluation, Pin
from ._field import PointCharges
from ._messages import STATE_KEYS, Template, names, request, state
from ._requests import Maker
from ._results import Graph, ModelCard, Prediction
from ._retries import PATIENCE
from ._snapshot import Snapshot
from ._terms import EMLE, Term, listed

_OF_TERMS = {"charge_gradients", "point_charge_forces", "valence_widths", "valence_charges", "core_charges"}

_ON_REQUEST = {
    "stresses",
    "interaction_energy",
    "binding_energy",
    "energy_spread",
    "forces_spread",
    "charges",
    "dipole",
    "magmoms",
    "properties",
    *_OF_TERMS,
}

_LARGE = {"hessian", "graph", "embeddings", "embeddings_sum", "invariants", "invariants_sum"}
"""Outputs that are too large to keep in `results` unasked."""


@dataclass(frozen=True)
class PredictUnit:
    """A server, and perhaps one of its models."""

    client: Client
    model: str | None = None


class RemoteCalculator(Calculator):
    """An ASE calculator that asks the servers at `address`. One call gives energies, forces and stress.

    `model` may be left out if the server has one, and `head` if the model has one. `terms` are added to the
    model, or stand alone with the model "none". All three can be changed later, as attributes or with `set`.
    `outputs` names more that every call is to put in `results`. The other arguments are as for `Client`.

    In place of an address it takes a `Client`, or an `InferenceBatcher`'s `batch_predict_unit`. `task_name` is a head
    in any letter case, which a model without a choice of heads does without.

    `results["terms"]` has the energy of the model and of each term, and "term_forces" and "term_stress" the rest.

    It stays with the model that first answered it until `model` is changed, and raises `ModelChangedError` if the
    servers have that model no more. Threads that share one calculator take turns.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress", *sorted(_ON_REQUEST)]  # noqa: RUF012
    discard_results_on_any_change = True

    def __init__(
        self,
        address: str | Client | PredictUnit = "127.0.0.1:50051",
        model: str | None = None,
        head: str | None = None,
        *,
        task_name: str | None = None,
        terms: Iterable[Term] = (),
        outputs: Iterable[str] = (),
        timeout: float | None = None,
        patience: float = PATIENCE,
        token: str | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
    ) -> None:
        if isinstance(address, PredictUnit):
            model = address.model if model is None else model
            address = address.client
        if not isinstance(address, Client):
            address = Client(address, timeout=timeout, patience=patience, token=token, ca=ca, cert=cert, key=key)
        elif (timeout, patience, token, ca, cert, key) != (None, PATIENCE, None, None, None, None):
            raise ValueError("a client has its own timeout, patience and credentials; give these when you make it")
        if not (head is None or task_name is None):
            raise ValueError("give head or task_name, not both")
        self._client, self._task_name = address, task_name
        self._task_heads: dict[str | None, str | None] = {}
        self._pin: Pin | None = None
        self._pinned_as = model
        self._atoms: Atoms | Snapshot | None = None
        self._field: PointCharges | None = None
        self._latest: weakref.ref[Atoms] | None = None
        self._inputs: dict[str, object] = {}
        self._outputs = names(outputs)
        self._asked: set[str] = set()
        self._foreseen: list[tuple[dict[str, object], Prediction]] = []
        """Predictions that a band has fetched ahead, with their inputs."""
        self._template: tuple[object, Template] | None = None
        """That of the latest step, after what it was made of."""
        self._locks: dict[int, threading.RLock] = {}
        self.batch_size: int | None = None
        """How many structures the server evaluated together in the latest call."""
        super().__init__(model=model, head=head, terms=terms)

    @property
    def atoms(self) -> Atoms | None:
        """A copy of those that the results are for."""
        if isinstance(self._atoms, Snapshot):
            self._atoms = self._atoms.atoms()
        return self._atoms

    @atoms.setter
    def atoms(self, atoms: Atoms | None) -> None:
        self._atoms = atoms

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

    @property
    def terms(self) -> tuple[Term, ...]:
        """What is added to the model."""
        terms: tuple[Term, ...] = self.parameters["terms"]
        return terms

    @terms.setter
    def terms(self, terms: Iterable[Term]) -> None:
        self.set(terms=terms)

    @property
    def outputs(self) -> tuple[str, ...]:
        """What every call asks for, beside energies, forces and stress."""
        return self._outputs

    def set(self, **parameters: Any) -> Any:
        """Changes `model`, `head` or `terms`."""
        if unknown := ", ".join(sorted(parameters.keys() - {"model", "head", "terms"})):
            raise TypeError(f"RemoteCalculator has the parameters model, head and terms, not {unknown}")
        if "terms" in parameters:
            parameters["terms"] = listed(parameters["terms"])
            if self._pin and _embeddings(parameters["terms"]) != _embeddings(self.terms):
                self._pin = replace(self._pin, embedding="")
        return super().set(**parameters)

    def embed(self, charges: ArrayLike) -> PointCharges:
        """Puts point charges around the atoms for an EMLE term, in place of any earlier ones."""
        self._field = PointCharges(charges)
        return self._field

    def set_atoms(self, atoms: Atoms) -> None:
        """ASE calls this when the calculator is attached."""
        self._latest = weakref.ref(atoms)

    def export_properties(self) -> Properties:
        """ASE's, of the results that it has names for."""
        return Properties({name: value for name, value in self.results.items() if name in all_outputs})

    def __getstate__(self) -> dict[str, Any]:
        own = {name: copy.copy(getattr(self, name)) for name in ["parameters", "results", "_asked", "_task_heads"]}
        return {**self.__dict__, **own, "_latest": None, "_foreseen": [], "_locks": {}}

    def reset(self) -> None:
        """Forgets all results."""
        self._foreseen = []
        super().reset()

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """What has changed since the results were computed. Any change counts, however small."""
        known, inputs = self._inputs if self._atoms is not None else {}, self._read(atoms)
        return [] if inputs == known else [name for name in inputs if name not in known or known[name] != inputs[name]]

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] | None = None, system_changes: object = None
    ) -> None:
        if atoms is not None and atoms is not self._atoms:
            self.set_atoms(atoms)
        atoms, wanted = self._choose(atoms), _ON_REQUEST.intersection(properties or ()).union(self._outputs)
        inputs = self._read(atoms)
        if not self._has_results(inputs):
            super().reset()
            self._asked = set()
        # ASE comes back each time that it is asked for the stress of a molecule.
        elif wanted <= self._asked:
            return
        try:
            foreseen = self._foreseen_for(inputs) if self._foreseen and wanted == {*self._outputs} else None
            prediction = foreseen or self._evaluate(partial(self._step, atoms, inputs, sorted(wanted - self._asked)))
        except InvalidRequestError as error:
            # ASE's tools expect this one from a calculator that lacks a property.
            if self._lacks(wanted - {*self._outputs} - (_OF_TERMS if self.terms else set())):
                raise PropertyNotImplementedError(str(error)) from None
            raise
        self._atoms, self._inputs, self.batch_size = Snapshot(atoms), inputs, prediction.batch_size
        self.results.update(_results(prediction))
        self._asked |= wanted

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        """ASE's, which here also takes the name of any output that needs no arguments."""
        with self._lock():
            if atoms is not None:
                self.set_atoms(atoms)
            elif self._field is not None or (self._atoms is None and allow_calculation):
                # Without atoms ASE looks for no change.
                atoms = self._choose(None)
            if name not in _LARGE:
                return super().get_property(name, atoms, allow_calculation)
            if name in self.results and not self.check_state(self._choose(atoms)):
                return copy.deepcopy(self.results[name])
            return self._predict(self._choose(atoms), name).outputs[name] if allow_calculation else None

    def calculate_properties(self, atoms: Atoms, properties: Sequence[str]) -> Any:
        with self._lock():
            return super().calculate_properties(atoms, properties)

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

    def _forces_on(self, field: PointCharges) -> NDArray[np.float64]:
        if field is not self._field:
            raise ValueError("these are not the calculator's point charges, which are those of its latest `embed`")
        return np.asarray(self.get_property("point_charge_forces"))

    def _choose(self, atoms: Atoms | None) -> Atoms:
        """By default those that it was last attached to or asked about, as they are now."""
        if atoms is None and self._latest:
            atoms = self._latest()
        chosen: Atoms | None = self.atoms if atoms is None else atoms
        if chosen is None:
            raise ValueError("the calculator has no atoms; attach it with `atoms.calc = calc`")
        return chosen

    def _lacks(self, outputs: AbstractSet[str]) -> bool:
        card = self._card() if outputs else None
        return card is not None and not outputs <= {*card.outputs}

    def _head(self) -> str | None:
        if self.head is not None or self._task_name is None:
            return self.head
        if self.model not in self._task_heads:
            self._task_heads[self.model] = _head_for(self._task_name, self._card())
        return self._task_heads[self.model]

    def _card(self) -> ModelCard | None:
        cards = self._client.models()
        return next((card for card in cards if card.name == self.model or len(cards) == 1), None)

    def _predict(
        self, atoms: Atoms, outputs: Iterable[str], vectors: ArrayLike | None = None, **graph: Any
    ) -> Prediction:
        return self._evaluate(self._request(atoms, outputs, vectors, **graph))

    def _step(self, atoms: Atoms, inputs: dict[str, object], outputs: list[str]) -> Any:
        """The request. From one step of a simulation to the next, only the positions and the cell change."""
        steady = {**inputs, "positions": len(atoms.positions), "cell": None, "outputs": outputs}
        if self._template and self._template[0] == steady:
            return self._template[1].request(atoms)
        message = self._request(atoms, outputs)()
        self._template = steady, Template(message)
        return message

    def _evaluate(self, make: Maker) -> Prediction:
        evaluation = Evaluation([make], self._current_pin())
        self._client._complete(evaluation)
        try:
            [prediction] = evaluation.predictions()
        except ModelChangedError as error:
            raise ModelChangedError(f"{error}. To go on with the new model, make a new calculator") from None
        self._keep_to(evaluation.pin)
        return prediction

    def _request(self, atoms: Atoms, outputs: Iterable[str], vectors: ArrayLike | None = None, **graph: Any) -> Maker:
        around: dict[str, Any] = {"terms": self.terms, "point_charges": self._field._arrays() if self._field else None}
        return partial(request, atoms, self.model, self._head(), names(outputs), vectors, **graph, **around)

    def _current_pin(self) -> Pin | None:
        return self._pin if self._pin and self.model in (self._pinned_as, self._pin.name) else None

    def _keep_to(self, pin: Pin | None) -> None:
        self._pin, self._pinned_as = pin, self.model

    def _source(self) -> object:
        """Calculators for which this is equal can share an evaluation."""
        return self._client._settings(), self.model, self._current_pin(), *_embeddings(self.terms)

    def _has_results(self, inputs: dict[str, object]) -> bool:
        return "energy" in self.results and self._atoms is not None and inputs == self._inputs

    def _foreseen_for(self, inputs: dict[str, object]) -> Prediction | None:
        return next((prediction for known, prediction in self._foreseen if known == inputs), None)

    def _lock(self) -> "threading.RLock":
        """One for each process, since a fork may leave behind the thread that holds it."""
        process = os.getpid()
        return self._locks.get(process) or self._locks.setdefault(process, threading.RLock())

    def _read(self, atoms: Atoms) -> dict[str, object]:
        """Everything that a request is made of."""
        arrays, info = atoms.arrays, atoms.info
        inputs: dict[str, object] = {
            "numbers": arrays["numbers"].tobytes(),
            "positions": arrays["positions"].tobytes(),
            "cell": atoms.cell.array.tobytes(),
            "pbc": atoms.pbc.tobytes(),
            "initial_charges": arrays["initial_charges"].tobytes() if "initial_charges" in arrays else None,
            "point_charges": self._field and [(each.shape, each.tobytes()) for each in self._field._arrays()],
        }
        for key in STATE_KEYS:
            inputs[key] = state(atoms, key) if key in info else None
        inputs.update(self.parameters)
        return inputs

    def _get_name(self) -> str:
        return "mlipd"


def _head_for(task_name: str, card: ModelCard | None) -> str | None:
    """The server refuses a name that is none of several heads, and lists them."""
    heads = card.heads if card else ()
    if task_name in heads:
        return task_name
    if alike := [head for head in heads if head.lower() == task_name.lower()]:
        return alike[0]
    if len(heads) == 1 and heads[0].lower() != "default":
        warnings.warn(f"task_name {task_name!r} has no effect: the model's only head is {heads[0]!r}", stacklevel=1)
    return task_name if len(heads) > 1 else None


def _results(prediction: Prediction) -> dict[str, Any]:
    results: dict[str, Any] = {
        "energy": prediction.energy,
        "free_energy": prediction.energy,
        "forces": prediction.forces,
    }
    if prediction.energies is not None:
        results["energies"] = prediction.energies
    if prediction.stress is not None:
        results["stress"] = prediction.stress
    energies, forces, stresses = results["terms"], results["term_forces"], results["term_stress"] = {}, {}, {}
    for name, share in prediction.terms.items():
        energies[name], forces[name] = share.energy, share.forces
        if share.stress is not None:
            stresses[name] = share.stress
    return results | prediction.outputs


def _embeddings(terms: Iterable[Term]) -> list[str | None]:
    return [term.embedding for term in terms if isinstance(term, EMLE)]
