"""Messages to and from the server, as `frame.rs` and `batch.rs` describe them."""

from __future__ import annotations

import json
import struct
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress
from numpy.typing import NDArray

from .boxes import with_vacuum
from .model import Results, System

LENGTHS = struct.Struct("<QQ")
NUMBER = np.dtype("<f8")

VACUUM = 30.0
"""The Å that a flat cell is given. Some neighbour searches, such as TorchSim's, silently miss pairs in a flat cell."""


def message(header: object, arrays: Sequence[NDArray[np.float64]] = ()) -> bytes:
    text = json.dumps(header, allow_nan=False).encode()
    lengths = LENGTHS.pack(len(text), sum(array.size for array in arrays))
    return b"".join([lengths, text, *(array.tobytes() for array in arrays)])


def read_batch(reader: IO[bytes]) -> list[System] | None:
    """The next batch, unless the server has hung up."""
    if not (lengths := reader.read(LENGTHS.size)):
        return None
    size, count = LENGTHS.unpack(lengths)
    entries = json.loads(reader.read(size))
    rest = np.frombuffer(reader.read(count * NUMBER.itemsize), NUMBER)
    batch = []
    for entry in entries:
        n = entry["atoms"]
        numbers, positions, cell, rest = np.split(rest, [n, 4 * n, 4 * n + 9])
        atoms = Atoms(numbers=numbers, positions=positions.reshape(n, 3), cell=cell.reshape(3, 3), pbc=entry["pbc"])
        if entry["flat"]:
            atoms = with_vacuum(atoms, VACUUM)
        for name in ("charge", "spin"):
            if (value := entry[name]) is not None:
                atoms.info[name] = int(value) if value == int(value) else value
        batch.append(System(atoms, entry["head"], entry["outputs"]))
    return batch


def answer(batch: Sequence[System], results: Sequence[Results]) -> bytes:
    if len(results) != len(batch):
        raise ValueError(f"the model gave {len(results)} results for {len(batch)} structures")
    layouts = []
    arrays: list[NDArray[np.float64]] = []
    for system, result in zip(batch, results):
        given = {name: _array(name, result[name]) for name in system.outputs if result.get(name) is not None}
        layouts.append([(name, array.shape) for name, array in given.items()])
        arrays += given.values()
    return message({"results": layouts}, arrays)


def _array(name: str, value: Any) -> NDArray[np.float64]:
    array = np.asarray(value).astype(NUMBER, casting="same_kind")
    if name == "energy" and array.size == 1:
        return array.reshape(())
    if name == "stress" and array.shape == (3, 3):
        return np.asarray(full_3x3_to_voigt_6_stress(array), NUMBER)
    return array
