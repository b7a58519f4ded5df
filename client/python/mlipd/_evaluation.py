"""Structures on their way to results, through as many calls as it takes, and all from one model."""

import queue
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import grpc

from . import _failures, _messages
from ._connection import Channel, since
from ._direct import MOST_ATOMS
from ._errors import Error, InvalidRequestError, LimitError, ServerError
from ._failures import Cause, Setback
from ._http2 import NotTakenError
from ._interrupts import Reader
from ._results import Prediction

# A message that is too large for the server would end a stream, so structures beyond this go in calls of their own.
_STREAMED_ATOMS = 50_000


def _size(request: Any) -> int:
    """Its atoms, as many again for each vector, and its point charges."""
    return len(request.structure.numbers) + len(request.hessian_vectors) // 3 + len(request.point_charges.charges)


@dataclass(frozen=True)
class Pin:
    """The model that gave the first result. A server may keep it under another name, and it is still the same."""

    name: str
    sha256: str
    precision: str
    embedding: str
    """What tells its EMLE model from others, or empty."""

    @classmethod
    def of(cls, response: Any) -> "Pin":
        return cls(response.model, response.model_sha256, response.precision, response.embedding_fingerprint)

    def bind(self, request: Any) -> None:
        request.model, request.model_sha256, request.precision = self.name, self.sha256, self.precision

    def after(self, response: Any) -> "Pin | Setback":
        """The pin from now on, unless the response is another model's."""
        if (response.model_sha256, response.precision) != (self.sha256, self.precision):
            return self.lost(f"the server answers with {response.model_sha256[:12]}, {response.precision}")
        if response.embedding_fingerprint in ("", self.embedding):
            return self
        if self.embedding:
            return self.lost(f"its embedding was {self.embedding}, and is now {response.embedding_fingerprint}")
        return replace(self, embedding=response.embedding_fingerprint)

    def lost(self, instead: str) -> Setback:
        model = f"{self.name!r} (SHA-256 {self.sha256[:12]}, {self.precision})"
        return Setback(Cause.OTHER_MODEL, f"the model {model} that gave the earlier results has changed: {instead}")


