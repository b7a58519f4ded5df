from importlib.resources import files

import torch
import yaml
from aimnet.calculators import AIMNet2ASE
from aimnet.config import build_module

from . import perturb


def prepare(_):
    """The published architecture, with its Coulomb sum outside the network as the published files have it."""
    config = yaml.safe_load((files("aimnet.models") / "aimnet2.yaml").read_text())
    del config["kwargs"]["outputs"]["lrcoulomb"]
    saved = {
        "model_yaml": yaml.safe_dump(config, sort_keys=False),
        "state_dict": perturb(build_module(config), 0.01).state_dict(),
        "cutoff": 5.0,
        "needs_coulomb": True,
        "coulomb_sr_rc": 4.6,
        "coulomb_sr_envelope": "exp",
        "implemented_species": [1, 6, 7, 8, 14],
    }
    torch.save(saved, "model.pt")
    return lambda _: AIMNet2ASE("model.pt")
