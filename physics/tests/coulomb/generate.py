"""Writes torch-pme.jsonl: converged PME from torch-pme 0.5.0, for a neutral and a charged triclinic cell."""

import json
from pathlib import Path

import numpy as np
import torch
import torchpme
from ase import units
from vesin import NeighborList

CUTOFF = 11.0
CELL = np.array([[5.1, 0.2, -0.3], [1.4, 5.7, 0.1], [-0.9, 1.1, 6.2]])


def record(positions, charges):
    search = NeighborList(cutoff=CUTOFF, full_list=False)
    pairs, shifts = search.compute(points=positions, box=CELL, periodic=True, quantities="PS")
    pairs, shifts = torch.tensor(pairs.astype(np.int64)), torch.tensor(shifts.astype(float))
    x, q, strain = (torch.tensor(array, requires_grad=True) for array in (positions, charges, np.zeros((3, 3))))
    moved, cell = x + x @ strain, torch.tensor(CELL) + torch.tensor(CELL) @ strain
    distances = (moved[pairs[:, 1]] - moved[pairs[:, 0]] + shifts @ cell).norm(dim=1)
    pme = torchpme.PMECalculator(torchpme.CoulombPotential(smearing=1.6), mesh_spacing=0.2, interpolation_nodes=7)
    energy = units.Hartree * units.Bohr * q @ pme(q[:, None], cell, moved, pairs, distances)[:, 0]
    energy.backward()
    return {
        "cell": CELL.tolist(),
        "positions": positions.tolist(),
        "charges": charges.tolist(),
        "energy": energy.item(),
        "forces": (-x.grad).tolist(),
        "stress": (strain.grad[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] / np.linalg.det(CELL)).tolist(),
        "charge_gradients": q.grad.tolist(),
    }


def main():
    torch.set_default_dtype(torch.float64)
    random = np.random.default_rng(0)
    with Path(__file__).with_name("torch-pme.jsonl").open("w") as file:
        for net in (0.0, 1.5):
            positions, charges = (random.random((10, 3)) @ CELL).round(3), random.uniform(-1, 1, 10).round(2)
            charges[0] += net - charges.sum()
            print(json.dumps(record(positions, charges)), file=file)


if __name__ == "__main__":
    main()
