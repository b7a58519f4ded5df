"""Run in a package's environment: writes a model's files, and what the package itself gives for each structure."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import torch
from structures import STRUCTURES


def results(calculator, atoms, outputs):
    atoms = atoms.copy()
    atoms.calc = calculator
    getters = {
        "energy": atoms.get_potential_energy,
        "forces": atoms.get_forces,
        "stress": atoms.get_stress,
        "energies": atoms.get_potential_energies,
        "charges": atoms.get_charges,
        "dipole": atoms.get_dipole_moment,
        "magmoms": atoms.get_magnetic_moments,
    }
    wanted = [name for name in outputs if name != "stress" or atoms.pbc.any()]
    try:
        return {name: np.asarray(getters[name](), float).tolist() for name in wanted}
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def main(package, variant, heads, outputs):
    torch.manual_seed(0)
    # Each structure gets a new calculator, so that none can depend on an earlier one.
    make = importlib.import_module(f"upstream.of_{package}").prepare(variant)
    found = {
        head: {name: results(make(head), atoms, outputs.split()) for name, atoms in STRUCTURES.items()}
        for head in heads.split()
    }
    Path("reference.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
