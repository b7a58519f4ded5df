"""The peers of the terms as ASE calculators, each of which gives all properties in one call. `worker.py` runs them."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress


def simple_dftd3(functional: str, _: str, cutoff: float, coordination_cutoff: float) -> Any:
    from dftd3.ase import DFTD3

    return DFTD3(method=functional, damping="d3bj", realspace_cutoff={"disp2": cutoff, "cn": coordination_cutoff})


def torch_dftd(functional: str, _: str, cutoff: float, coordination_cutoff: float) -> Any:
    from torch_dftd.torch_dftd3_calculator import TorchDFTD3Calculator

    made = TorchDFTD3Calculator(xc=functional, damping="bj", cutoff=cutoff, cnthr=coordination_cutoff)
    calculate = made.calculate
    made.calculate = lambda atoms, _, changes: calculate(atoms, ["forces", "stress"], changes)
    return made


class TorchPme(Calculator):
    """Its P3M, which is faster than its PME at equal error, with vesin's list of each pair once."""

    implemented_properties = ["energy", "forces", "stress"]  # noqa: RUF012

    def __init__(self, _: str, dtype: str, cutoff: float, smearing: float, mesh_spacing: float) -> None:
        import torch
        import torchpme
        from vesin import NeighborList

        super().__init__()
        self.search, self.dtype = NeighborList(cutoff=cutoff, full_list=False), getattr(torch, dtype)
        potential = torchpme.CoulombPotential(smearing=smearing)
        self.pme = torchpme.P3MCalculator(potential, mesh_spacing, interpolation_nodes=5).to(self.dtype)

    def calculate(self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = None) -> None:
        import torch

        assert atoms is not None
        super().calculate(atoms)
        pairs, vectors = self.search.compute(atoms.positions, atoms.cell.array, True, quantities="PD", copy=False)
        given = atoms.positions, atoms.cell.array, vectors, atoms.get_initial_charges()[:, None]
        positions, cell, vectors, charges = (torch.tensor(each, dtype=self.dtype) for each in given)
        pairs = torch.from_numpy(pairs.view(np.int64))
        for each in (positions, cell, vectors):
            each.requires_grad_()
        potentials = self.pme(charges, cell, positions, pairs, vectors.norm(dim=1))
        energy = units.Hartree * units.Bohr * (charges * potentials).double().sum()
        by_position, by_cell, by_vector = torch.autograd.grad(energy, [positions, cell, vectors])
        virial = positions.T @ by_position + cell.T @ by_cell + vectors.T @ by_vector
        gradient = by_position.index_add(0, pairs[:, 1], by_vector).index_add(0, pairs[:, 0], by_vector, alpha=-1)
        stress = full_3x3_to_voigt_6_stress(virial.detach().numpy()) / atoms.get_volume()
        self.results = {"energy": energy.item(), "forces": -gradient.numpy(), "stress": stress}


CALCULATORS: dict[str, Any] = {"simple-dftd3": simple_dftd3, "torch-dftd": torch_dftd, "torch-pme": TorchPme}
