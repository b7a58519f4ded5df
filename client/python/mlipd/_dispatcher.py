"""Seeing one client's simulations through, over as many streams and replicas as it takes."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import grpc

from . import _failures, _job
from ._connection import Channel
from ._errors import AuthenticationError, Error, InvalidRequestError, LimitError, ModelChangedError, ServerError
from ._evaluation import Pin
from ._failures import Cause, Setback
from ._frames import Checkpoint, Frame, SimulationResult
from ._job import Job
from ._stream import Inbox, Stream

if TYPE_CHECKING:
    from ._client import Client

# A stream stays with one replica. Several reach more of those behind one name or proxy, and new ones reach new ones.
_STREAMS = 8
_STREAM_SECONDS = 60

_OTHER_BITS = (
    "a simulation has gone on from a checkpoint on another kind of processor or release, so it leaves the path of "
    "the frames that had come since that checkpoint"
)

Event = Frame | Checkpoint | SimulationResult | Error
"""The last two end a job. An error is a refusal of that job alone."""


@dataclass(eq=False)
class _Running:
    job: Job
    message: Any
    """With its latest checkpoint."""
    shown: int
    """The step of the last frame that needs no showing again."""
    shown_energy: float | None = None
    furthest: int = -1
    bounced: bool = False


class Dispatcher:
    """An error that concerns all its jobs is raised."""

    def __init__(self, client: "Client", inbox: Inbox) -> None:
        self._client, self._inbox = client, inbox
        self._connection, self._retries = client._begin()
        self._running: dict[int, _Running] = {}
        self._waiting: list[int] = []
        self._due, self._numbers = 0.0, itertools.count()
        self._pins: dict[str | None, Pin] = {}
        self.streams: list[Stream] = []

    def add(self, job: Job) -> None:
        message, number = job.message(), next(self._numbers)
        self._running[number] = _Running(job, message, message.checkpoint.step if job.checkpoint else -1)
        self._waiting.append(number)

    def send(self) -> float:
        """Sends what waits, or says in how many seconds that is due."""
        if self._waiting and (pause := self._due - time.monotonic()) > 0:
            return pause
        waiting, self._waiting = self._waiting, []
        for number in waiting:
            running = self._running[number]
            if pin := self._pins.get(running.job.model):
                pin.bind(running.message.request)
            # A replica that turns every job away always has the least load.
            channels = [self._connection.pick(self._retries.deadline) for _ in range(1 if running.bounced else 2)]
            self._stream(min(channels, key=self._load)).start(number, running.message)
        return math.inf

    def receive(self, stream: Stream, news: Any) -> Iterator[tuple[Job, Event]]:
        if news is None or isinstance(news, Setback | Exception):
            yield from self._end_stream(stream, news)
        elif news.id in stream.atoms:
            job = self._running[news.id].job
            yield from [(job, event) for event in self._events(stream, news)]

    def close(self) -> None:
        while self.streams:
            self.streams.pop().close()

    def _load(self, channel: Channel) -> int:
        return sum(stream.load for stream in self.streams if stream.channel is channel)

    def _stream(self, channel: Channel) -> Stream:
        since = time.monotonic() - _STREAM_SECONDS
        fit = [each for each in self.streams if each.channel is channel and each.opened > since and not each.troubled]
        if len(fit) >= _STREAMS:
            return min(fit, key=lambda stream: stream.load)
        self._client._check_open(self._connection)
        self.streams.append(Stream(channel, self._client._options(channel, self._retries), self._inbox))
        return self.streams[-1]

    def _events(self, stream: Stream, news: Any) -> Iterator[Event]:
        number, running = news.id, self._running[news.id]
        match news.WhichOneof("event"):
            case "started":
                self._check_model(stream, number, news.started)
            case "progress":
                self._reach(running, news.progress.step)
            case "frame":
                yield from self._show(stream, number, news.frame)
            case "checkpoint":
                running.message.checkpoint.CopyFrom(news.checkpoint)
                self._reach(running, news.checkpoint.step)
                yield _job.checkpoint(news.checkpoint)
            case "result":
                frame = running.job.frame(news.result.frame)
                yield self._finish(stream, number, frame, news.result.converged, news.result.failure or None)
            case "error":
                yield from self._fail(stream, number, news.error)

    def _check_model(self, stream: Stream, number: int, started: Any) -> None:
        running = self._running[number]
        pin = self._pins.get(running.job.model, Pin.of(started)).after(started)
        if isinstance(pin, Setback):
            stream.cancel(number)
            return self._requeue(stream, [number], pin)
        self._pins[running.job.model] = pin
        self._reach(running, 0)
        self._client._warn(started.warnings)

    def _reach(self, running: _Running, step: int) -> None:
        """Steps that are taken again do not count, lest a job that brings down each replica be tried for ever."""
        if step > running.furthest:
            running.furthest, self._client._reached = step, True
            self._retries.progress()

    def _show(self, stream: Stream, number: int, message: Any) -> Iterator[Event]:
        running, step, energy = self._running[number], message.step, message.response.energy
        self._reach(running, step)
        if step > running.shown:
            running.shown, running.shown_energy, frame = step, energy, running.job.frame(message)
            yield frame
            if running.job.until and running.job.until(frame):
                stream.cancel(number)
                yield self._finish(stream, number, running.job.frame(message), True, None)
        elif running.message.checkpoint.step < step == running.shown and running.shown_energy not in (None, energy):
            self._client._warn([_OTHER_BITS])

    def _finish(
        self, stream: Stream, number: int, frame: Frame, converged: bool, error: str | None
    ) -> SimulationResult:
        running = self._running.pop(number)
        self._retries.progress()
        self._release(stream, number)
        sha256 = self._pins[running.job.model].sha256
        return SimulationResult(frame.atoms, frame.energy, converged, frame.step, error, sha256)

    def _fail(self, stream: Stream, number: int, status: Any) -> Iterator[Error]:
        failure = _failures.of_status(status.code, status.message, stream.channel.target)
        if isinstance(failure, Setback) and failure.cause is Cause.OTHER_MODEL:
            failure = self._blame(self._running[number], failure)
        if isinstance(failure, Setback):
            self._requeue(stream, [number], failure)
        elif isinstance(failure, AuthenticationError) or status.code == grpc.StatusCode.NOT_FOUND.value[0]:
            raise failure
        else:
            del self._running[number]
            self._release(stream, number)
            yield failure

    def _blame(self, running: _Running, setback: Setback) -> Setback | Error:
        """Either the job's checkpoint is of another model than its fellows', or the replica has lost theirs."""
        pin, checkpoint = self._pins.get(running.job.model), running.message.checkpoint
        if checkpoint.state and not (pin and pin.after(checkpoint) == pin):
            return ModelChangedError(setback.reason)
        return pin.lost(setback.reason) if pin else setback

    def _end_stream(self, stream: Stream, ending: Setback | Exception | None) -> Iterator[tuple[Job, Event]]:
        failure = ending or ServerError("the server ended the stream with simulations unfinished")
        numbers = list(stream.atoms)
        if isinstance(failure, Setback):
            return self._requeue(stream, numbers, failure)
        if not isinstance(failure, LimitError | InvalidRequestError):
            raise failure
        # One message was too large. The server has halted the others.
        largest = max(numbers, key=lambda number: self._running[number].message.ByteSize())
        for number in numbers:
            self._release(stream, number)
        self._waiting += [number for number in numbers if number != largest]
        yield self._running.pop(largest).job, failure

    def _requeue(self, stream: Stream, numbers: list[int], setback: Setback) -> None:
        """The stream's other jobs stay, since a server that is stopping has checkpoints for them."""
        for number in numbers:
            self._running[number].bounced = True
            self._release(stream, number)
        self._waiting += numbers
        if not stream.troubled:
            stream.troubled = True
            pause = self._client._pause(self._connection, stream.channel, setback, self._retries)
            self._due = time.monotonic() + pause

    def _release(self, stream: Stream, number: int) -> None:
        stream.forget(number)
        if not stream.atoms:
            self.streams.remove(stream)
            stream.close()
