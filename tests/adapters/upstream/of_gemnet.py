import torch
from fairchem.core import OCPCalculator
from fairchem.core.models.gemnet.gemnet import GemNetT
from fairchem.core.modules.scaling import ScaleFactor

from . import perturb

SIZES = {
    **{f"emb_size_{part}": 16 for part in ["atom", "edge", "trip", "rbf", "cbf", "bil_trip"]},
    **{f"num_{part}": 1 for part in ["before_skip", "after_skip", "concat", "atom"]},
    "num_spherical": 4,
    "num_radial": 16,
    "num_blocks": 2,
    "direct_forces": True,
    "otf_graph": True,
    # A cap would choose between an atom's opposite images by the order of the cell's vectors.
    "max_neighbors": 500,
}
CONFIG = {
    "model": {"name": "gemnet_t", **SIZES},
    "dataset": {"src": "none"},
    "outputs": {"energy": {"level": "system"}, "forces": {"level": "atom"}},
    "loss_functions": [{"energy": {"fn": "mae", "coefficient": 1}}],
    "evaluation_metrics": {},
    "optim": {},
}


def prepare(_):
    """GemNet-dT."""
    network = GemNetT(**SIZES)
    for part in network.modules():
        if isinstance(part, ScaleFactor):
            part.set_(0.5)
    saved = {"config": CONFIG, "state_dict": perturb(network, 0.01).state_dict(), "normalizers": {}}
    torch.save(saved, "model.pt")
    return lambda _: OCPCalculator(checkpoint_path="model.pt", seed=0)
