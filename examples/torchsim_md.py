"""Four crystals at 300 K side by side in TorchSim, with forces from 7net-0. It needs `torch-sim-atomistic`."""

import torch_sim as ts
from ase.build import bulk

import mlipd
from mlipd.torchsim import RemoteModel

crystals = [bulk(element, cubic=True) for element in ["Al", "Cu", "Si", "Ge"]]

with mlipd.local_server("7net-0") as server:
    state = ts.integrate(
        system=crystals,
        model=RemoteModel(server.address),
        integrator=ts.Integrator.nvt_langevin,
        n_steps=100,
        temperature=300,
        timestep=0.002,
    )

for atoms, energy in zip(state.to_atoms(), state.energy, strict=True):
    print(f"{atoms.get_chemical_formula()}: {energy / len(atoms):.3f} eV an atom")
