"""The clients of a soak. They call gRPC directly, so that no retry hides a lost request."""

import random
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import grpc
from ase import Atoms

from mlipd import _messages
from mlipd._connection import _method

from . import structures

_OK, _INVALID, _UNKNOWN, _LIMIT = 0, 3, 5, 8

_KINDS = [
    (40, _OK, _messages.request(structures.ethanol(), None, None)),
    (3, _OK, _messages.request(structures.copper(2), None, None)),
    (0.1, _OK, _messages.request(structures.copper(5), None, None)),
    (5, _INVALID, _messages.request(Atoms("H2"), None, None)),
    (5, _INVALID, _messages.request(Atoms("Po"), None, None)),
    (5, _INVALID, _messages.request(Atoms("H", [(float("nan"), 0, 0)]), None, None)),
    (5, _UNKNOWN, _messages.request(Atoms("H"), "unknown", None)),
    (5, _LIMIT, _messages.request(Atoms("H", cell=[0.01] * 3, pbc=True), None, None)),
]
"""How often each request is sent, and the code that it must get."""


class Session:
    """One connection. It keeps count of the requests that it waits for, and of those that go wrong."""

    def __init__(self, channel: grpc.Channel, energies: dict[int, float], seed: int) -> None:
        self.sent, self.wrong, self._energies, self._random = 0, 0, energies, random.Random(seed)
        self.unary: Any = channel.unary_unary(*_method("Evaluate"))
        self.stream: Any = channel.stream_stream(*_method("EvaluateStream"))

    def draw(self, count: int) -> list[int]:
        return self._random.choices(range(len(_KINDS)), [weight for weight, *_ in _KINDS], k=count)

    def check(self, kind: int, code: int, energy: float) -> None:
        self.wrong += code != _KINDS[kind][1] or energy != self._energies.setdefault(kind, energy)

    def open(self, kinds: list[int]) -> Any:
        requests = (_messages.EvaluateStreamRequest(id=n, request=_KINDS[kind][2]) for n, kind in enumerate(kinds))
        return self.stream(requests, timeout=300)


def _steps(session: Session) -> None:
    for kind in session.draw(50):
        session.sent += 1
        try:
            session.check(kind, _OK, session.unary(_KINDS[kind][2], timeout=300).energy)
        except grpc.RpcError as error:
            session.check(kind, error.code().value[0], 0.0)


def _bulk(session: Session) -> None:
    kinds, answers = session.draw(1000), Counter[int]()
    for message in session.open(kinds):
        answers[message.id] += 1
        session.check(kinds[message.id], message.error.code, message.response.energy)
    session.sent += len(kinds)
    session.wrong += sum(answers[number] != 1 for number in range(len(kinds)))


def _impatient(session: Session) -> None:
    """It abandons what it sends, and is not counted."""
    stream = session.open(session.draw(300))
    calls = [session.unary.future(_KINDS[kind][2], timeout=0.005) for kind in session.draw(30)]
    time.sleep(0.3)
    for call in [stream, *calls]:
        call.cancel()


HABITS = [_steps, _steps, _bulk, _bulk, _impatient]

_ENERGIES: dict[int, float] = {}


def run(habit: Callable[[Session], None], address: str, end: float) -> tuple[int, int]:
    """The requests that were sent until `end`, each round on a new connection, and those that went wrong."""
    sent, wrong = 0, 0
    while time.monotonic() < end:
        with grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
            habit(session := Session(channel, _ENERGIES, seed=sent))
        sent, wrong = sent + session.sent, wrong + session.wrong
    return sent, wrong
