"""QM/MM dynamics of ethanol in a droplet of TIP3P water, at constant energy.

    python examples/qmmm_water.py EMLE.mat [--model ani-2x_8x.info]

The model gives ethanol's own energy, EMLE its electrostatic energy in the water, and ASE the rest.
"""

import argparse
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.qmmm import EIQMMM, LJInteractions
from ase.calculators.tip3p import TIP3P, angleHOH, epsilon0, rOH, sigma0
from ase.md.verlet import VelocityVerlet
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

import mlipd

TEMPERATURE, STEP = 300, 0.5 * units.fs

# OPLS-AA's depths in kcal/mol and sizes in Å. Its hydroxyl hydrogen has none, so here no hydrogen has.
LENNARD_JONES = {"C": (0.066, 3.5), "O": (0.17, 3.12)}


class RigidWater:
    """RATTLE for all molecules at once, which is many times faster than `FixBondLengths`."""

    BONDS = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
    LENGTHS = np.array([rOH, rOH, 2 * rOH * np.sin(np.radians(angleHOH / 2))])

    def __init__(self, first: int) -> None:
        self.waters = slice(first, None)

    def get_removed_dof(self, atoms: Atoms) -> int:
        return len(atoms.positions[self.waters])

    def adjust_positions(self, atoms: Atoms, new: NDArray[np.float64]) -> None:
        for _ in range(5):
            bonds = self._bonds(new)
            new[self.waters] -= self._shifts(atoms, bonds, ((bonds**2).sum(axis=2) - self.LENGTHS**2) / 2)

    def adjust_momenta(self, atoms: Atoms, momenta: NDArray[np.float64]) -> None:
        masses, bonds = atoms.get_masses()[:, None], self._bonds(atoms.positions)
        rates = (bonds * self._bonds(momenta / masses)).sum(axis=2)
        momenta[self.waters] -= masses[self.waters] * self._shifts(atoms, bonds, rates)

    def adjust_forces(self, atoms: Atoms, forces: NDArray[np.float64]) -> None:
        self.adjust_momenta(atoms, forces)

    def _bonds(self, vectors: NDArray[np.float64]) -> Any:
        return self.BONDS @ vectors[self.waters].reshape(-1, 3, 3)

    def _shifts(self, atoms: Atoms, bonds: Any, errors: Any) -> Any:
        """Along the atoms' present bonds, by which the dot products with `bonds` change by `errors`."""
        along, weights = self._bonds(atoms.positions), self.BONDS.T / atoms.get_masses()[self.waters][:3, None]
        factors = np.linalg.solve(self.BONDS @ weights * (bonds @ along.swapaxes(1, 2)), errors[..., None])
        return (weights @ (factors * along)).reshape(-1, 3)


def droplet(solute: Atoms, radius: float, random: np.random.Generator) -> Atoms:
    """Water on a grid at 1 g/cm³, turned at random."""
    angle, atoms, reach = np.radians(angleHOH), Atoms(solute), int(radius / 3.1) + 1
    water = rOH * np.array([(0, 0, 0), (1, 0, 0), (np.cos(angle), np.sin(angle), 0)])
    for site in 3.1 * (np.array(list(np.ndindex(3 * (2 * reach,)))) - reach + 0.5):
        if np.linalg.norm(site) < radius and np.linalg.norm(solute.positions - site, axis=1).min() > 2.6:
            atoms += Atoms("OH2", site + Rotation.from_quat(random.normal(size=4)).apply(water))
    return atoms


def interaction() -> LJInteractions:
    mixed = {
        (symbol, "O"): (np.sqrt(epsilon * units.kcal / units.mol * epsilon0), np.sqrt(sigma * sigma0))
        for symbol, (epsilon, sigma) in LENNARD_JONES.items()
    }
    return LJInteractions(mixed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("embedding", help="an EMLE model, such as emle_qm7_aev_species.mat")
    parser.add_argument("--model", default="7net-0", help="for ethanol itself")
    parser.add_argument("--radius", type=float, default=7.0, help="of the droplet, in Å")
    parser.add_argument("--steps", type=int, default=2000, help="of half a femtosecond")
    arguments, solute, random = parser.parse_args(), molecule("CH3CH2OH"), np.random.default_rng(0)
    atoms = droplet(solute, arguments.radius, random)
    atoms.set_constraint(RigidWater(len(solute)))
    print(f"Ethanol in {(len(atoms) - len(solute)) // 3} waters")

    with mlipd.local_server(arguments.model, embeddings={"emle": arguments.embedding}) as server:
        calc = mlipd.RemoteCalculator(server.address, terms=[mlipd.EMLE("emle", method="electrostatic")])
        # TIP3P's cutoff lies beyond the droplet.
        atoms.calc = EIQMMM(range(len(solute)), calc, TIP3P(rc=10 * arguments.radius), interaction())
        dynamics = VelocityVerlet(atoms, STEP)
        # The grid is far from equilibrium, so its heat is first taken out.
        spread = np.sqrt(atoms.get_masses() * units.kB * TEMPERATURE)[:, None]
        for _ in range(10):
            atoms.set_momenta(spread * random.normal(size=(len(atoms), 3)))
            dynamics.run(20)

        print("time (fs)  total (eV)  static (eV)  induced (eV)  temperature (K)")
        totals = []
        for step, _ in enumerate(dynamics.irun(arguments.steps)):
            totals.append(atoms.get_total_energy())
            if step % 200 == 0:
                static, induced = (calc.results["terms"][name] for name in ["emle_static", "emle_induced"])
                print(
                    f"{step / 2:9.0f} {totals[-1]:11.4f} {static:12.4f} {induced:13.4f} {atoms.get_temperature():16.0f}"
                )

    energies, tenth = 1e3 * np.array(totals) / len(atoms), max(1, len(totals) // 10)
    print(
        f"drift: {energies[-tenth:].mean() - energies[:tenth].mean():.4f} meV an atom, from the first tenth to the last"
    )
    print(f"range: {np.ptp(energies):.4f} meV an atom")


if __name__ == "__main__":
    main()
