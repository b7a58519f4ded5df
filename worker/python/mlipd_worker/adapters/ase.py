"""Any ASE calculator, one structure at a time."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

from .. import identity, objects
from ..copies import Copies
from ..model import Description, Results, System
from ..options import OptionError, check_choices, stated_conditions, stated_elements

BASIC = ["energy", "forces", "stress"]
FURTHER = ["energies", "charges", "dipole", "magmoms"]
ALIASES = {"dipole_moment": "dipole"}
"""AIMNet2's name."""


class Adapter:
    def __init__(
        self,
        *,
        calculator: str,
        arguments: dict[str, Any] | None = None,
        conditions: list[str] | None = None,
        elements: list[str] | None = None,
        outputs: list[str] | None = None,
        reuse: bool = False,
    ) -> None:
        read, covered = stated_conditions(conditions), stated_elements(elements)
        factory = objects.resolve(calculator)
        made = factory(**(arguments or {}))
        if not hasattr(made, "get_property"):
            raise OptionError(f"the option `calculator` gave a {type(made).__name__}, not an ASE calculator")
        networks = objects.networks(made)
        self.identity = [identity.of_code(factory, *map(type, _calculators(made))), *map(identity.of_weights, networks)]
        self.copies = Copies(made, reuse)
        self.properties = {ALIASES.get(name, name): name for name in made.implemented_properties}
        claimed = [name for name in BASIC + FURTHER if name in self.properties]
        check_choices("outputs", outputs, claimed)
        self.description = Description(
            architecture=type(made).__name__,
            precision=_precision(networks),
            outputs=claimed if outputs is None else outputs,
            elements=covered,
            conditions=read,
        )
        if outputs is None and set(claimed) & set(FURTHER):
            self._drop_false_claims()

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        return [self.copies.lend(partial(self._evaluate, system)) for system in batch]

    def _drop_false_claims(self) -> None:
        """Tries a dimer, because calculators list properties that they never give: EMT lists `magmoms`."""
        number, claimed = (self.description.elements or [1])[0], self.description.outputs
        dimer = Atoms(numbers=[number] * 2, positions=[(4, 4, 4), (4, 4, 6)], cell=[10, 10, 10])
        # A calculator that refuses the dimer is taken at its word.
        with contextlib.suppress(Exception):
            (given,) = self.evaluate([System(dimer, "", [name for name in claimed if name != "stress"])])
            self.description.outputs = [name for name in claimed if name in BASIC or name in given]

    def _evaluate(self, system: System, calculator: Any) -> Results:
        # ASE's cache overlooks `info`, and each calculator inside a sum or a wrapper has a cache of its own.
        for each in _calculators(calculator):
            each.atoms, each.results = None, {}
        # Some calculators keep the last charge that they saw when a structure has none.
        system.assume(self.description.conditions)
        atoms, results = system.atoms.copy(), {}
        atoms.calc = calculator
        # Forces come first: a calculator that computes only what it is asked for then has the energy too.
        for name in sorted(system.outputs, key=lambda name: name != "forces"):
            try:
                # A copy, because a calculator may write its next results into the same array.
                results[name] = copy.deepcopy(calculator.get_property(self.properties[name], atoms))
            except PropertyNotImplementedError:
                # The server knows which of the others may be missing.
                if name in ("energy", "forces"):
                    raise
        return results


def _calculators(calculator: Any) -> list[Any]:
    return [part for part in objects.parts(calculator) if part is calculator or isinstance(part, BaseCalculator)]


def _precision(networks: list[Any]) -> str:
    """That of most of the weights. Reference energies are often float64 in a float32 model."""
    weights = [weight for network in networks for weight in network.parameters()]
    wide = sum(weight.numel() if weight.element_size() == 8 else -weight.numel() for weight in weights)
    return "float64" if wide >= 0 else "float32"
