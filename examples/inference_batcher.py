"""Run your own ASE simulations side by side, so that they share the server's batches."""

from ase import Atoms
from ase.build import molecule
from ase.optimize import BFGS

import mlipd


def bond_length(atoms: Atoms) -> float:
    # Each simulation has a calculator of its own.
    atoms.calc = mlipd.RemoteCalculator(batcher.batch_predict_unit)
    BFGS(atoms, logfile=None).run(fmax=0.01)
    return float(atoms.get_distance(0, 1))


formulas = ["H2", "N2", "CO", "HF", "HCl", "Cl2", "LiF", "NaCl"]
molecules = [molecule(formula) for formula in formulas]
# Given an address in place of a model, it uses that server and starts none.
with mlipd.InferenceBatcher("7net-0", max_workers=8) as batcher:
    for formula, length in zip(formulas, batcher.executor.map(bond_length, molecules), strict=True):
        print(f"{formula}: {length:.3f} Å")
