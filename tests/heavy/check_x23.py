"""The example campaign on the X23 crystals, against ASE's own optimiser. `make test-heavy` runs it."""

import subprocess
import sys
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from known_models import SHARED, needs_shared

import mlipd

EXAMPLE = Path(__file__).parents[2] / "examples/crystal_campaign.py"
X23 = SHARED / "data/structures/x23"
FMAX = 0.005

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore:logm result may be inaccurate")]


@pytest.fixture(scope="module")
def crystals(tmp_path_factory):
    output, start = tmp_path_factory.mktemp("x23") / "x23.extxyz", time.monotonic()
    options = ["--pattern=*/POSCAR_solid", "--model=7net-0", f"--output={output}"]
    subprocess.run([sys.executable, EXAMPLE, X23, *options], check=True)
    results = ase.io.read(output, ":")
    steps = [atoms.info["mlipd_step"] for atoms in results]
    print(f"{sum(steps)} steps, from {min(steps)} to {max(steps)} a crystal, in {time.monotonic() - start:.0f} s")
    return results


@pytest.fixture(scope="module")
def address():
    with mlipd.local_server("7net-0") as server:
        yield server.address


def calculator(address):
    return mlipd.RemoteCalculator(address, terms=[mlipd.D3("pbe")])


def test_all_converge(crystals, address):
    assert sorted(atoms.info["mlipd_index"] for atoms in crystals) == list(range(23))
    for atoms in map(ase.Atoms.copy, crystals):
        atoms.calc = calculator(address)
        assert atoms.info["mlipd_converged"]
        # The file rounds the positions.
        assert np.linalg.norm(FrechetCellFilter(atoms).get_forces(), axis=1).max() < 1.1 * FMAX, atoms.info["file"]


@pytest.mark.parametrize("name", ["02_acetic_acid", "04_ammonia", "06_benzene", "07_co2", "21_urea"])
def test_ase_reaches_the_same_energy(crystals, address, name):
    [ours] = [atoms for atoms in crystals if atoms.info["file"] == f"{name}/POSCAR_solid"]
    atoms = ase.io.read(X23 / name / "POSCAR_solid")
    atoms.calc = calculator(address)
    optimiser = LBFGS(FrechetCellFilter(atoms), logfile=None)
    assert optimiser.run(FMAX, steps=2000)
    difference = 1000 * abs(ours.get_potential_energy() - atoms.get_potential_energy()) / len(atoms)
    print(f"{name}: {difference:.4f} meV an atom apart, {ours.info['mlipd_step']} steps and ASE {optimiser.nsteps}")
    assert difference < 1
