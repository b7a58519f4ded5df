"""The `mlipd.v1` messages, and their conversions from atoms and to results.

The classes are made from the descriptors that the server was compiled with. Generated code would tie the package
to the newest protobuf, and would clash with a copy that the user has generated.
"""

import operator
from collections.abc import Iterable, Iterator
from importlib import resources
from typing import Any

import numpy as np
from ase import Atoms
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from numpy.typing import ArrayLike, NDArray

from ._errors import InvalidRequestError
from ._results import Contribution, Graph, ModelCard, Prediction
from ._terms import Term

STATE_KEYS = ("charge", "spin")
"""The keys of `Atoms.info` that are part of a request."""

_POOL = descriptor_pool.DescriptorPool()
_DESCRIPTORS = resources.files("mlipd").joinpath("descriptors.bin").read_bytes()


def _classes(kinds: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    for kind in kinds:
        yield kind.full_name, message_factory.GetMessageClass(kind)
        yield from _classes(kind.nested_types)


_CLASSES: dict[str, Any] = {}
"""All are kept, since protobuf 4 may go on using one that the garbage collector has emptied."""
for _file in descriptor_pb2.FileDescriptorSet.FromString(_DESCRIPTORS).file:
    _POOL.Add(_file)
    _CLASSES.update(_classes(_POOL.FindFileByName(_file.name).message_types_by_name.values()))


def message_class(name: str) -> Any:
    return _CLASSES[f"mlipd.v1.{name}"]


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


def names(outputs: Iterable[str]) -> tuple[str, ...]:
    """One name may stand alone."""
    listed = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"outputs must be names, not {listed!r:.100}")
    return listed


def request(
    atoms: Atoms,
    model: str | None,
    head: str | None,
    outputs: tuple[str, ...] = (),
    hessian_vectors: ArrayLike | None = None,
    graph_cutoff: float | None = None,
    max_neighbours: int | None = None,
    terms: tuple[Term, ...] = (),
    point_charges: tuple[ArrayLike, ArrayLike] | None = None,
) -> Any:
    if not isinstance(atoms, Atoms):
        raise TypeError(f"expected a list of ase.Atoms, but it holds {type(atoms).__name__}")
    if not (isinstance(model, str | None) and isinstance(head, str | None)):
        raise TypeError(f"model and head must be names or None, not {model!r} and {head!r}")
    message = EvaluateRequest(model=model, head=head, outputs=outputs, terms=map(_term, terms))
    if point_charges is not None:
        _set_point_charges(message.point_charges, *point_charges)
    if graph_cutoff is not None:
        message.graph.cutoff = float(graph_cutoff)
    if max_neighbours is not None:
        message.graph.max_neighbours = min(max(operator.index(max_neighbours), 0), 2**32 - 1)
    if hessian_vectors is not None:
        vectors = np.asarray(hessian_vectors, dtype=float)
        if vectors.size == 0 or (vectors.shape[-2:] != (len(atoms), 3) and vectors.shape[-1:] != (3 * len(atoms),)):
            shapes = f"({len(atoms)}, 3) or ({3 * len(atoms)},)"
            raise InvalidRequestError(f"the vectors have the shape {vectors.shape}, but each needs {shapes}")
        fill(message, "hessian_vectors", vectors)
    structure = message.structure
    try:
        structure.numbers.extend(atoms.numbers.tolist())
    except ValueError:
        atom = int(np.argmax((atoms.numbers < 0) | (atoms.numbers >= 2**32)))
        raise InvalidRequestError(f"atom {atom} has the atomic number {atoms.numbers[atom]}") from None
    fill(structure, "positions", atoms.positions)
    structure.cell.extend(atoms.cell.array.ravel().tolist())
    structure.pbc.extend(atoms.pbc.tolist())
    if atoms.has("initial_charges"):
        fill(structure, "charges", atoms.get_initial_charges())
    for key in STATE_KEYS:
        if (value := state(atoms, key)) is not None:
            setattr(structure, key, value)
    return message


def fill(message: Any, name: str, values: NDArray[Any]) -> None:
    """Parses a list of doubles from its wire form, which is many times faster than adding them one by one."""
    content = values.astype("<f8", copy=False).tobytes()
    message.MergeFromString(_heading(message, name, len(content)) + content)


