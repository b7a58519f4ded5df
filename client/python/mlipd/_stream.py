"""One call of Simulate, with a thread that reads it."""

import contextlib
import queue
import threading
import time
from typing import Any

import grpc

from ._connection import Channel
from ._messages import message_class

_Request = message_class("SimulateRequest")

Inbox = queue.Queue[tuple["Stream", Any]]
"""Each response, and at last the call's error, or None if it has none."""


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
        self._call = channel.simulate(iter(self._outbox.get, None), **options)
        threading.Thread(target=self._read, name="mlipd simulations", daemon=True).start()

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
        self._call.cancel()
        self._outbox.put(None)

    def _read(self) -> None:
        try:
            for response in self._call:
                self._post(response)
        except grpc.RpcError as error:
            self._post(error)
        else:
            self._post(None)

    def _post(self, news: Any) -> None:
        while not self._closed:
            with contextlib.suppress(queue.Full):
                return self._inbox.put((self, news), timeout=0.2)
