"""Dispersion, electrostatics and embedding."""

import time
from collections.abc import Iterator

import numpy as np
from ase import Atoms

import mlipd

from . import structures
from .contenders import Answer, Worker, alternate
from .models import ANI
from .peers import compare, turns
from .report import Amount, Comparison, Result

EMLE = ANI.parent / "emle/emle_qm7_aev_species.mat"
BOHR = 0.5291772105638411

# For each of our accuracies, the fastest settings that we found for torch-pme at a like error.
TORCH_PME = {
    1e-3: {"cutoff": 6.0, "smearing": 1.4, "mesh_spacing": 1.5},
    3e-5: {"cutoff": 9.0, "smearing": 1.6, "mesh_spacing": 0.74},
}


def alone(term: str, **settings: object) -> dict[str, object]:
    return {"model": "none", "term": term, "settings": settings}


def dispersion() -> Iterator[Result]:
    cases = {"water 1,029": structures.water_box(7), "Cu 1,000": structures.copper(10, 5, 5)}
    # At the default cutoffs torch-dftd takes more than 23 GB.
    for peer, target, cutoff, coordination in [
        ("simple-dftd3", 5, 60 * BOHR, 40 * BOHR),
        ("simple-dftd3", 5, 12, 8),
        ("torch-dftd", 10, 18, 12),
        ("torch-dftd", 10, 12, 8),
    ]:
        cutoffs = {"cutoff": cutoff, "coordination_cutoff": coordination}
        ours, theirs = alone("D3", functional="pbe", **cutoffs), {"engine": peer, "model": "pbe", **cutoffs}
        yield from compare(f"D3(BJ) to {cutoff:.4g} and {coordination:.4g} Å", ours, [theirs], cases, target, rounds=3)


def _error(found: Answer, exact: Answer) -> float:
    return float(np.linalg.norm(np.subtract(found["forces"], exact["forces"])) / np.linalg.norm(exact["forces"]))


def pme() -> Iterator[Result]:
    """Our error is at most the peer's, each against a converged Ewald sum."""
    atoms = structures.charged_water(15)
    with Worker(engine="mlipd", **alone("Coulomb", method="ewald", accuracy=1e-10)) as ewald:
        exact = ewald.run("evaluate", structures.trajectory(atoms, 1))
    for accuracy, settings in TORCH_PME.items():
        with (
            Worker(engine="mlipd", **alone("Coulomb", accuracy=accuracy)) as ours,
            Worker(engine="torch-pme", model="", **settings) as peer,
        ):
            (seconds, answer), (theirs, other) = alternate([turns(ours, atoms), turns(peer, atoms)], 5)
        errors = _error(answer, exact), _error(other, exact)
        assert errors[0] <= errors[1], errors
        work = f"PME, 10,125 charges, force errors of {errors[0]:.1e} and {errors[1]:.1e}"
        yield Comparison(work, seconds, "torch-pme", theirs, 3)


def pme_scaling() -> Iterator[Result]:
    with Worker(engine="mlipd", **alone("Coulomb")) as ours:
        cases = [structures.charged_water(15), structures.charged_water(32, 32, 33)]
        (small, _), (large, _) = alternate([turns(ours, atoms) for atoms in cases], 5)
    yield Amount(
        f"PME, 101,376 charges ({large * 1e3:.0f} ms) over 10,125 ({small * 1e3:.1f} ms)", large / small, "×", 15
    )


def emle() -> Iterator[Result]:
    """Ours is the whole call: ANI-2x for the molecule, EMLE, and the forces on the charges."""
    solute, box, solvent = structures.hexanediol(), structures.water_box(), structures.charged_water(16)
    solute.translate(solvent.cell.array.sum(axis=0) / 2 - solute.get_center_of_mass())
    gaps = np.linalg.norm(solvent.positions[:, None] - solute.positions, axis=2).min(axis=1)
    solvent = solvent[np.sort(np.argsort(gaps)[(gaps < 2).sum() :][:10_000])]
    with mlipd.local_server(ANI, embeddings={"emle": EMLE}) as server:
        solute.calc = mlipd.RemoteCalculator(server.address, terms=[mlipd.EMLE()])
        box.calc, field = mlipd.RemoteCalculator(server.address), solute.calc.embed(solvent.get_initial_charges())

        def run(atoms: Atoms) -> Answer:
            seconds = []
            for frame in structures.trajectory(atoms, 100):
                atoms.positions, start = frame.positions, time.perf_counter()
                if atoms is solute:
                    field.set_positions(solvent.positions)
                    field.get_forces(atoms.calc)
                atoms.get_forces()
                seconds.append(time.perf_counter() - start)
            return {"seconds": seconds}

        (ours, _), (theirs, _) = alternate([lambda: run(solute), lambda: run(box)])
    work = f"ANI-2x with EMLE, 22 atoms and {len(solvent):,} point charges"
    yield Comparison(work, ours, "ANI-2x, water 192", theirs, 0.5, peer=False)
