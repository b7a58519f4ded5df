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

NON_LINEAR: dict[str, Any] = {
    "r_max": 6.0,
    "interaction_cls_first": mace.modules.RealAgnosticResidualNonLinearInteractionBlock,
    "interaction_cls": mace.modules.RealAgnosticResidualNonLinearInteractionBlock,
    "use_agnostic_product": True,
    "use_reduced_cg": False,
    "apply_cutoff": False,
    # These blocks do not read it.
    "avg_num_neighbors": 30.0,
}
CATEGORICAL = {"type": "categorical", "per": "graph", "in_dim": 1, "emb_dim": 1024}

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
    # The settings of the next two are those that users have read off the published files and posted on GitHub, in
    # mace-jax's tests among other places. They give the numbers of parameters posted there: 6,439,878 and 52,365,482.
    "mh-1-shape": {
        **NON_LINEAR,
        "atomic_numbers": [*range(1, 84), *range(89, 95)],
        "heads": ["matpes_r2scan", "mp_pbe_refit_add", "spice_wB97M", "oc20_usemppbe", "omol", "omat_pbe"],
        "hidden_irreps": o3.Irreps("512x0e+512x1o"),
        "edge_irreps": o3.Irreps("128x0e+128x1o"),
        "use_edge_irreps_first": True,
        "num_bessel": 10,
        "distance_transform": "Agnesi",
        "pair_repulsion": True,
    },
    "omol-0-shape": {
        **NON_LINEAR,
        "atomic_numbers": [*range(1, 84)],
        "heads": ["omol"],
        "hidden_irreps": o3.Irreps("1024x0e+1024x1o+1024x2e"),
        "edge_irreps": o3.Irreps("128x0e+128x1o+128x2e"),
        "num_interactions": 3,
        "correlation": 2,
        "num_bessel": 8,
        "radial_MLP": [128, 128, 128],
        "embedding_specs": {
            "total_spin": {**CATEGORICAL, "num_classes": 101},
            "total_charge": {**CATEGORICAL, "num_classes": 201, "offset": 100},
        },
        "use_embedding_readout": True,
        "use_last_readout_only": True,
        "readout_cls": mace.modules.NonLinearBiasReadoutBlock,
    },
}


def main(name: str, path: str) -> None:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(1)
    shape = {"num_interactions": 2, "correlation": 3, "radial_MLP": [64, 64, 64], **SHAPES[name]}
    elements, heads = len(shape["atomic_numbers"]), len(shape.get("heads", [None]))
    model = mace.modules.ScaleShiftMACE(
        **shape,
        num_elements=elements,
        max_ell=3,
        num_polynomial_cutoff=5,
        MLP_irreps=o3.Irreps("16x0e"),
        gate=torch.nn.functional.silu,
        atomic_energies=np.tile(np.linspace(-1, -10, elements), (heads, 1)).squeeze(),
        atomic_inter_scale=np.full(heads, 0.9).squeeze().tolist(),
        atomic_inter_shift=np.full(heads, 0.1).squeeze().tolist(),
    )
    torch.save(model, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
