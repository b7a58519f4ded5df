"""Relax 32 crystals at once with ASE, each in a process of its own, against one server.

ASE's optimisers know nothing of batches. The server merges whatever the processes are waiting for.
"""

import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass

from ase import Atoms
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS

import mlipd

CRYSTALS = {"Cu": ("fcc", 3.61), "MgO": ("rocksalt", 4.21), "Si": ("diamond", 5.43), "NaCl": ("rocksalt", 5.64)}
COPIES = 8
REPEATS = 3
FMAX = 0.01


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
    # SciPy warns of errors of 1e-13 in the filter's matrix logarithm.
    warnings.filterwarnings("ignore", "logm result may be inaccurate")
    atoms.calc = calculator = mlipd.RemoteCalculator(address)
    optimiser = LBFGS(FrechetCellFilter(atoms), logfile=None)
    steps = [(converged, calculator.batch_size or 0) for converged in optimiser.irun(FMAX, steps=500)]
    return Relaxation(name, atoms, converged=steps[-1][0], batch_sizes=[size for _, size in steps])


def relax_all(crystals: list[tuple[str, Atoms]], address: str) -> Iterator[Relaxation]:
    """The relaxations, as they finish."""
    # The matrices are 3 × 3, and a thread pool in each process would only take cores from the server.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ase.build", "ase.filters", "ase.optimize", "mlipd", "scipy.sparse.linalg"])
    with ProcessPoolExecutor(len(crystals), context) as pool:
        for future in as_completed([pool.submit(relax, name, atoms, address) for name, atoms in crystals]):
            yield future.result()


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
    with mlipd.local_server("7net-0") as server:
        print(f"Relaxing {len(crystals)} rattled crystals at once with 7net-0, served at {server.address}")
        start = time.perf_counter()
        results = []
        for result in relax_all(crystals, server.address):
            results.append(result)
            print(f"[{len(results):2}/{len(crystals)}] {describe(result)}", flush=True)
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
