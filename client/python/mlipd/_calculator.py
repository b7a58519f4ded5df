"""The ASE calculator."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator

from ._client import Client
from ._credentials import File
from ._errors import ModelChangedError
from ._evaluation import Evaluation, Pin
from ._messages import STATE_KEYS, state
from ._results import Prediction
from ._retries import PATIENCE


class RemoteCalculator(Calculator):
    """An ASE calculator that asks the servers at `address`. One call gives all properties.

    `model` may be left out if the server has one, and `head` if the model has one. Both can be changed later, as
    attributes or with `set`. The other arguments are as for `Client`.

    It stays with the model that first answered it until `model` is changed, and raises `ModelChangedError` if the
    servers have that model no more.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]  # noqa: RUF012
    discard_results_on_any_change = True

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        model: str | None = None,
        head: str | None = None,
        *,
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
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise ValueError("the calculator has no atoms")
        # ASE comes back each time that it is asked for the stress of a molecule.
        if "energy" in self.results and not self.check_state(atoms):
            return
        self.reset()
        prediction = self._predict(atoms)
        self.atoms, self._inputs, self.batch_size = atoms.copy(), self._read(atoms), prediction.batch_size
        self.results = {
            "energy": prediction.energy,
            "free_energy": prediction.energy,
            "energies": prediction.energies,
            "forces": prediction.forces,
        }
        if prediction.stress is not None:
            self.results["stress"] = prediction.stress

    def _predict(self, atoms: Atoms) -> Prediction:
        same = self._pin is not None and self.model in (self._pinned_as, self._pin.name)
        evaluation = Evaluation([atoms], self.model, self.head, self._pin if same else None)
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
