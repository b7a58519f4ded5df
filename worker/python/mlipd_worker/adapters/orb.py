"""The conservative and the direct models of orb-models."""

from __future__ import annotations

import importlib.util
from collections.abc import Hashable, Sequence
from typing import Any

from orb_models.forcefield.pretrained import ORB_PRETRAINED_MODELS

from .. import batches, identity, objects
from ..boxes import centred
from ..model import Description, Results, System
from ..options import OptionError

if importlib.util.find_spec("orb_models.forcefield.inference") is None:
    raise OptionError("this orb-models is too old: install 0.7, which needs Python 3.12")

from orb_models.forcefield.inference.calculator import ORBCalculator


class Adapter:
    def __init__(self, *, model: str, device: str | None = None, arguments: dict[str, Any] | None = None) -> None:
        arguments = {**(arguments or {}), **({"device": device} if device else {})}
        if ":" in model:
            network, self.converter = objects.resolve(model)(**arguments)
        elif model in ORB_PRETRAINED_MODELS:
            # Compiling takes minutes, which the first batches would have to wait.
            network, self.converter = ORB_PRETRAINED_MODELS[model](**{"compile": False, **arguments})
        else:
            names = ", ".join(ORB_PRETRAINED_MODELS)
            raise OptionError(f"the model {model!r} is neither package.module:function nor one of {names}")

        calculator = ORBCalculator(network, self.converter, device=arguments.get("device"))
        self.network, self.device = calculator.model, calculator.device
        self.keys = {name: name for name in ("energy", "forces", "stress") if name in calculator.implemented_properties}
        if calculator.conservative:
            self.keys["forces"] = self.network.grad_forces_name
            if self.network.has_stress:
                self.keys["stress"] = self.network.grad_stress_name
        self.description = Description(
            architecture="Orb",
            precision=str(next(self.network.model.parameters()).dtype).removeprefix("torch."),
            outputs=list(self.keys),
            # Its one-hot embedding has 118 places, and starts at 0.
            elements=list(range(1, 118)),
            cutoff=float(self.converter.radius),
            conditions={"charge": None, "spin": None} if calculator.expects_charge_and_spin else {},
            conservative=calculator.conservative,
        )
        self.identity = [identity.of_weights(self.network), self.converter.radius, self.converter.max_num_neighbors]

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        return batches.in_groups(batch, self._kind, self._evaluate)

    def _kind(self, system: System) -> Hashable:
        # A batch shares one Ewald mesh, so a crystal's result would depend on its company.
        has_mesh = getattr(self.network, "coulomb_module", None) is not None and system.atoms.pbc.any()
        return id(system) if has_mesh else None

    def _evaluate(self, batch: list[System]) -> list[Results]:
        graphs = []
        for system in batch:
            system.assume(self.description.conditions)
            # One by one, as its calculator does: among neighbours at one distance, the search decides which are kept.
            graphs.append(self.converter.from_ase_atoms(atoms=centred(system.atoms), device=self.device))
        predicted = self.network.predict(self.converter.batch(graphs).to(self.device))
        return batches.split(batch, {name: predicted[key] for name, key in self.keys.items()})
