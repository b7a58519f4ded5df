"""Use a server as an ASE calculator: the equation of state of silicon."""

import numpy as np
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa

import mlipd

with mlipd.local_server("7net-0") as server:
    atoms = bulk("Si")
    # For a server that is already running, give its address: "host:50051".
    atoms.calc = mlipd.RemoteCalculator(server.address)
    cell, volumes, energies = atoms.cell.copy(), [], []
    for scale in np.linspace(0.98, 1.03, 9):
        atoms.set_cell(scale * cell, scale_atoms=True)
        volumes.append(atoms.get_volume())
        energies.append(atoms.get_potential_energy())

volume, energy, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
print(f"lattice constant: {(4 * volume) ** (1 / 3):.3f} Å")
print(f"bulk modulus: {modulus / GPa:.0f} GPa")
