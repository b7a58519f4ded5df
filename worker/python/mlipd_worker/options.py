"""Checking an adapter's options."""

from __future__ import annotations

import inspect
import re
from collections.abc import Sequence
from typing import Any

from ase.data import chemical_symbols

from .model import NEUTRAL_SINGLET

KINDS = {"str": (str, "a string"), "bool": (bool, "true or false"), "list": (list, "a list"), "dict": (dict, "a table")}


class OptionError(Exception):
    """The configuration is at fault, so the message is all that its author needs."""


def check(adapter: str, constructor: type, options: dict[str, Any]) -> None:
    """Compares them with the names and the annotations of a constructor's arguments."""
    known = inspect.signature(constructor).parameters
    for name, value in options.items():
        if name not in known:
            raise OptionError(f"the adapter {adapter} has no option `{name}` (it has {', '.join(known)})")
        kind, wording = KINDS[re.split(r"\W", known[name].annotation)[0]]
        if not isinstance(value, kind):
            raise OptionError(f"the option `{name}` must be {wording}, not {value!r}")
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in options:
            raise OptionError(f"the adapter {adapter} needs the option `{name}`")


def check_choices(option: str, given: list[str] | None, known: Sequence[str]) -> None:
    for item in given or []:
        if item not in known:
            raise OptionError(f"the option `{option}` has {item!r}, which is none of {', '.join(known)}")


def stated_elements(symbols: list[str] | None) -> list[int] | None:
    """The atomic numbers that the option `elements` stands for."""
    check_choices("elements", symbols, chemical_symbols[1:])
    return None if symbols is None else [chemical_symbols.index(symbol) for symbol in symbols]


def stated_conditions(names: list[str] | None) -> dict[str, tuple[int, int] | None]:
    """What the option `conditions` stands for."""
    check_choices("conditions", names, list(NEUTRAL_SINGLET))
    return dict.fromkeys(names or [])
