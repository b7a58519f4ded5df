"""The server under load: many streams, overload, small clients beside large jobs, and a soak."""

import contextlib
import os
import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms

import mlipd

from . import mixture, structures
from .contenders import clients, memory, native
from .environments import WORK
from .report import Amount, Comparison, Result

SOAK_SECONDS = 600


def _file(name: str, atoms: Atoms) -> Path:
    WORK.mkdir(exist_ok=True)
    ase.io.write(path := WORK / f"{name}.extxyz", atoms)
    return path


def many_streams() -> Iterator[Result]:
    frames = _file("one-ethanol", structures.ethanol())
    with mlipd.local_server() as server:
        rates = [[clients(server, frames, n, 6)["evaluations_per_second"] for n in (1000, 64)] for _ in range(3)]
        many, few = np.median(rates, axis=0)
        yield Comparison("1,000 streams of ethanol", 1 / many, "64 streams", 1 / few, 0.9, peer=False)
        yield Amount("1,000 streams: the server's peak memory", memory(server, "VmHWM") / 1e6, "MB", 200)


@contextlib.contextmanager
def _on(cores: list[int]) -> Iterator[None]:
    """The processes that start meanwhile keep to those cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def overload() -> Iterator[Result]:
    frames, cores = _file("copper-108", structures.copper(3)), sorted(os.sched_getaffinity(0))
    halves = cores[: len(cores) // 2], cores[len(cores) // 2 :]
    # The smaller queue fills within seconds, as the default one would within minutes.
    for label, options, deadline, (serving, calling) in [
        ("with a deadline of 2 s", [], [2], halves),
        ("with none", ["--queue-memory=16MB"], [], halves),
        ("with none, sent from the server's own cores", ["--queue-memory=16MB"], [], (cores, cores)),
    ]:
        with _on(serving), mlipd.LocalServer(options) as server, _on(calling):
            peaks, floods = [], []
            for _ in range(5):
                peaks.append(clients(server, frames, 16, 5)["evaluations_per_second"])
                floods.append(native("flood", frames, server.address, 10 * peaks[-1], 12, *deadline))
            rate = statistics.median(flood["evaluations_per_second"] for flood in floods)
            label = f"Ten times the load, {label}"
            yield Comparison(label, 1 / rate, "16 clients", 1 / statistics.median(peaks), 0.9, peer=False)
            refusals = [seconds for flood in floods for seconds in flood["refusal_seconds"]]
            yield Amount(f"{label}: a refusal's 99th percentile", 1e3 * float(np.quantile(refusals, 0.99)), "ms", 50)
            yield Amount(f"{label}: calls that failed late", sum(flood["failed_otherwise"] for flood in floods), "", 0)
            yield Amount(f"{label}: the server's peak memory", memory(server, "VmHWM") / 1e6, "MB", 200)


@contextlib.contextmanager
def _job(server: mlipd.LocalServer, batch: list[Atoms]) -> Iterator[None]:
    """Another client, which sends its batch again and again."""
    done, client = threading.Event(), mlipd.Client(server.address)

    def work() -> None:
        while not done.is_set():
            client.evaluate(batch)

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(work)
        try:
            time.sleep(3)
            yield
        finally:
            done.set()
        job.result()


def neighbourly() -> Iterator[Result]:
    small = {"ethanol": structures.ethanol(), "Cu 108": structures.copper(3)}
    with mlipd.local_server() as server:

        def percentiles() -> dict[str, float]:
            reports = {name: clients(server, _file("small", atoms), 1, 12) for name, atoms in small.items()}
            return {name: report["latency_ms"]["p99"] for name, report in reports.items()}

        alone = percentiles()
        with _job(server, structures.trajectory(structures.ethanol(), 10_000)):
            for name, beside in percentiles().items():
                what = f"A client of {name} beside a bulk job: its 99th percentile, less {alone[name]:.3g} ms alone"
                yield Amount(what, beside - alone[name], "ms", 50)
        with _job(server, [structures.copper(40, 25, 25)]):
            for name, beside in percentiles().items():
                yield Amount(f"A client of {name} beside Cu 100,000: its 99th percentile", beside, "ms", 1000)


def soak() -> Iterator[Result]:
    with mlipd.local_server() as server, ThreadPoolExecutor(len(mixture.HABITS)) as pool:
        end = time.monotonic() + SOAK_SECONDS
        tallies = [pool.submit(mixture.run, habit, server.address, end) for habit in mixture.HABITS]
        sizes = []
        while time.monotonic() < end:
            sizes.append(memory(server, "VmRSS") / 1e6)
            time.sleep(1)
        sent, wrong = np.sum([tally.result() for tally in tallies], axis=0)
    _, early, *_, late = (float(np.median(part)) for part in np.array_split(sizes, 10))
    label = f"A soak of {SOAK_SECONDS // 60} minutes"
    yield Amount(f"{label}: of {sent:,} requests, those not answered rightly and exactly once", wrong, "", 0)
    yield Amount(f"{label}: memory in the last minute, less {early:.0f} MB in the second", late - early, "MB", 10)
