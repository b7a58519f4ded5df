"""Evaluating structures on a server."""

import os
import warnings
from collections.abc import Iterable
from typing import Any, Literal, overload

import grpc
from ase import Atoms

from . import _messages
from ._connection import Connection, call_error
from ._errors import Error, InvalidRequestError, ServerError, from_status
from ._results import ModelCard, Prediction

# A message that is too large for the server would end a stream, so structures beyond this go in calls of their own.
_STREAMED_ATOMS = 1_000_000


class Client:
    """A client of the server at `HOST:PORT`. It connects on first use, and threads may share it.

    `timeout` bounds each call in seconds, connecting included. Without it a call takes as long as its work does,
    and fails within a minute if the server stops responding.
    """

    def __init__(self, address: str = "127.0.0.1:50051", *, timeout: float | None = None) -> None:
        if not isinstance(address, str):
            raise TypeError(f"the address must be a string such as 'host:50051', not {type(address).__name__}")
        self._address = address
        # gRPC takes a deadline that is centuries away for one that has passed.
        self._timeout = None if timeout is None or timeout > 1e9 else timeout
        self._connection: Connection | None = None
        self._warned: set[str] = set()

    @overload
    def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        return_exceptions: Literal[False] = False,
    ) -> list[Prediction]: ...

    @overload
    def evaluate(
        self, structures: Iterable[Atoms], model: str | None = None, head: str | None = None, *, return_exceptions: bool
    ) -> list[Prediction | Error]: ...

    def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        return_exceptions: bool = False,
    ) -> list[Prediction] | list[Prediction | Error]:
        """One prediction for each structure, in order.

        `model` may be left out if the server has one, and `head` if the model has one. A structure that fails
        raises its error; with `return_exceptions`, the error takes the place of its prediction instead.
        """
        results: dict[int, Prediction | Error] = {}
        requests = {}
        for index, atoms in enumerate(structures):
            try:
                requests[index] = _messages.request(atoms, model, head)
            except InvalidRequestError as error:
                results[index] = error
        count = len(results) + len(requests)
        for index, request in list(requests.items()):
            if count == 1 or len(request.structure.numbers) > _STREAMED_ATOMS:
                results[index] = self._evaluate_one(requests.pop(index))
        if requests and (return_exceptions or not any(isinstance(result, Error) for result in results.values())):
            self._evaluate_many(requests, results, stop_at_error=not return_exceptions)
        if not return_exceptions:
            for index, result in results.items():
                if isinstance(result, Error):
                    raise type(result)(f"structure {index}: {result}") if count > 1 else result
        return [results[index] for index in range(count)]

    def models(self) -> list[ModelCard]:
        """The models that the server has loaded."""
        try:
            response = self._connect().list_models(_messages.ListModelsRequest(), timeout=self._timeout)
        except grpc.RpcError as error:
            raise call_error(self._address, error) from None
        return [_messages.card(model) for model in response.models]

    def close(self) -> None:
        """Closes the connection. A later call opens another."""
        connection, self._connection = self._connection, None
        if connection is not None and connection.process == os.getpid():
            connection.channel.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_connection": None}

    def __repr__(self) -> str:
        return f"Client({self._address!r})"

    def _connect(self) -> Connection:
        # A channel does not survive a fork.
        connection = self._connection
        if connection is None or connection.process != os.getpid():
            connection = self._connection = Connection(self._address)
        return connection

    def _evaluate_one(self, request: Any) -> Prediction | Error:
        try:
            return self._accept(self._connect().evaluate(request, timeout=self._timeout))
        except grpc.RpcError as error:
            return call_error(self._address, error)

    def _evaluate_many(
        self, requests: dict[int, Any], results: dict[int, Prediction | Error], stop_at_error: bool
    ) -> None:
        messages = (_messages.EvaluateStreamRequest(id=index, request=request) for index, request in requests.items())
        call = self._connect().evaluate_stream(messages, timeout=self._timeout)
        unanswered: Error = ServerError("the server ended the stream with no answer to this structure")
        try:
            for message in call:
                if message.HasField("response"):
                    results[message.id] = self._accept(message.response)
                    continue
                results[message.id] = from_status(message.error.code, message.error.message)
                if stop_at_error:
                    return
        except grpc.RpcError as error:
            unanswered = call_error(self._address, error)
        finally:
            call.cancel()
        for index in requests:
            results.setdefault(index, unanswered)

    def _accept(self, response: Any) -> Prediction:
        for warning in response.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                warnings.warn(warning, stacklevel=4)
        return _messages.prediction(response)
