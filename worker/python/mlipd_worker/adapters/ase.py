"""Any ASE calculator, one structure at a time."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

from .. import identity, objects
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
    ) -> None:
        read, covered = stated_conditions(conditions), stated_elements(elements)
        self.factory, self.arguments = objects.resolve(calculator), arguments or {}
        # A calculator may adapt itself for good to a periodic structure, as AIMNet2 does its Coulomb sum. So molecules
        # have a calculator of their own. The kind that comes first takes the unused one.
        self.in_use: dict[bool, Any] = {}
        self.unused, self.contents = self._make()
        self.code = identity.of_code(self.factory, *map(type, _calculators(self.unused)))
        self.properties = {ALIASES.get(name, name): name for name in self.unused.implemented_properties}
        claimed = [name for name in BASIC + FURTHER if name in self.properties]
        check_choices("outputs", outputs, claimed)
        self.description = Description(
            architecture=type(self.unused).__name__,
            precision=_precision(self.unused),
            outputs=claimed if outputs is None else outputs,
            elements=covered,
            conditions=read,
        )
        if outputs is None and set(claimed) & set(FURTHER):
            self._drop_false_claims()

    def identity(self) -> object:
        return [self.code, self.contents]

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        return [self._evaluate(system) for system in batch]

    def _make(self) -> tuple[Any, object]:
        """A new calculator, and the hashes of its files and weights."""
        files = identity.of_options(self.arguments)
        calculator = self.factory(**copy.deepcopy(self.arguments))
        if not hasattr(calculator, "get_property"):
            raise OptionError(f"the option `calculator` gave a {type(calculator).__name__}, not an ASE calculator")
        return calculator, [files, list(map(identity.of_weights, objects.networks(calculator)))]

    def _make_again(self) -> Any:
        calculator, contents = self._make()
        if contents != self.contents:
            raise RuntimeError("the calculator was made a second time, and its weights or files were not the same")
        return calculator

    def _drop_false_claims(self) -> None:
        """Tries a dimer, because calculators list properties that they never give: EMT lists `magmoms`."""
        number = (self.description.elements or [1])[0]
        dimer = Atoms(numbers=[number] * 2, positions=[(4, 4, 4), (4, 4, 6)], cell=[10, 10, 10])
        # A calculator that refuses the dimer is taken at its word.
        with contextlib.suppress(Exception):
            given = self._evaluate(System(dimer, "", [name for name in self.description.outputs if name != "stress"]))
            self.description.outputs = [name for name in self.description.outputs if name in BASIC or name in given]
        self.in_use.clear()
        self.unused = self._make_again()

    def _evaluate(self, system: System) -> Results:
        periodic = bool(system.atoms.pbc.any())
        if periodic not in self.in_use:
            self.in_use[periodic], self.unused = self._make_again() if self.unused is None else self.unused, None
        calculator = self.in_use[periodic]
        # ASE's cache overlooks `info`, and each calculator inside a sum or a wrapper has a cache of its own.
        for each in _calculators(calculator):
            if hasattr(each, "reset"):
                each.reset()
            each.atoms, each.results = None, {}
        # Some calculators keep the last charge that they saw when a structure has none.
        system.assume(self.description.conditions)
        system.atoms.calc = calculator
        results = {}
        # Forces come first: a calculator that computes only what it is asked for then has the energy too.
        for name in sorted(system.outputs, key=lambda name: name != "forces"):
            try:
                # A copy, because a calculator may write its next results into the same array.
                results[name] = copy.deepcopy(calculator.get_property(self.properties[name], system.atoms))
            except PropertyNotImplementedError:
                # The server knows which of the others may be missing.
                if name in ("energy", "forces"):
                    raise
        return results


def _calculators(calculator: Any) -> list[Any]:
    return [part for part in objects.parts(calculator) if part is calculator or isinstance(part, BaseCalculator)]


def _precision(calculator: Any) -> str:
    """That of most of its weights. Reference energies are often float64 in a float32 model."""
    weights = [weight for network in objects.networks(calculator) for weight in network.parameters()]
    wide = sum(weight.numel() if weight.element_size() == 8 else -weight.numel() for weight in weights)
    return "float64" if wide >= 0 else "float32"
