"""Relaxations on the server, beside the engine alone and beside ASE in threads."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import ase.io
import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.optimize import LBFGS

import mlipd

from . import structures
from .contenders import Answer, alternate, native
from .environments import WORK
from .report import Comparison

MODEL, FMAX, SYSTEMS = "7net-0", 0.02, 256
MOLECULES = "CH3CH2OH CH3COCH3 C6H6 C5H5N CH3CONH2 HCOOCH3 CH3COOH C3H8"

Ends = list[tuple[float, int]]
"""The energy and the steps of each."""


def _on_server(address: str, starts: list[Atoms]) -> Ends:
    return [(result.energy, result.steps) for result in mlipd.Client(address).relax(starts, fmax=FMAX)]


def _in_threads(address: str, starts: list[Atoms], threads: int) -> Ends:
    def relax(atoms: Atoms) -> tuple[float, int]:
        atoms.calc, optimiser = mlipd.RemoteCalculator(address), LBFGS(atoms, logfile=None)
        optimiser.run(FMAX, 500)
        return atoms.get_potential_energy(), optimiser.nsteps

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(relax, map(Atoms.copy, starts)))


def _timed(work: Callable[[], Ends]) -> Answer:
    start = time.perf_counter()
    energies, steps = np.transpose(work())
    return {"seconds": [time.perf_counter() - start], "energies": energies, "evaluations": sum(steps + 1)}


def relaxations() -> Iterator[Comparison]:
    names = MOLECULES.split()
    starts = [structures.rattled(molecule(names[seed % len(names)]), seed) for seed in range(SYSTEMS)]
    WORK.mkdir(exist_ok=True)
    ase.io.write(path := WORK / "molecules.extxyz", starts)
    with mlipd.local_server(MODEL) as server:
        ours = partial(_timed, partial(_on_server, server.address, starts))
        ours()
        threaded = [partial(_timed, partial(_in_threads, server.address, starts, threads)) for threads in (8, 64)]
        (seconds, answer), (engine, _), *peers = alternate([ours, partial(native, "engine", path, MODEL), *threaded], 5)
    theirs, other = min(peers, key=lambda peer: peer[0])
    np.testing.assert_allclose(answer["energies"], other["energies"], rtol=0, atol=5e-3)
    work, each = f"`{MODEL}`, {SYSTEMS} relaxations of small molecules", seconds / answer["evaluations"]
    yield Comparison(f"{work}, an evaluation", each, "The engine alone on full batches", engine, 0.85)
    yield Comparison(work, seconds, "ASE in threads", theirs, 3)
