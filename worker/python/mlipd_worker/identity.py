"""The hash by which clients know a potential. It is the same wherever the same model is installed."""

from __future__ import annotations

import hashlib
import importlib.metadata
import json
import os
import sys
from pathlib import Path
from typing import Any


def digest(value: object) -> str:
    """The SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def of_options(value: object) -> object:
    """Options without those that only say how to run, and with the contents of each file in place of its path."""
    if isinstance(value, dict):
        return {name: of_options(item) for name, item in value.items() if name not in ("device", "reuse")}
    if isinstance(value, list):
        return [of_options(item) for item in value]
    # Unlike pathlib's, this test takes any text, however long.
    if isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113
        return of_file(Path(value))
    return value


def of_file(path: Path) -> str:
    hashed = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            hashed.update(block)
    return hashed.hexdigest()


def of_weights(network: Any) -> str:
    """The parameters and the saved buffers of a PyTorch module."""
    import torch

    hashed = hashlib.sha256()
    for name, tensor in sorted(network.state_dict().items()):
        if isinstance(tensor, torch.Tensor) and not torch.nn.parameter.is_lazy(tensor):
            hashed.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
            hashed.update(tensor.detach().cpu().to_dense().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return hashed.hexdigest()


def of_code(*made: object) -> list[object]:
    """For each class or function, the version of its package and the contents of its own file."""
    found: list[object] = []
    for each in made:
        module = getattr(each, "__module__", None) or ""
        file = getattr(sys.modules.get(module), "__file__", None)
        source = of_file(Path(file)) if file and file.endswith(".py") and Path(file).is_file() else None
        found.append([_version(module.partition(".")[0]), source])
    return found


def _version(package: str) -> str | None:
    if isinstance(version := getattr(sys.modules.get(package), "__version__", None), str):
        return version
    try:
        return importlib.metadata.version(package) if package else None
    except importlib.metadata.PackageNotFoundError:
        return None
