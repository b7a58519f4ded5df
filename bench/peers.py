"""mlipd beside other packages."""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import ase.io
import numpy as np
from ase import Atoms

import mlipd

from . import structures
from .contenders import ROUNDS, Answer, Worker, alternate, check_agreement, native
from .environments import HERE, WORK, for_symmetrix, shape
from .report import Comparison
from .worker import evaluate

TURN_SECONDS = 1.0


def turns(worker: Worker, atoms: Atoms) -> Callable[[], Answer]:
    """Warms a worker up, and returns a call that keeps it at work for a turn."""
    seconds = worker.run("evaluate", structures.trajectory(atoms, 3, seed=1))["seconds"][-1]
    frames = structures.trajectory(atoms, max(3, round(TURN_SECONDS / seconds)))
    return lambda: worker.run("evaluate", frames)


def compare(
    label: str,
    ours: dict[str, Any],
    settings: list[dict[str, Any]],
    cases: dict[str, Atoms],
    target: float,
    rounds: int = ROUNDS,
) -> Iterator[Comparison]:
    """A peer may come with several settings, and the fastest counts."""
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker(**each)) for each in [{"engine": "mlipd", **ours}, *settings]]
        for name, atoms in cases.items():
            (seconds, answer), *others = alternate([turns(worker, atoms) for worker in workers], rounds)
            for _, other in others:
                check_agreement(answer, other)
            yield Comparison(f"{label}, {name}", seconds, settings[0]["engine"], min(s for s, _ in others), target)


def symmetrix() -> Iterator[Comparison]:
    model, small = shape("mpa-0-shape"), {"Cu 108": structures.copper(3)}
    others = {"Cu 864": structures.copper(6), "MgO 54": structures.magnesia(), "water 192": structures.water_box()}
    for label, dtype, cases, target in [("", "float32", small | others, 3), (" in float64", "float64", small, 2)]:
        peer = {"engine": "symmetrix-xl", "model": for_symmetrix(model), "dtype": dtype}
        settings = [{**peer, "execution_profile": profile} for profile in ["speed", "capacity"]]
        yield from compare(f"MPA-0 shape{label}", {"model": model, "dtype": dtype}, settings, cases, target)


def sevenn() -> Iterator[Comparison]:
    cases = {"Cu 108": structures.copper(3), "MgO 54": structures.magnesia(), "Si 64": structures.silicon()}
    yield from compare("`7net-0`", {"model": "7net-0"}, [{"engine": "sevenn", "model": "7net-0"}], cases, 60)


def mace_torch() -> Iterator[Comparison]:
    for label, name, cases, target in [
        ("MPA-0 shape", "mpa-0-shape", {"Cu 108": structures.copper(3)}, 20),
        ("OFF23-small shape", "off23-small-shape", {"one ethanol": structures.ethanol()}, 40),
    ]:
        yield from compare(
            label, {"model": shape(name)}, [{"engine": "mace-torch", "model": shape(name)}], cases, target
        )


def many_clients() -> Iterator[Comparison]:
    """64 threads, each with its own ASE calculator."""
    model, steps = shape("off23-small-shape"), 40
    runs = [structures.trajectory(structures.ethanol(), steps, seed) for seed in range(64)]
    with mlipd.local_server(model) as server, Worker(engine="mace-torch", model=model) as peer:
        calculators = [mlipd.RemoteCalculator(server.address) for _ in runs]

        def ours() -> Answer:
            start = time.perf_counter()
            with ThreadPoolExecutor(len(runs)) as pool:
                *_, last = pool.map(evaluate, calculators, runs)
            return {**last, "seconds": [(time.perf_counter() - start) / (len(runs) * steps)]}

        (seconds, answer), (theirs, other) = alternate(
            [ours, lambda: peer.run("evaluate_batch", [r[-1] for r in runs])]
        )
    check_agreement(answer, other)
    yield Comparison("OFF23-small shape, 64 clients or one batch of 64", seconds, "mace-torch", theirs, 15)


def demo() -> Iterator[Comparison]:
    """All of the time counts, ASE's own included. The peer's share of the crystals follows each of our runs."""
    sys.path.insert(0, str(HERE.parent / "examples"))
    from relax_crystals import FMAX, rattled_crystals, relax_all

    crystals, rounds = rattled_crystals(), 4
    shares = iter(np.array_split(range(len(crystals)), rounds))
    energies: dict[str, float] = {}
    for _, atoms in crystals:
        atoms.info["fmax"] = FMAX

    def ours() -> Answer:
        start = time.perf_counter()
        results = list(relax_all(crystals, server.address))
        seconds = (time.perf_counter() - start) / sum(len(result.batch_sizes) for result in results)
        energies.update({result.name: result.atoms.get_potential_energy() for result in results})
        return {"seconds": [seconds]}

    def theirs() -> Answer:
        share = [crystals[index] for index in next(shares)]
        answer = peer.run("relax", [atoms for _, atoms in share])
        np.testing.assert_allclose(answer["energies"], [energies[name] for name, _ in share], atol=0.02)
        return answer

    with mlipd.local_server("7net-0") as server, Worker(engine="sevenn", model="7net-0") as peer:
        peer.run("evaluate", [crystals[0][1]])
        (seconds, _), (other, _) = alternate([ours, theirs], rounds)
    yield Comparison("The demo's 32 relaxations, an evaluation", seconds, "sevenn", other, 25)


def start_up() -> Iterator[Comparison]:
    def first_result(engine: str) -> Answer:
        start = time.perf_counter()
        with Worker(engine=engine, model="7net-0") as worker:
            return {**worker.run("evaluate", [structures.copper(3)]), "seconds": [time.perf_counter() - start]}

    (seconds, answer), (theirs, other) = alternate([lambda: first_result("mlipd"), lambda: first_result("sevenn")])
    check_agreement(answer, other)
    yield Comparison("`7net-0`, from starting Python to the first result", seconds, "sevenn", theirs, 10)


def neighbours() -> Iterator[Comparison]:
    atoms, path = structures.copper(25, 10, 10), WORK / "neighbours.extxyz"
    atoms.info["cutoff"] = 6.0
    with Worker() as peer:
        ase.io.write(path, structures.trajectory(atoms, 20))
        frames = ase.io.read(path, ":")
        assert isinstance(frames, list)
        contenders = [lambda: native("neighbours", path, atoms.info["cutoff"]), lambda: peer.run("neighbours", frames)]
        (seconds, answer), (theirs, other) = alternate(contenders)
    np.testing.assert_equal(answer["edges"], other["edges"])
    yield Comparison("Neighbour list, Cu 10,000, 6 Å", seconds, "vesin", theirs, 1)
