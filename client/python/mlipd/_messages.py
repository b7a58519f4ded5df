"""The `mlipd.v1` messages, and their conversions from atoms and to results.

The classes are made from the descriptors that the server was compiled with. Generated code would tie the package
to the newest protobuf, and would clash with a copy that the user has generated.
"""

from importlib import resources
from typing import Any

import numpy as np
from ase import Atoms
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from ._errors import InvalidRequestError
from ._results import ModelCard, Prediction

STATE_KEYS = ("charge", "spin")
"""The keys of `Atoms.info` that are part of a request."""

_POOL = descriptor_pool.DescriptorPool()
_DESCRIPTORS = resources.files("mlipd").joinpath("descriptors.bin").read_bytes()
for _file in descriptor_pb2.FileDescriptorSet.FromString(_DESCRIPTORS).file:
    _POOL.Add(_file)


def message_class(name: str) -> Any:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"mlipd.v1.{name}"))


EvaluateRequest = message_class("EvaluateRequest")
EvaluateStreamRequest = message_class("EvaluateStreamRequest")
ListModelsRequest = message_class("ListModelsRequest")


def state(atoms: Atoms, key: str) -> float | None:
    """The total charge or the spin."""
    value = atoms.info.get(key)
    try:
        return None if value is None else float(value)
    except (TypeError, ValueError):
        raise InvalidRequestError(f"atoms.info[{key!r}] must be one number, not {value!r:.100}") from None


def request(atoms: Atoms, model: str | None, head: str | None) -> Any:
    if not isinstance(atoms, Atoms):
        raise TypeError(f"expected a list of ase.Atoms, but it holds {type(atoms).__name__}")
    if not (isinstance(model, str | None) and isinstance(head, str | None)):
        raise TypeError(f"model and head must be names or None, not {model!r} and {head!r}")
    message = EvaluateRequest(model=model, head=head)
    structure = message.structure
    try:
        structure.numbers.extend(atoms.numbers.tolist())
    except ValueError:
        atom = int(np.argmax((atoms.numbers < 0) | (atoms.numbers >= 2**32)))
        raise InvalidRequestError(f"atom {atom} has the atomic number {atoms.numbers[atom]}") from None
    structure.positions.extend(atoms.positions.ravel().tolist())
    structure.cell.extend(atoms.cell.array.ravel().tolist())
    structure.pbc.extend(atoms.pbc.tolist())
    for key in STATE_KEYS:
        if (value := state(atoms, key)) is not None:
            setattr(structure, key, value)
    return message


def prediction(response: Any) -> Prediction:
    # A slice is a list, which numpy reads faster than it does protobuf's container.
    return Prediction(
        energy=response.energy,
        forces=np.array(response.forces[:]).reshape(-1, 3),
        stress=np.array(response.stress[:]) if response.stress else None,
        energies=np.array(response.energies[:]),
        batch_size=response.batch_size,
        model_sha256=response.model_sha256,
    )


def card(message: Any) -> ModelCard:
    return ModelCard(
        name=message.name,
        architecture=message.architecture,
        elements=tuple(message.elements),
        cutoff=message.cutoff,
        heads=tuple(message.heads),
        outputs=tuple(message.outputs),
        precision=message.precision,
        licence=message.licence or None,
        sha256=message.sha256,
    )
