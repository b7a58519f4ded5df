"""CHGNet."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase import units
from chgnet.model import CHGNet
from chgnet.utils import determine_device
from pymatgen.core import Structure

from .. import identity
from ..boxes import as_crystal
from ..model import Description, Results, System
from ..options import OptionError


class Adapter:
    def __init__(self, *, model: str, device: str | None = None) -> None:
        self.network = _load(model).to(determine_device(use_device=device))
        converter = self.network.graph_converter
        converter.set_isolated_atom_response("ignore")
        self.cutoff = float(converter.atom_graph_cutoff)
        self.description = Description(
            architecture="CHGNet",
            precision="float32",
            outputs=["energy", "forces", "stress", "magmoms", *(["energies"] if self.network.mlp_first else [])],
            elements=list(range(1, self.network.atom_embedding.embedding.num_embeddings + 1)),
            cutoff=self.cutoff,
            conservative=True,
        )
        self.identity = [identity.of_weights(self.network), self.cutoff, converter.bond_graph_cutoff]

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        # CHGNet takes crystals only, and divides its stress by a volume that has the sign of the cell's handedness.
        boxes = [as_crystal(system.atoms, self.cutoff + 1) for system in batch]
        crystals = [Structure(box.cell.array, box.numbers, box.positions, coords_are_cartesian=True) for box in boxes]
        predictions = self.network.predict_graph(
            [self.network.graph_converter(crystal) for crystal in crystals],
            task="efsm",
            return_site_energies=self.network.mlp_first,
            batch_size=len(batch),
        )
        results = []
        for system, box, prediction in zip(batch, boxes, [predictions] if len(batch) == 1 else predictions):
            result = {
                "energy": float(prediction["e"]) * (len(box) if self.network.is_intensive else 1),
                "forces": prediction["f"],
                "energies": prediction.get("site_energies"),
                "magmoms": prediction.get("m"),
            }
            if "stress" in system.outputs:
                result["stress"] = prediction["s"] * (units.GPa * box.cell.volume / system.atoms.cell.volume)
            results.append(result)
        return results


def _load(model: str) -> Any:
    if Path(model).is_file():
        return CHGNet.from_file(model)
    try:
        return CHGNet.load(model_name=model, use_device="cpu", verbose=False)
    except ValueError as error:
        raise OptionError(f"the model {model!r} is neither a file nor a name that CHGNet knows, like 0.3.0") from error
