"""What the Python client and the server add to the engine's time."""

import re
import statistics
import time
import urllib.request
from collections.abc import Callable, Iterator
from functools import partial

import grpc
from ase import Atoms

import mlipd

from . import structures
from .report import Amount


def _engine_seconds(address: str) -> float:
    """All that the server has spent inside the model."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/metrics") as page:
        return sum(map(float, re.findall(r"(?m)^mlipd_batch_duration_seconds_sum\S* (\S+)$", page.read().decode())))


def _seconds(call: Callable[[], object], count: int) -> float:
    start = time.perf_counter()
    for _ in range(count):
        call()
    return (time.perf_counter() - start) / count


def _step(atoms: Atoms) -> None:
    atoms.positions[0, 0] += 1e-7
    atoms.get_forces()
    atoms.get_potential_energy()


def _turn(address: str, atoms: Atoms, count: int) -> tuple[float, float]:
    """The engine's seconds for a step, and the rest. Both are of the same calls, so the engine's noise cancels."""
    before = _engine_seconds(address)
    whole = _seconds(partial(_step, atoms), count)
    engine = (_engine_seconds(address) - before) / count
    return engine, whole - engine


def overhead() -> Iterator[Amount]:
    small, large = structures.ethanol(), structures.copper(25, 10, 10)
    with mlipd.local_server() as server, grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as bare:
        for atoms in (small, large):
            atoms.calc = mlipd.RemoteCalculator(server.address)
            _step(atoms)
        check: Callable[[bytes], object] = bare.unary_unary("/grpc.health.v1.Health/Check")
        empty = partial(check, b"")
        turns = [(*_turn(server.address, small, 100), _seconds(empty, 100)) for _ in range(101)]
        engine, added, trip = (1e6 * statistics.median(each) for each in zip(*turns, strict=True))
        what = f"Ethanol: {added:.0f} µs beside the engine's {engine:.0f} µs, over a bare round trip of {trip:.0f} µs"
        yield Amount(what, statistics.median(added / trip for _, added, trip in turns), "×", 2)
        steps = [_turn(server.address, large, 1) for _ in range(15)]
        engine, added = (1e3 * statistics.median(each) for each in zip(*steps, strict=True))
        what = f"Cu 10,000: {added:.1f} ms beside the engine's {engine:,.0f} ms"
        yield Amount(what, 100 * statistics.median(added / engine for engine, added in steps), "%", 2)
