"""mlipd beside itself: threads, sizes, elements, streams, instruction sets, memory and kernels."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import ase.io
from ase import Atoms
from ase.neighborlist import neighbor_list

import mlipd

from . import structures
from .contenders import Answer, alternate, clients, memory, native
from .environments import WORK, shape, variables
from .report import Amount, Comparison, Kernel, Result


def models() -> dict[str, str]:
    return {"MPA-0 shape": str(shape("mpa-0-shape")), "`7net-0`": "7net-0"}


def calls(server: mlipd.LocalServer, batch: list[Atoms], count: int, units: int = 1) -> Callable[[], Answer]:
    """`count` calls with the whole batch, timed for each of `units`, after a warm-up."""
    client = mlipd.Client(server.address)
    steps = list(zip(*(structures.trajectory(atoms, count) for atoms in batch), strict=True))

    def run() -> Answer:
        seconds = []
        for step in steps:
            start = time.perf_counter()
            client.evaluate(step)
            seconds.append((time.perf_counter() - start) / units)
        return {"seconds": seconds}

    client.evaluate(batch)
    return run


def threads() -> Iterator[Comparison]:
    for label, model in models().items():
        with mlipd.local_server(model, threads=2) as two, mlipd.local_server(model, threads=1) as one:
            (ours, _), (theirs, _) = alternate([calls(server, [structures.copper(3)], 50) for server in (two, one)], 15)
        yield Comparison(f"{label}, Cu 108, two threads", ours, "One thread", theirs, 1.7, peer=False)


def instruction_sets() -> Iterator[Comparison]:
    if "avx512f" not in Path("/proc/cpuinfo").read_text():
        return
    for label, model in models().items():
        with (
            mlipd.local_server(model) as best,
            mlipd.LocalServer([f"--model={model}", "--instruction-set=avx2"]) as old,
        ):
            (ours, _), (theirs, _) = alternate([calls(server, [structures.copper(3)], 50) for server in (best, old)])
        yield Comparison(f"{label}, Cu 108, AVX-512", ours, "AVX2", theirs, 1, peer=False)


def elements() -> Iterator[Comparison]:
    batches = [structures.small_crystals(), [structures.copper(6)]]
    edges = [sum(len(neighbor_list("i", atoms, 6.0)) for atoms in batch) for batch in batches]
    with mlipd.local_server(shape("mpa-0-shape")) as server:
        (ours, _), (theirs, _) = alternate(
            [calls(server, batch, 8, n) for batch, n in zip(batches, edges, strict=True)], 31
        )
    count = len({number for atoms in batches[0] for number in atoms.numbers})
    work = f"MPA-0 shape, 64 crystals of {count} elements at once, an edge"
    yield Comparison(work, ours, "An edge of Cu 864", theirs, 1 / 1.5, peer=False)


def streams() -> Iterator[Comparison]:
    model, path = shape("off23-small-shape"), WORK / "ethanol.extxyz"
    # A thousand atoms, beyond which the engine gains nothing.
    ase.io.write(path, structures.trajectory(structures.ethanol(), 113))

    def served() -> Answer:
        return {"seconds": [1 / clients(server, path, 64, 1)["evaluations_per_second"]]}

    with mlipd.local_server(model) as server:
        (ours, _), (theirs, _) = alternate([served, lambda: native("engine", path, model)], 45)
    work = "OFF23-small shape, 64 streams of ethanol, a molecule"
    yield Comparison(work, ours, "The engine alone on full batches", theirs, 0.8, peer=False)


def _processor_milliseconds(server: mlipd.LocalServer) -> float:
    user, system = Path(f"/proc/{server.pid}/stat").read_text().split()[13:15]
    return 1000 * (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def sizes() -> Iterator[Result]:
    crystals = [structures.copper(10, 5, 5), structures.copper(25, 10, 10), structures.copper(40, 25, 25)]
    for label, model in models().items():
        with mlipd.local_server(model) as server:
            mlipd.Client(server.address).evaluate([structures.copper(3)])
            before, contenders = memory(server, "VmRSS"), []
            if model == "7net-0":
                yield Amount(f"{label}, the server's peak for Cu 108", memory(server, "VmHWM") / 1e6, "MB", 200)
            for atoms in crystals:
                contenders.append(calls(server, [atoms], max(1, 20_000 // len(atoms)), len(atoms)))
                if len(atoms) > 1000:
                    growth = (memory(server, "VmHWM") - before) / len(atoms)
                    yield Amount(f"{label}, Cu {len(atoms):,}, an atom", growth / 1e3, "kB", 50)
            # The largest one's memory is freed while the smallest has its turn, so it runs twice.
            (small, _), *large = alternate([*contenders, contenders[-1]], 3)
            cases = ["Cu 10,000", "Cu 100,000 in fresh memory", "Cu 100,000 in the next call"]
            for case, (seconds, _) in zip(cases, large, strict=True):
                work = f"{label}, {case}, an atom"
                yield Comparison(work, seconds, "An atom of Cu 1,000", small, 1 / 1.3, peer=False)
            time.sleep(4)
            kept, used = memory(server, "VmRSS") - before, _processor_milliseconds(server)
            yield Amount(f"{label}, memory still held 4 s after Cu 100,000", max(kept, 0) / 1e6, "MB", 20)
            time.sleep(10)
            yield Amount(f"{label}, processor time in the next 10 s", _processor_milliseconds(server) - used, "ms", 0)


def kernels() -> Iterator[Kernel]:
    script = (
        "import numpy, timeit; a = numpy.ones((2000, 2000), 'f');"
        "print(2 * 2000**3 / 1e9 / min(timeit.repeat(lambda: a @ a, number=1, repeat=20)))"
    )
    environment = {**variables(), "OPENBLAS_NUM_THREADS": "1"}
    peak = float(
        subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, env=environment).stdout
    )
    rates: dict[str, dict[str, float]] = {}
    for row in native("kernels"):
        rates.setdefault(row["kernel"], {})[row["instruction_set"]] = row["gflops"]
    for name, gflops in rates.items():
        yield Kernel(name, gflops, peak)
