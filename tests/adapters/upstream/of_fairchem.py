import hydra
import torch
from fairchem.core import FAIRChemCalculator, pretrained_mlip
from fairchem.core.units.mlip_unit.api.inference import MLIPInferenceCheckpoint
from omegaconf import OmegaConf

from . import perturb

UMA = "fairchem.core.models.uma"
UNIT = "fairchem.core.units.mlip_unit.mlip_unit"
TASKS = ["oc20", "omat", "omol"]
BACKBONE = {
    "sphere_channels": 16,
    "hidden_channels": 16,
    "edge_channels": 16,
    "num_distance_basis": 16,
    "num_layers": 2,
    "cutoff": 6.0,
    "otf_graph": True,
    "always_use_pbc": False,
    "chg_spin_emb_type": "rand_emb",
}


def task(name, dataset, output, scale):
    return {
        "_target_": f"{UNIT}.Task",
        "name": name,
        "level": "atom" if output == "forces" else "system",
        "property": output,
        "out_spec": {"dim": {"energy": [1], "forces": [3], "stress": [1, 9]}[output], "dtype": "float32"},
        "normalizer": {"_target_": "fairchem.core.modules.normalization.normalizer.Normalizer", "rmsd": scale},
        "datasets": [dataset],
    }


def uma():
    """A mixture of experts with several tasks, and forces that are a gradient."""
    backbone = {
        "model": f"{UMA}.escn_moe.eSCNMDMoeBackbone",
        "num_experts": 4,
        "use_composition_embedding": True,
        "dataset_list": TASKS,
        "direct_forces": False,
        "regress_stress": True,
    }
    head = {
        "module": f"{UMA}.escn_moe.DatasetSpecificSingleHeadWrapper",
        "head_cls": f"{UMA}.escn_md.MLP_EFS_Head",
        "head_kwargs": {"wrap_property": False},
        "dataset_names": TASKS,
    }
    outputs = ["energy", "forces", "stress"]
    tasks = [task(f"{name}_{output}", name, output, 3.0 + i) for i, name in enumerate(TASKS) for output in outputs]
    return {"backbone": BACKBONE | backbone, "heads": {"all": head}, "pass_through_head_outputs": True}, tasks


def esen():
    """One task, direct forces, and no stress."""
    backbone = {"model": f"{UMA}.escn_md.eSCNMDBackbone", "use_dataset_embedding": False, "direct_forces": True}
    heads = {
        "energy": {"module": f"{UMA}.escn_md.MLP_Energy_Head"},
        "forces": {"module": f"{UMA}.escn_md.Linear_Force_Head"},
    }
    return {"backbone": BACKBONE | backbone, "heads": heads}, [task(name, "omol", name, 2.0) for name in heads]


def prepare(variant):
    model, tasks = {"uma": uma, "esen": esen}[variant]()
    config = {"_target_": "fairchem.core.models.base.HydraModel", "supports_single_atoms": variant == "uma", **model}
    config = OmegaConf.create(config)
    network = perturb(hydra.utils.instantiate(config))
    averaged = torch.optim.swa_utils.AveragedModel(network).state_dict()
    torch.save(MLIPInferenceCheckpoint(config, network.state_dict(), averaged, OmegaConf.create(tasks)), "model.pt")
    return lambda head: FAIRChemCalculator(pretrained_mlip.load_predict_unit("model.pt", device="cpu"), task_name=head)
