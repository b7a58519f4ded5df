"""What the Python client and the server add to the engine's time."""

import contextlib
import re
import statistics
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from functools import partial

import grpc
from ase import Atoms

import mlipd

from . import echo, structures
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


@contextlib.contextmanager
def _empty_call(address: str, method: str) -> Iterator[Callable[[], object]]:
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(method)
        yield partial(call, b"")


def _small(address: str) -> Iterator[Amount]:
    atoms = structures.ethanol()
    atoms.calc = mlipd.RemoteCalculator(address)
    with subprocess.Popen([sys.executable, echo.__file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:
        assert peer.stdout
        with (
            _empty_call(f"127.0.0.1:{int(peer.stdout.readline())}", echo.METHOD) as bare,
            _empty_call(address, "/grpc.health.v1.Health/Check") as health,
        ):
            turns = [(*_turn(address, atoms, 100), _seconds(bare, 100), _seconds(health, 100)) for _ in range(101)]
    engine, added, *trips = (1e6 * statistics.median(each) for each in zip(*turns, strict=True))
    for index, trip in enumerate(["a round trip to grpcio's own server", "grpcio's call of mlipd's health check"]):
        what = f"Ethanol: {added:.0f} µs beside the engine's {engine:.0f} µs, over {trip}, {trips[index]:.0f} µs"
        yield Amount(what, statistics.median(turn[1] / turn[2 + index] for turn in turns), "×", 2)


def _large(address: str) -> Amount:
    atoms = structures.copper(25, 10, 10)
    atoms.calc = mlipd.RemoteCalculator(address)
    _step(atoms)
    steps = [_turn(address, atoms, 1) for _ in range(15)]
    engine, added = (1e3 * statistics.median(each) for each in zip(*steps, strict=True))
    what = f"Cu 10,000: {added:.1f} ms beside the engine's {engine:,.0f} ms"
    return Amount(what, 100 * statistics.median(added / engine for engine, added in steps), "%", 2)


def overhead() -> Iterator[Amount]:
    with mlipd.local_server() as server:
        yield from _small(server.address)
        yield _large(server.address)
