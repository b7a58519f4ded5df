"""A user's script: it serves the default model, relaxes crystals from ASE, and evaluates them with the command.

It needs nothing but the installed package, and fails unless the results are right. It passes `mypy --strict`.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.optimize import BFGS

import mlipd


def relax(address: str, element: str) -> Atoms:
    perfect: Atoms = bulk(element, cubic=True)
    atoms: Atoms = perfect.copy()
    atoms.rattle(0.05, seed=1)
    perfect.calc = atoms.calc = mlipd.RemoteCalculator(address)
    energy = perfect.get_potential_energy()
    assert atoms.get_potential_energy() > energy + 0.01
    assert BFGS(atoms, logfile=None).run(fmax=0.005, steps=100)
    assert abs(atoms.get_potential_energy() - energy) < 1e-3
    return atoms


with mlipd.local_server() as server, ThreadPoolExecutor() as pool, tempfile.TemporaryDirectory() as folder:
    relaxed = list(pool.map(partial(relax, server.address), ["Al", "Cu", "Si", "Ge"]))
    predictions: list[mlipd.Prediction] = mlipd.Client(server.address).evaluate(relaxed)
    ase.io.write(file := Path(folder) / "relaxed.extxyz", relaxed)
    for options in [[], ["--server", server.address]]:
        printed = subprocess.check_output([Path(sys.executable).with_name("mlipd"), "eval", file, "--json", *options])
        energies = [json.loads(line)["energy"] for line in printed.splitlines()]
        np.testing.assert_allclose(energies, [each.energy for each in predictions], rtol=0, atol=1e-4)
print(f"relaxed {len(relaxed)} crystals")