class Template:
    """A request but for its positions and its cell. Parsing it takes a fraction of the time to make it anew."""

    def __init__(self, given: Any) -> None:
        rest = EvaluateRequest()
        rest.CopyFrom(given)
        structure, size = rest.structure, 8 * len(rest.structure.positions)
        structure.ClearField("positions")
        structure.ClearField("cell")
        self._cell, positions = _heading(structure, "cell", 72), _heading(structure, "positions", size)
        # A field that comes twice is merged.
        again = _heading(rest, "structure", len(positions) + size + len(self._cell) + 72)
        self._start: bytes = rest.SerializeToString() + again + positions

    def request(self, atoms: Atoms) -> Any:
        positions, cell = atoms.positions.astype("<f8", copy=False), atoms.cell.array.astype("<f8", copy=False)
        return EvaluateRequest.FromString(self._start + positions.tobytes() + self._cell + cell.tobytes())


def _heading(message: Any, name: str, size: int) -> bytes:
    """What comes before a field of so many bytes."""
    return varint(message.DESCRIPTOR.fields_by_name[name].number << 3 | 2) + varint(size)


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def _term(term: Term) -> Any:
    settings, message = term.todict(), message_class("Term")()
    own = getattr(message, settings.pop("term"))
    own.SetInParent()
    for name, value in settings.items():
        field = own.DESCRIPTOR.fields_by_name[name]
        if isinstance(value, bool) and field.type != field.TYPE_BOOL:
            raise InvalidRequestError(f"the {name} of {term!r:.200} is not one to switch on or off")
        if choices := field.enum_type:
            numbers = {choice.name.split("_")[1].lower(): choice.number for choice in choices.values[1:]}
            if str(value).lower() not in numbers:
                raise InvalidRequestError(f"the {name} of {term!r:.200} must be one of {', '.join(numbers)}")
            value = numbers[value.lower()]
        try:
            own.MergeFrom(type(own)(**{name: value}))
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidRequestError(f"the {name} of {term!r:.200} will not do: {error}") from None
    return message


def _set_point_charges(message: Any, positions: ArrayLike, charges: ArrayLike) -> None:
    positions, charges = np.asarray(positions, dtype=float), np.asarray(charges, dtype=float)
    if charges.ndim != 1 or (positions.shape != (len(charges), 3) and positions.size + charges.size):
        shapes = f"{positions.shape} and {charges.shape}"
        raise InvalidRequestError(
            f"the point charges' positions and charges have the shapes {shapes}, not (M, 3) and (M,)"
        )
    fill(message, "positions", positions)
    fill(message, "charges", charges)


def array(values: Any) -> NDArray[np.float64]:
    # An older protobuf cannot hand over its numbers at once. numpy reads a list faster than it does the container.
    return np.array(values if len(values) > 64 and hasattr(values, "__array__") else values[:], dtype=float)


def _contribution(message: Any) -> Contribution:
    stress = array(message.stress) if message.stress else None
    return Contribution(message.energy, array(message.forces).reshape(-1, 3), stress)


def prediction(response: Any) -> Prediction:
    total = _contribution(response)
    return Prediction(
        energy=total.energy,
        forces=total.forces,
        stress=total.stress,
        energies=array(energies) if (energies := response.energies) else None,
        terms={term.name: _contribution(term) for term in terms} if (terms := response.terms) else {"model": total},
        outputs=_outputs(response),
        batch_size=response.batch_size,
        model_sha256=response.model_sha256,
    )


def _outputs(response: Any) -> dict[str, Any]:
    outputs: dict[str, Any] = {}
    for name in response.outputs:
        given = response.outputs[name]
        outputs[name] = array(given.values).reshape(given.shape[:]) if given.shape else given.values[0]
    if response.properties:
        outputs["properties"] = dict(sorted(response.properties.items()))
    if response.HasField("graph"):
        graph = response.graph
        centres, neighbours, shifts = (
            np.array(each[:], np.int64) for each in (graph.centres, graph.neighbours, graph.shifts)
        )
        outputs["graph"] = Graph(centres, neighbours, shifts.reshape(-1, 3), array(graph.distances))
    return outputs


def card(message: Any) -> ModelCard:
    return ModelCard(
        name=message.name,
        architecture=message.architecture,
        elements=tuple(message.elements),
        cutoff=message.cutoff if message.HasField("cutoff") else None,
        heads=tuple(message.heads),
        inputs=tuple(message.inputs),
        outputs=tuple(message.outputs),
        precision=message.precision,
        licence=message.licence or None,
        sha256=message.sha256,
        conservative=message.conservative if message.HasField("conservative") else None,
        members=message.members,
        embedding_irreps=message.embedding_irreps,
        embedding_size=message.embedding_size,
        invariant_size=message.invariant_size,
        terms=tuple(message.terms),
        properties=tuple(message.properties),
    )
