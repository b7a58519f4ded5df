"""A model for TorchSim. It needs the package `torch-sim-atomistic`."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from numpy.typing import NDArray

from ._client import Client
from ._errors import InvalidRequestError, ModelChangedError
from ._evaluation import Evaluation, Pin
from ._messages import STATE_KEYS
from ._requests import makers
from ._results import Prediction
from ._terms import Term, listed

try:
    import torch
    from torch_sim.models.interface import ModelInterface
except ModuleNotFoundError as error:
    if error.name not in ("torch", "torch_sim"):
        raise
    raise ModuleNotFoundError(
        "mlipd.torchsim needs TorchSim: pip install torch-sim-atomistic", name=error.name
    ) from None

__all__ = ["RemoteModel"]


class RemoteModel(ModelInterface):  # type: ignore[misc]
    """A TorchSim model that sends all systems of a state to the servers at once.

    `address`, `model`, `head` and `terms` are as for `RemoteCalculator`; for a timeout or credentials, give a `Client`
    as the address. `device` and `dtype` are those of TorchSim's tensors, and have no effect on the server.

    It stays with the model that first answered it, and raises `ModelChangedError` if the servers have that no more.
    """

    def __init__(
        self,
        address: str | Client = "127.0.0.1:50051",
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        compute_stress: bool = True,
    ) -> None:
        super().__init__()
        self._client = address if isinstance(address, Client) else Client(address)
        self._model, self._head, self._terms = model, head, listed(terms)
        self._pin: Pin | None = None
        self._device, self._dtype = torch.device(device), dtype
        self._compute_forces, self._compute_stress = True, compute_stress

    @property
    def model(self) -> str | None:
        """The name of the model on the server."""
        return self._model

    @property
    def head(self) -> str | None:
        """The name of the model's head."""
        return self._head

    @property
    def terms(self) -> tuple[Term, ...]:
        """What is added to the model."""
        return self._terms

    def forward(self, state: Any, **_: object) -> dict[str, torch.Tensor]:
        """The "energy", "forces" and "stress" of a `SimState`."""
        systems = _systems(state)
        evaluation = Evaluation(makers(systems, self._model, self._head, terms=self._terms), self._pin)
        self._client._complete(evaluation)
        try:
            predictions = evaluation.predictions()
        except ModelChangedError as error:
            raise ModelChangedError(f"{error}. To go on with the new model, make a new RemoteModel") from None
        if self._pin is None and evaluation.pin and not systems[0].info:
            _warn_if_charged(self._client, evaluation.pin.name)
        self._pin = evaluation.pin
        results = {
            "energy": np.array([each.energy for each in predictions]),
            "forces": np.concatenate([each.forces for each in predictions]),
        }
        if self._compute_stress:
            results["stress"] = np.array(list(map(_stress, systems, predictions)))
        return {name: torch.tensor(values, device=self._device, dtype=self._dtype) for name, values in results.items()}


def _warn_if_charged(client: Client, model: str) -> None:
    if any(card.name == model and card.inputs for card in client.models()):
        warnings.warn(
            "the state has no charge or spin, so all systems are neutral singlets; TorchSim drops those of an Atoms "
            'unless atoms_to_state gets system_extras_map={"charge": "charge", "spin": "spin"}',
            stacklevel=1,
        )


def _systems(state: Any) -> list[Atoms]:
    """TorchSim's own conversion drops the charges and the spin."""
    numbers, positions, cells = _array(state.atomic_numbers), _array(state.positions), _array(state.cell)
    periodic = np.broadcast_to(_array(state.pbc), (len(cells), 3))
    charges, totals = _extra(state, "partial_charges"), {key: _extra(state, key, f"total_{key}") for key in STATE_KEYS}
    members = np.split(np.arange(len(numbers)), np.cumsum(_array(state.n_atoms_per_system))[:-1])
    return [
        Atoms(
            numbers=numbers[rows],
            positions=positions[rows],
            charges=None if charges is None else charges[rows],
            # TorchSim's cell vectors are columns.
            cell=cells[index].T,
            pbc=periodic[index],
            info={key: values[index] for key, values in totals.items() if values is not None},
        )
        for index, rows in enumerate(members)
    ]


def _extra(state: Any, *names: str) -> NDArray[Any] | None:
    """What the state has under any of those names."""
    given = [_array(values).ravel() for name in names if (values := getattr(state, name, None)) is not None]
    if any(not np.array_equal(given[0], other) for other in given[1:]):
        raise InvalidRequestError(f"the state's {' and '.join(names)} differ")
    return given[0] if given else None


def _array(values: Any) -> NDArray[Any]:
    return np.asarray(torch.as_tensor(values).detach().cpu().numpy())


def _stress(atoms: Atoms, prediction: Prediction) -> NDArray[np.float64]:
    if prediction.stress is not None:
        return np.asarray(voigt_6_to_full_3x3_stress(prediction.stress))
    if atoms.pbc.any() and atoms.cell.volume:
        raise InvalidRequestError("the model gives no stress; make the RemoteModel with compute_stress=False")
    return np.zeros((3, 3))
