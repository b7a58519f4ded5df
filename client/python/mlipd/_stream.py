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

# Beyond so many unread messages the servers are made to wait.
_UNREAD = 16


class Inbox:
    """What each stream's `Reader` posts. Unlike `queue.Queue`, it has no lock that Ctrl-C could upset.

    Both methods raise `queue.Empty` when their time is up.
    """

    def __init__(self) -> None:
        self._news: queue.SimpleQueue[tuple[Stream, Any]] = queue.SimpleQueue()
        self._places: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(_UNREAD):
            self._places.put(None)

    def put(self, stream: "Stream", news: Any, timeout: float) -> None:
        self._places.get(timeout=timeout)
        self._news.put((stream, news))

    def get(self, timeout: float | None) -> tuple["Stream", Any]:
        item = self._news.get(timeout=timeout)
        self._places.put(None)
        return item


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
            with contextlib.suppress(queue.Empty):
                return self._inbox.put(self, news, timeout=0.2)