class Evaluation:
    def __init__(
        self, requests: Iterable[Callable[[], Any]], pin: Pin | None = None, stop_at_error: bool = True
    ) -> None:
        """Each of `requests` makes a message, or raises that structure's error."""
        self.pin, self._stop_at_error, self._streamed_atoms = pin, stop_at_error, _STREAMED_ATOMS
        self.unanswered: dict[int, Any] = {}
        self.remarks: dict[str, None] = {}
        """The server's warnings, in order."""
        self._predictions: dict[int, Prediction] = {}
        self._errors: dict[int, Error] = {}
        self.count = 0
        self.abandoned: Error | None = None
        """What has ended all that were unanswered."""
        for make in requests:
            self.add(make)

    def add(self, make: Callable[[], Any]) -> None:
        try:
            self.unanswered[self.count] = make()
        except InvalidRequestError as error:
            self._errors[self.count] = error
        self.count += 1

    def size(self, index: int) -> int:
        """Of its request, or 0 if that has been answered or refused."""
        return _size(self.unanswered[index]) if index in self.unanswered else 0

    def finished(self) -> bool:
        return not self.unanswered or (self._stop_at_error and bool(self._errors))

    def advance(self, channel: Channel, options: dict[str, Any]) -> Setback | None:
        """Makes one call with requests that are unanswered."""
        for index, request in self.unanswered.items():
            if len(self.unanswered) == 1 or _size(request) > self._streamed_atoms:
                return self.settle(index, channel, partial(channel.evaluate, self.request(index), **options))
        return self._stream(channel, options)

    def abandon(self, error: Error) -> None:
        """Makes `error` the result of all that is unanswered."""
        if self.unanswered:
            self._errors.update(dict.fromkeys(self.unanswered, error))
            self.unanswered.clear()
            self.abandoned = error

    def results(self) -> list[Prediction | Error]:
        return [self._errors.get(index) or self._predictions[index] for index in range(self.count)]

    def predictions(self) -> list[Prediction]:
        """Raises the first error, if there was one."""
        for index, error in self._errors.items():
            raise type(error)(f"structure {index}: {error}") if self.count > 1 else error
        return [self._predictions[index] for index in range(self.count)]

    def request(self, index: int) -> Any:
        """For a call of its own."""
        self._bind(self.unanswered[index])
        return self.unanswered[index]

    def settle(self, index: int, channel: Channel, outcome: Callable[[], Any]) -> Setback | None:
        """Takes the response of that call, or the error that `outcome` raises."""
        try:
            response = outcome()
        except grpc.RpcError as error:
            return self._reject(index, _failures.of_call(error, channel.target))
        return self._accept(index, response)

    def _stream(self, channel: Channel, options: dict[str, Any]) -> Setback | None:
        latest = None
        with closing(self._responses(channel, options)) as responses:
            for message in responses:
                if isinstance(message, Setback | Error):
                    return self._end(message)
                if isinstance(message, Exception):
                    raise message
                if message.HasField("response"):
                    setback = self._accept(message.id, message.response)
                else:
                    failure = _failures.of_status(message.error.code, message.error.message, channel.target)
                    setback = self._reject(message.id, failure)
                latest = setback or latest
                if (setback and setback.cause is Cause.OTHER_MODEL) or (self._stop_at_error and self._errors):
                    return setback
        return latest or self._end(ServerError("the server ended the stream with no answer to this structure"))

    def _responses(self, channel: Channel, options: dict[str, Any]) -> Generator[Any, None, None]:
        """Those of a stream as they come, and then any `Setback` or exception that has ended it."""
        began = time.monotonic()
        if sum(map(_size, self.unanswered.values())) <= MOST_ATOMS:
            with suppress(NotTakenError):
                try:
                    yield from channel.evaluate_directly(self._messages([*self.unanswered.items()]), **options)
                except grpc.RpcError as error:
                    yield _failures.of_call(error, channel.target)
                return
        inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        begin = partial(channel.evaluate_stream, self._messages([*self.unanswered.items()]), **since(began, options))
        reader = Reader(begin, channel.target, inbox.put)
        try:
            while (message := inbox.get()) is not None:
                yield message
        finally:
            reader.cancel()

    def _messages(self, requests: list[tuple[int, Any]]) -> Iterator[Any]:
        """May run in a thread of gRPC's. What it sends before the first answer has no pin, so replies are checked."""
        for index, request in requests:
            message = _messages.EvaluateStreamRequest(id=index, request=request)
            self._bind(message.request)
            yield message

    def _bind(self, request: Any) -> None:
        if self.pin:
            self.pin.bind(request)

    def _accept(self, index: int, response: Any) -> Setback | None:
        pin = self.pin.after(response) if self.pin else Pin.of(response)
        if isinstance(pin, Setback):
            return pin
        self.pin = pin
        if remarks := response.warnings:
            self.remarks.update(dict.fromkeys(remarks))
        self._predictions[index] = _messages.prediction(response)
        del self.unanswered[index]
        return None

    def _reject(self, index: int, failure: Setback | Error) -> Setback | None:
        if isinstance(failure, Setback):
            return self.pin.lost(failure.reason) if self.pin and failure.cause is Cause.OTHER_MODEL else failure
        self._errors[index] = failure
        del self.unanswered[index]
        return None

    def _end(self, failure: Setback | Error) -> Setback | None:
        """Deals with the end of a stream, which concerns no structure in particular."""
        if isinstance(failure, Setback):
            return failure
        if isinstance(failure, LimitError) and self.unanswered:
            # This server's limit on a message is a low one.
            self._streamed_atoms = max(map(_size, self.unanswered.values())) // 2 - 1
        else:
            self.abandon(failure)
        return None
