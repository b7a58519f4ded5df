"""Relax 32 crystals at once with ASE, each in its own thread, against one server.

ASE's optimisers know nothing of batches. The server merges whatever the threads are waiting for.
"""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass

from ase import Atoms
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS

import mlipd

CRYSTALS = {"Cu": ("fcc", 3.61), "MgO": ("rocksalt", 4.21), "Si": ("diamond", 5.43), "NaCl": ("rocksalt", 5.64)}
COPIES = 8
REPEATS = 3


@dataclass
class Relaxation:
    name: str
    atoms: Atoms
    converged: bool
    batch_sizes: list[int]
    """One for each evaluation."""


def rattled_crystals() -> list[tuple[str, Atoms]]:
    crystals = [(name, bulk(name, *lattice) * REPEATS) for _ in range(COPIES) for name, lattice in CRYSTALS.items()]
    for seed, (_, atoms) in enumerate(crystals):
        atoms.rattle(0.1, seed=seed)
    return crystals


def relax(name: str, atoms: Atoms, address: str) -> Relaxation:
    atoms.calc = calculator = mlipd.RemoteCalculator(address)
    batch_sizes: list[int] = []
    optimiser = LBFGS(FrechetCellFilter(atoms), logfile=None)  # type: ignore[arg-type]
    optimiser.attach(lambda: batch_sizes.append(calculator.batch_size or 0))
    return Relaxation(name, atoms, bool(optimiser.run(fmax=0.01, steps=500)), batch_sizes)


def describe(result: Relaxation) -> str:
    atoms = result.atoms
    # A cubic cell holds four primitive ones.
    lattice_constant = (4 * atoms.get_volume() / REPEATS**3) ** (1 / 3)
    return (
        f"{result.name:4} {len(atoms)} atoms  {len(result.batch_sizes):3} evaluations  "
        f"{atoms.get_potential_energy() / len(atoms):8.4f} eV/atom  a = {lattice_constant:.3f} Å"
        + ("" if result.converged else "  NOT CONVERGED")
    )


def main() -> None:
    crystals = rattled_crystals()
    with mlipd.local_server("7net-0") as server, ThreadPoolExecutor(len(crystals)) as pool:
        print(f"Relaxing {len(crystals)} rattled crystals at once with 7net-0, served at {server.address}")
        start = time.perf_counter()
        results = []
        for future in as_completed([pool.submit(relax, name, atoms, server.address) for name, atoms in crystals]):
            results.append(future.result())
            print(f"[{len(results):2}/{len(crystals)}] {describe(results[-1])}", flush=True)
        seconds = time.perf_counter() - start
    # A batch of n structures is reported n times.
    sizes = [size for result in results for size in result.batch_sizes]
    print(
        f"{len(sizes)} evaluations in {seconds:.1f} s: {len(sizes) / seconds:.0f} evaluations a second, "
        f"mean batch size {statistics.harmonic_mean(sizes):.1f}"
    )
    if not all(result.converged for result in results):
        raise SystemExit("some relaxations did not converge")


if __name__ == "__main__":
    main()
