"""Relaxations on the server, beside the engine alone and beside ASE in threads."""

import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.optimize import LBFGS

import mlipd

from . import structures
from .contenders import MLIPD, Answer, alternate, native
from .environments import WORK
from .report import Comparison
from .strain import MODEL

FMAX, SYSTEMS = 0.02, 256
MOLECULES = "CH3CH2OH CH3COCH3 C6H6 C5H5N CH3CONH2 HCOOCH3 CH3COOH C3H8"

Ends = list[tuple[float, int]]
"""The energy and the steps of each."""


def _by_command(address: str, path: Path) -> Ends:
    command = [MLIPD, "relax", str(path), f"--output={WORK}/relaxed.extxyz"]
    done = subprocess.run([*command, f"--fmax={FMAX}", f"--server={address}"], check=True, capture_output=True)
    return [(float(row[3]), int(row[2])) for row in map(bytes.split, done.stdout.splitlines()[1:])]


def _from_python(address: str, starts: list[Atoms]) -> Ends:
    return [(result.energy, result.steps) for result in mlipd.Client(address).relax(starts, fmax=FMAX)]


def _in_threads(address: str, starts: list[Atoms], threads: int) -> Ends:
    def relax(atoms: Atoms) -> tuple[float, int]:
        atoms.calc, optimiser = mlipd.RemoteCalculator(address), LBFGS(atoms, logfile=None)
        optimiser.run(FMAX, 500)
        return atoms.get_potential_energy(), optimiser.nsteps

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(relax, map(Atoms.copy, starts)))


def _timed(work: Callable[..., Ends], *arguments: object) -> Answer:
    start = time.perf_counter()
    energies, steps = np.transpose(work(*arguments))
    return {"seconds": [time.perf_counter() - start], "energies": energies, "evaluations": sum(steps + 1)}


def relaxations() -> Iterator[Comparison]:
    if not MODEL.exists():
        raise SystemExit(f"the benchmark of relaxations needs {MODEL}")
    WORK.mkdir(exist_ok=True)
    names, paths = MOLECULES.split(), {count: WORK / f"molecules-{count}.extxyz" for count in (24, 96, SYSTEMS)}
    starts = [structures.rattled(molecule(names[seed % len(names)]), seed) for seed in range(SYSTEMS)]
    for count, path in paths.items():
        ase.io.write(path, starts[:count])
    work = f"`{MODEL.stem}`, {SYSTEMS} relaxations"
    with mlipd.local_server(MODEL) as server:
        command = partial(_timed, _by_command, server.address, paths[SYSTEMS])
        python = partial(_timed, _from_python, server.address, starts)
        python()
        engines = [partial(native, "engine", path, MODEL) for path in paths.values()]
        # The best size is chosen in turns of its own, since the least of three noisy times is too low.
        best = engines[np.argmin([seconds for seconds, _ in alternate(engines, 5)])]
        *turns, (engine, _) = alternate([command, python, best], 25)
        for how, (seconds, answer) in zip(["`mlipd relax --server`", "`client.relax`"], turns, strict=True):
            each = seconds / answer["evaluations"]
            yield Comparison(f"{work} by {how}, an evaluation", each, "The engine alone on full batches", engine, 0.85)
        threaded = [partial(_timed, _in_threads, server.address, starts, threads) for threads in (8, 64)]
        (seconds, answer), *peers = alternate([python, *threaded], 5)
    theirs, other = min(peers, key=lambda peer: peer[0])
    np.testing.assert_allclose(answer["energies"], other["energies"], rtol=0, atol=5e-3)
    yield Comparison(f"{work} by `client.relax`", seconds, "ASE in threads", theirs, 3)
