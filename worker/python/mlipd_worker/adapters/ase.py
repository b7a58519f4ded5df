"""Any ASE calculator, one structure at a time."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError
from ase.data import atomic_numbers

from .. import identity, objects
from ..model import Description, OptionError, Results, System

OUTPUTS = ["energy", "forces", "stress", "energies", "charges", "dipole", "magmoms"]
NEUTRAL_SINGLET = {"charge": 0, "spin": 1}


class Adapter:
    def __init__(
        self,
        *,
        calculator: str,
        arguments: dict[str, Any] | None = None,
        conditions: list[str] | None = None,
        elements: list[str] | None = None,
        outputs: list[str] | None = None,
    ) -> None:
        _check("conditions", conditions, list(NEUTRAL_SINGLET))
        _check("elements", elements, list(atomic_numbers)[1:])
        self.factory = objects.resolve(calculator)
        self.calculator = self.factory(**(arguments or {}))
        if not hasattr(self.calculator, "get_property"):
            raise OptionError(f"{calculator!r} gave a {type(self.calculator).__name__}, not an ASE calculator")
        implemented = [name for name in OUTPUTS if name in self.calculator.implemented_properties]
        _check("outputs", outputs, implemented)
        self.networks = list(filter(objects.is_network, objects.parts(self.calculator)))
        types = {str(weight.dtype) for network in self.networks for weight in network.parameters()}
        self.description = Description(
            architecture=type(self.calculator).__name__,
            precision="float32" if types and "torch.float64" not in types else "float64",
            outputs=implemented if outputs is None else outputs,
            elements=None if elements is None else [atomic_numbers[symbol] for symbol in elements],
            conditions=dict.fromkeys(conditions or []),
        )

    def identity(self) -> object:
        code = identity.of_code(self.factory, *map(type, self._calculators()))
        return [code, [identity.of_weights(network) for network in self.networks]]

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        return [self._evaluate(system) for system in batch]

    def _evaluate(self, system: System) -> Results:
        # ASE's cache overlooks `info`, and each calculator inside a sum or a wrapper has a cache of its own.
        for calculator in self._calculators():
            calculator.atoms, calculator.results = None, {}
        # Some calculators keep the last charge that they saw when a structure has none.
        for name in self.description.conditions:
            system.atoms.info.setdefault(name, NEUTRAL_SINGLET[name])
        system.atoms.calc = self.calculator
        results = {}
        # Forces come first: a calculator that computes only what it is asked for then has the energy too.
        for name in sorted(system.outputs, key=lambda name: name != "forces"):
            # The server knows which outputs may be missing.
            with contextlib.suppress(*([] if name in ("energy", "forces") else [PropertyNotImplementedError])):
                results[name] = copy.copy(self.calculator.get_property(name, system.atoms))
        return results

    def _calculators(self) -> list[Any]:
        parts = objects.parts(self.calculator)
        return [part for part in parts if part is self.calculator or isinstance(part, BaseCalculator)]


def _check(option: str, given: list[str] | None, known: list[str]) -> None:
    for item in given or []:
        if item not in known:
            raise OptionError(f"the option `{option}` has {item!r}, which is none of {', '.join(known)}")
