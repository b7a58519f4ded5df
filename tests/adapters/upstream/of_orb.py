import torch
from orb_models.forcefield import pretrained
from orb_models.forcefield.forcefield_adapter import ForcefieldAtomsAdapter
from orb_models.forcefield.inference.calculator import ORBCalculator

from . import perturb

SIZES = {"latent_dim": 32, "base_mlp_hidden_dim": 32, "head_mlp_hidden_dim": 16, "num_message_passing_steps": 2}


class Calculator(ORBCalculator):
    def calculate(self, atoms, *arguments):
        # Orb refuses a structure that leaves them out.
        atoms.info = {"charge": 0, "spin": 1} | atoms.info
        super().calculate(atoms, *arguments)


def small(variant):
    torch.manual_seed(0)
    if variant == "direct":
        network = pretrained.orb_v3_direct_architecture(**SIZES, has_charge_spin_cond=True, device="cpu")
    else:
        charged = variant == "electrostatic"
        network = pretrained.orb_v3_conservative_architecture(**SIZES, has_electrostatics=charged, device="cpu")
    perturb(network).prepare_for_inference()
    return network.eval().requires_grad_(False), ForcefieldAtomsAdapter(radius=6.0, max_num_neighbors=120)


def prepare(variant):
    if variant == "named":
        torch.save(perturb(pretrained.orb_v3_direct_architecture(device="cpu"), 0.01).state_dict(), "model.pt")
        made = pretrained.orb_v3_direct_20_omat("model.pt", device="cpu", compile=False)
    else:
        made = small(variant)
    return lambda _: Calculator(*made, device="cpu")
