"""Making an object that the configuration names, and looking inside it."""

from __future__ import annotations

import pkgutil
import sys
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

from .options import OptionError

MAX_DEPTH = 6
MAX_ITEMS = 64
"""A longer collection holds data, not parts of a model."""


def resolve(path: str) -> Any:
    """What `package.module:name` or `package.module.name` stands for."""
    try:
        found = pkgutil.resolve_name(path)
    except (AttributeError, ValueError) as error:
        raise OptionError(f"cannot import {path!r}: {error}") from error
    if not callable(found):
        raise OptionError(f"{path!r} is not a class or a function; write it as package.module:name")
    return found


def networks(whole: object) -> list[Any]:
    """The PyTorch modules that an object holds."""
    return list(filter(_is_network, parts(whole)))


def _is_network(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


def parts(whole: object) -> Iterator[Any]:
    """An object and those that it holds, in a fixed order. It does not enter a PyTorch module."""
    seen, waiting = {id(whole)}, deque([(whole, 0)])
    while waiting:
        part, depth = waiting.popleft()
        yield part
        if depth < MAX_DEPTH and not _is_network(part):
            for held in _held(part):
                if id(held) not in seen and not isinstance(held, (str, int, float, type, types.ModuleType)):
                    seen.add(id(held))
                    waiting.append((held, depth + 1))


def _held(part: object) -> list[Any]:
    if isinstance(part, (dict, list, tuple)):
        return list(part.values() if isinstance(part, dict) else part) if len(part) <= MAX_ITEMS else []
    return list(getattr(part, "__dict__", {}).values())
