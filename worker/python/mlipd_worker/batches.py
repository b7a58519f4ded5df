"""Cutting a batch into those that a package takes, and a package's tensors into each structure's results."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .model import Results, System


def in_groups(
    batch: Sequence[System], kind: Callable[[System], Hashable], evaluate: Callable[[list[System]], list[Results]]
) -> list[Results]:
    """Evaluates the systems of each kind together."""
    groups: dict[Hashable, list[int]] = {}
    for index, system in enumerate(batch):
        groups.setdefault(kind(system), []).append(index)
    results: dict[int, Results] = {}
    for indices in groups.values():
        results.update(zip(indices, evaluate([batch[index] for index in indices])))
    return [results[index] for index in range(len(batch))]


def split(batch: Sequence[System], tensors: dict[str, Any]) -> list[Results]:
    """Forces have a row for each atom of the batch, and the other tensors one for each structure."""
    results: list[Results] = [{} for _ in batch]
    for name, tensor in tensors.items():
        array = tensor.detach().cpu().numpy()
        if name == "stress":
            array = array.reshape((len(batch), 6) if array.size == 6 * len(batch) else (len(batch), 3, 3))
        counts = [len(system.atoms) if name == "forces" else 1 for system in batch]
        if len(array := np.atleast_1d(array)) != sum(counts):
            raise ValueError(f"the model gave {len(array)} rows of `{name}`, not {sum(counts)}")
        for result, rows in zip(results, np.split(array, np.cumsum(counts)[:-1])):
            result[name] = rows if name == "forces" else rows[0]
    return results
