"""UMA, eSEN and the other models of fairchem-core 2. Its tasks are the heads."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from fairchem.core import FAIRChemCalculator, pretrained_mlip
from fairchem.core.datasets.atomic_data import atomicdata_list_to_batch
from fairchem.core.units.mlip_unit.api.inference import CHARGE_RANGE, SPIN_RANGE, InferenceSettings
from omegaconf import OmegaConf

from .. import batches, identity
from ..boxes import centred
from ..model import NEUTRAL_SINGLET, Description, Results, System
from ..options import OptionError

OUTPUTS = ["energy", "forces", "stress"]


class Adapter:
    def __init__(
        self, *, model: str, device: str | None = None, inference_settings: dict[str, Any] | None = None
    ) -> None:
        settings = InferenceSettings(**{"merge_mole": False, "compile": False, **(inference_settings or {})})
        if settings.merge_mole:
            raise OptionError("`merge_mole` ties a model to one composition, so it cannot be shared")
        if model in pretrained_mlip.available_models:
            file = Path(pretrained_mlip.pretrained_checkpoint_path_from_name(model))
            self.unit = pretrained_mlip.get_predict_unit(model, inference_settings=settings, device=device)
        elif Path(model).is_file():
            file = Path(model)
            self.unit = pretrained_mlip.load_predict_unit(model, inference_settings=settings, device=device)
        else:
            names = ", ".join(pretrained_mlip.available_models)
            raise OptionError(f"the model {model!r} is neither a file nor one of {names}")

        # Each task's own calculator converts the structures, so that they are what it would give the model.
        calculators = {task: FAIRChemCalculator(self.unit, task_name=task) for task in self.unit.dataset_to_tasks}
        given = {task: tuple(n for n in OUTPUTS if n in c.implemented_properties) for task, c in calculators.items()}
        self.outputs = {task: names for task, names in given.items() if "energy" in names and "forces" in names}
        self.converters = {task: calculators[task].a2g for task in self.outputs}
        backbone = self.unit.model.module.backbone
        count = getattr(backbone, "max_num_elements", None)
        self.description = Description(
            architecture=type(backbone).__name__,
            precision=str(settings.base_precision_dtype).removeprefix("torch."),
            outputs=[name for name in OUTPUTS if any(name in names for names in self.outputs.values())],
            elements=count and list(range(1, count)),
            cutoff=getattr(backbone, "cutoff", None),
            heads=sorted(self.outputs),
            conditions={"charge": tuple(CHARGE_RANGE), "spin": tuple(SPIN_RANGE)},
            conservative=not backbone.regress_config.direct_forces,
        )
        # The file, because its normalisers and reference energies are not among the network's weights.
        self.identity = [identity.of_file(file), OmegaConf.to_yaml(self.unit.atom_refs)]

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        return batches.in_groups(batch, self._kind, self._evaluate)

    def _kind(self, system: System) -> Hashable:
        # fairchem looks a lone atom up in a table, and only in a batch of its own.
        if len(system.atoms) == 1 and not system.atoms.pbc.any():
            return id(system)
        # Its older neighbour search has one periodicity for a batch. A task that lacks an output gets no rows of it.
        return tuple(system.atoms.pbc), self.outputs[system.head]

    def _evaluate(self, batch: list[System]) -> list[Results]:
        predicted = self.unit.predict(atomicdata_list_to_batch([self._convert(system) for system in batch]))
        return batches.split(batch, {name: predicted[name] for name in self.outputs[batch[0].head]})

    def _convert(self, system: System) -> Any:
        # fairchem assumes the same, but logs a warning each time. Its other tasks take a missing spin as 0.
        if system.head == "omol":
            system.assume(NEUTRAL_SINGLET)
        atoms = centred(system.atoms)
        self.unit.validate_atoms_data(atoms, system.head)
        return self.converters[system.head](atoms)
