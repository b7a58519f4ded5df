"""TorchSim has no ASE calculator. ASE's own Lennard-Jones is a reference that shares no code with it."""

from ase.calculators.lj import LennardJones
from ase.neighborlist import neighbor_list

SIGMA, EPSILON, CUTOFF = 1.0, 0.1, 5.0


class Unshifted(LennardJones):
    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        pairs = len(neighbor_list("i", atoms, CUTOFF)) / 2
        self.results["energy"] += pairs * 4 * EPSILON * ((SIGMA / CUTOFF) ** 12 - (SIGMA / CUTOFF) ** 6)


def prepare(_):
    return lambda _: Unshifted(sigma=SIGMA, epsilon=EPSILON, rc=CUTOFF)
