"""Find the barrier for a vacancy's hop in copper, with all images of the band evaluated together."""

from ase.build import bulk
from ase.optimize import BFGS, FIRE

import mlipd
from mlipd.neb import NEB

crystal = bulk("Cu", "fcc", 3.62, cubic=True) * 2
initial, final = crystal[1:], crystal[1:]
final.positions[0] = crystal.positions[0]

with mlipd.local_server("7net-0") as server:
    images = [*(initial.copy() for _ in range(6)), final]
    for image in images:
        image.calc = mlipd.RemoteCalculator(server.address)
    for end in (images[0], images[-1]):
        BFGS(end, logfile=None).run(fmax=0.02)
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    FIRE(band, logfile=None).run(fmax=0.05)
    energies = [image.get_potential_energy() for image in images]

print(f"barrier: {max(energies) - energies[0]:.2f} eV")
