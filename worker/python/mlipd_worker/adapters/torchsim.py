"""Any TorchSim model."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch_sim.io import atoms_to_state

from .. import batches, identity, objects
from ..copies import Copies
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
        reuse: bool = False,
    ) -> None:
        read, covered = stated_conditions(conditions), stated_elements(elements)
        factory, arguments = objects.resolve(model), dict(arguments or {})
        if "device" in arguments:
            arguments["device"] = torch.device(arguments["device"])
        if "dtype" in arguments:
            if str(arguments["dtype"]) not in DTYPES:
                raise OptionError(f"the argument `dtype` must be float32 or float64, not {arguments['dtype']!r}")
            arguments["dtype"] = DTYPES[arguments["dtype"]]
        if "compute_stress" in inspect.signature(factory).parameters:
            arguments.setdefault("compute_stress", True)
        made = factory(**arguments)
        if not hasattr(made, "compute_forces"):
            raise OptionError(f"the option `model` gave a {type(made).__name__}, not a TorchSim model")
        gives = {"energy": True, "forces": made.compute_forces, "stress": made.compute_stress}
        self.description = Description(
            architecture=type(made).__name__,
            precision=str(made.dtype).removeprefix("torch."),
            outputs=[name for name, given in gives.items() if given],
            elements=covered,
            conditions=read,
        )
        # A model may keep its network inside an object that is no module, where `state_dict` does not look.
        networks = [made, *objects.networks(dict(vars(made), _modules=None))]
        self.identity = [identity.of_code(factory, type(made)), *map(identity.of_weights, networks)]
        self.copies = Copies(made, reuse)

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        # A state has one periodicity for all its systems.
        return batches.in_groups(
            batch,
            lambda system: tuple(system.atoms.pbc),
            lambda group: self.copies.lend(partial(self._evaluate, group)),
        )

    def _evaluate(self, batch: list[System], model: Any) -> list[Results]:
        for system in batch:
            system.assume(self.description.conditions)
        # This is what transposes the cells.
        state = atoms_to_state(
            [system.atoms for system in batch],
            device=model.device,
            dtype=model.dtype,
            system_extras_map={name: name for name in self.description.conditions},
        )
        wanted = {name for system in batch for name in system.outputs}
        # A model that can switch its stress off may refuse a molecule while it is on.
        with contextlib.suppress(AttributeError, NotImplementedError):
            model.compute_stress = "stress" in wanted
        predicted = model(state)
        return batches.split(batch, {name: predicted[name] for name in wanted})
