"""Any TorchSim model."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch_sim.io import atoms_to_state

from .. import batches, identity, objects
from ..model import Description, Results, System
from ..options import OptionError, stated_conditions, stated_elements

DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Adapter:
    def __init__(
        self,
        *,
        model: str,
        arguments: dict[str, Any] | None = None,
        conditions: list[str] | None = None,
        elements: list[str] | None = None,
    ) -> None:
        read, covered = stated_conditions(conditions), stated_elements(elements)
        self.factory, arguments = objects.resolve(model), dict(arguments or {})
        if "device" in arguments:
            arguments["device"] = torch.device(arguments["device"])
        if "dtype" in arguments:
            if str(arguments["dtype"]) not in DTYPES:
                raise OptionError(f"the argument `dtype` must be float32 or float64, not {arguments['dtype']!r}")
            arguments["dtype"] = DTYPES[arguments["dtype"]]
        if "compute_stress" in inspect.signature(self.factory).parameters:
            arguments.setdefault("compute_stress", True)
        self.model = self.factory(**arguments)
        if not hasattr(self.model, "compute_forces"):
            raise OptionError(f"the option `model` gave a {type(self.model).__name__}, not a TorchSim model")
        gives = {"energy": True, "forces": self.model.compute_forces, "stress": self.model.compute_stress}
        self.description = Description(
            architecture=type(self.model).__name__,
            precision=str(self.model.dtype).removeprefix("torch."),
            outputs=[name for name, given in gives.items() if given],
            elements=covered,
            conditions=read,
        )

    def identity(self) -> object:
        # A model may keep its network inside an object that is no module, where `state_dict` does not look.
        networks = [self.model, *objects.networks(dict(vars(self.model), _modules=None))]
        return [identity.of_code(self.factory, type(self.model)), list(map(identity.of_weights, networks))]

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        # A state has one periodicity for all its systems.
        return batches.in_groups(batch, lambda system: tuple(system.atoms.pbc), self._evaluate)

    def _evaluate(self, batch: list[System]) -> list[Results]:
        for system in batch:
            system.assume(self.description.conditions)
        # This is what transposes the cells.
        state = atoms_to_state(
            [system.atoms for system in batch],
            device=self.model.device,
            dtype=self.model.dtype,
            system_extras_map={name: name for name in self.description.conditions},
        )
        predicted = self.model(state)
        return batches.split(batch, {name: predicted[name] for name in self.description.outputs})
