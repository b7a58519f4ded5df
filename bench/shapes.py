"""Write a MACE checkpoint with the shape of a published model and random weights: `shapes.py NAME PATH`.

It costs what the real one costs, and its predictions mean nothing. This runs in mace-torch's environment.
"""

# mace has to be imported before e3nn, which otherwise cannot load its constants.
import mace.modules  # isort: skip

import sys
from typing import Any

import numpy as np
import torch
from e3nn import o3

SHAPES: dict[str, dict[str, Any]] = {
    "mpa-0-shape": {
        "atomic_numbers": [*range(1, 84), *range(89, 95)],
        "r_max": 6.0,
        "hidden_irreps": o3.Irreps("128x0e+128x1o"),
        "interaction_cls_first": mace.modules.RealAgnosticDensityInteractionBlock,
        "interaction_cls": mace.modules.RealAgnosticDensityResidualInteractionBlock,
        "avg_num_neighbors": 60.0,
        "num_bessel": 10,
        "distance_transform": "Agnesi",
        "pair_repulsion": True,
    },
    "off23-small-shape": {
        "atomic_numbers": [1, 6, 7, 8, 9, 15, 16, 17, 35, 53],
        "r_max": 4.5,
        "hidden_irreps": o3.Irreps("96x0e"),
        "interaction_cls_first": mace.modules.RealAgnosticInteractionBlock,
        "interaction_cls": mace.modules.RealAgnosticResidualInteractionBlock,
        "avg_num_neighbors": 18.0,
        "num_bessel": 8,
    },
}


def main(name: str, path: str) -> None:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(1)
    elements = len(SHAPES[name]["atomic_numbers"])
    model = mace.modules.ScaleShiftMACE(
        **SHAPES[name],
        num_elements=elements,
        num_interactions=2,
        max_ell=3,
        correlation=3,
        num_polynomial_cutoff=5,
        radial_MLP=[64, 64, 64],
        MLP_irreps=o3.Irreps("16x0e"),
        gate=torch.nn.functional.silu,
        atomic_energies=np.linspace(-1, -10, elements),
        atomic_inter_scale=0.9,
        atomic_inter_shift=0.1,
    )
    torch.save(model, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
