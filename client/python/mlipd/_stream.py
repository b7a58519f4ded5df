"""One call of Simulate."""

import contextlib
import queue
import time
from functools import partial
from typing import Any

from ._connection import Channel
from ._interrupts import Reader
from ._messages import message_class

_Request = message_class("SimulateRequest")

Inbox = queue.Queue[tuple["Stream", Any]]
"""What each stream's `Reader` posts."""


class Stream:
    def __init__(self, channel: Channel, options: dict[str, Any], inbox: Inbox) -> None:
        self.channel, self.opened = channel, time.monotonic()
        self.atoms: dict[int, int] = {}
        """Of each simulation that it has."""
        self.load = 0
        """Their sum."""
        self.troubled = False
        self._inbox, self._closed = inbox, False
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        begin = partial(channel.simulate, iter(self._outbox.get, None), **options)
        self._reader = Reader(begin, channel.target, self._post)

    def start(self, number: int, simulation: Any) -> None:
        self.atoms[number] = len(simulation.request.structure.numbers)
        self.load += self.atoms[number]
        self._outbox.put(_Request(id=number, start=simulation))

    def cancel(self, number: int) -> None:
        self._outbox.put(_Request(id=number, cancel={}))

    def forget(self, number: int) -> None:
        self.load -= self.atoms.pop(number)

    def close(self) -> None:
        self._closed = True
        self._reader.cancel()
        self._outbox.put(None)

    def _post(self, news: Any) -> None:
        while not self._closed:
            with contextlib.suppress(queue.Full):
                return self._inbox.put((self, news), timeout=0.2)
