from importlib.resources import files

import torch
import yaml
from aimnet.calculators import AIMNet2ASE, AIMNet2Calculator
from aimnet.config import build_module

from . import perturb


def for_torchsim(path, compute_stress):
    from aimnet.calculators.aimnet2torchsim import AIMNet2TorchSim

    return AIMNet2TorchSim(AIMNet2Calculator(path), compute_stress=compute_stress)


def prepare(_):
    """The published architecture, with its Coulomb sum outside the network as the published files have it."""
    config = yaml.safe_load((files("aimnet.models") / "aimnet2.yaml").read_text())
    del config["kwargs"]["outputs"]["lrcoulomb"]
    network = perturb(build_module(config), 0.01)
    # Element 0 pads a batch, and must have no energy.
    network.outputs.atomic_shift.shifts.weight.data[0] = 0
    saved = {
        "model_yaml": yaml.safe_dump(config, sort_keys=False),
        "state_dict": network.state_dict(),
        "cutoff": 5.0,
        "needs_coulomb": True,
        "coulomb_sr_rc": 4.6,
        "coulomb_sr_envelope": "exp",
        "implemented_species": [1, 6, 7, 8, 14],
    }
    torch.save(saved, "model.pt")
    return lambda _: AIMNet2ASE("model.pt")
