"""Simulations on any number of clients, followed from one thread."""

import math
import queue
import time
from collections import deque
from typing import TYPE_CHECKING

from ._dispatcher import Dispatcher, Event
from ._errors import InvalidRequestError
from ._job import Job
from ._stream import Inbox

if TYPE_CHECKING:
    from ._client import Client


class Runner:
    """Each job gives its frames and checkpoints in order, each frame once, and then one result or one refusal.

    A job whose replica fails goes on at another, from its latest checkpoint. All jobs that name one model on one
    client get the same model.
    """

    def __init__(self) -> None:
        self._inbox = Inbox()
        self._dispatchers: dict[Client, Dispatcher] = {}
        self._events: deque[tuple[Job, Event]] = deque()

    def submit(self, client: "Client", job: Job) -> None:
        """It is sent during the next wait."""
        if client not in self._dispatchers:
            self._dispatchers[client] = Dispatcher(client, self._inbox)
        try:
            self._dispatchers[client].add(job)
        except InvalidRequestError as error:
            self._events.append((job, error))

    def next_event(self) -> tuple[Job, Event]:
        """Waits for one, so there must be a job."""
        self.wait(math.inf)
        return self._events.popleft()

    def wait(self, seconds: float) -> bool:
        """Whether an event comes within so long. It raises an error that concerns all of a client's jobs."""
        deadline = time.monotonic() + seconds
        while not self._events:
            pause = min(dispatcher.send() for dispatcher in self._dispatchers.values())
            pause = min(pause, max(deadline - time.monotonic(), 0))
            try:
                stream, news = self._inbox.get(timeout=None if pause == math.inf else pause)
            except queue.Empty:
                if time.monotonic() >= deadline:
                    return False
                continue
            for dispatcher in self._dispatchers.values():
                if stream in dispatcher.streams:
                    self._events.extend(dispatcher.receive(stream, news))
        return True

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        """Stops the jobs that are left."""
        for dispatcher in self._dispatchers.values():
            dispatcher.close()
