"""gRPC calls for a few small structures to a server on this machine, without grpcio.

grpcio hands each call between threads of its own, which takes a quarter of a small molecule's step. Here a process
has one socket for each such server, and one caller at a time. All other calls are left to grpcio, and so is finding
out why a server cannot be reached.
"""

import functools
import math
import os
import select
import socket
import time
import weakref
from collections.abc import Generator
from typing import Any, Protocol
from urllib.parse import unquote_to_bytes

import grpc
from google.protobuf.message import DecodeError

from ._addresses import Target
from ._failures import CODES
from ._http2 import BODY, FRAME, Headers, Http2, LateError, NotTakenError, encode
from ._messages import message_class

_GREETING_SECONDS = 0.5
_REOPEN_INTERVAL = 10.0

MOST_ATOMS = BODY // 24
"""The positions of more would not fit."""

# A flag that is zero, as nothing is compressed, and the length.
_PREFIX = 5
_RESPONSES = {method: message_class(f"{method}Response") for method in ["Evaluate", "EvaluateStream"]}
_COMMON = (":method", "POST"), (":scheme", "http"), ("content-type", "application/grpc"), ("te", "trailers")
_OF_HTTP = {
    b"401": grpc.StatusCode.UNAUTHENTICATED,
    b"403": grpc.StatusCode.PERMISSION_DENIED,
    **dict.fromkeys([b"429", b"502", b"503", b"504"], grpc.StatusCode.UNAVAILABLE),
}


class _CallError(grpc.RpcError):
    def __init__(self, code: grpc.StatusCode, details: str) -> None:
        self._code, self._details = code, details

    def code(self) -> grpc.StatusCode:
        return self._code

    def details(self) -> str:
        return self._details


class Caller(Protocol):
    closed: bool


class Direct:
    """Threads share it with no lock, which Ctrl-C could leave held: whoever pops the list has the turn."""

    def __init__(self, address: str | tuple[str, int], authority: str) -> None:
        self._address, self._authority = address, authority
        self._turn: list[Http2 | None] = [None]
        self._in_use: tuple[Caller, Http2] | None = None
        self._refused = -math.inf

    def call(
        self, caller: Caller, method: str, requests: list[Any], timeout: float | None, metadata: Headers
    ) -> Generator[Any, None, None]:
        """Sends all requests at once, and yields the responses. It raises what grpcio would, or `NotTakenError`."""
        body, deadline = b"", math.inf
        for request in requests:
            message = request.SerializeToString()
            body += len(message).to_bytes(_PREFIX, "big") + message
        if timeout is not None:
            metadata, deadline = (*metadata, _limit(timeout)), time.monotonic() + timeout
        headers = _headers(self._authority, method, metadata)
        if len(body) > BODY or len(headers) > FRAME or (timeout is not None and timeout <= 0):
            raise NotTakenError
        try:
            connection = self._turn.pop()
        except IndexError:
            raise NotTakenError from None
        unread, ending = bytearray(), None
        try:
            if not (connection and connection.takes(len(body))):
                connection = self._reopen(connection, len(body), deadline)
            self._in_use = caller, connection
            if caller.closed:
                raise NotTakenError
            connection.send(headers, body)
            while ending is None:
                more, ending = connection.read(deadline)
                unread += more
                while len(unread) >= (end := _PREFIX + int.from_bytes(unread[:_PREFIX], "big")):
                    yield _RESPONSES[method].FromString(bytes(unread[_PREFIX:end]))
                    del unread[:end]
        except LateError:
            raise _CallError(grpc.StatusCode.DEADLINE_EXCEEDED, "Deadline Exceeded") from None
        except ConnectionError as error:
            raise _CallError(grpc.StatusCode.UNAVAILABLE, f"the call broke off ({error})") from None
        except DecodeError:
            raise _CallError(grpc.StatusCode.INTERNAL, "a response cannot be read") from None
        finally:
            self._in_use = None
            self._turn.append(None if ending is None else connection)
            if connection and ending is None:
                connection.close()
        if ending.get(b"grpc-status") != b"0":
            raise _failure(ending)

    def evaluate(self, caller: Caller, request: Any, timeout: float | None, metadata: Headers) -> Any:
        """The unary call."""
        if len(request.structure.numbers) > MOST_ATOMS:
            raise NotTakenError
        responses = [*self.call(caller, "Evaluate", [request], timeout, metadata)]
        if len(responses) != 1:
            raise _CallError(grpc.StatusCode.INTERNAL, f"there are {len(responses)} responses to one request")
        return responses[0]

    def leave(self, caller: Caller) -> None:
        """Fails the caller's call if it has one under way, and closes the socket if no one has."""
        if (in_use := self._in_use) and in_use[0] is caller:
            in_use[1].interrupt()
        self._close_idle()

    def make_way(self) -> None:
        """For grpcio, which cannot connect: this socket may be the last that the server allows."""
        self._refused = time.monotonic()
        self._close_idle()

    def _close_idle(self) -> None:
        try:
            connection = self._turn.pop()
        except IndexError:
            return
        self._turn.append(None)
        if connection:
            connection.close()

    def _reopen(self, old: Http2 | None, size: int, deadline: float) -> Http2:
        if old:
            old.close()
        if (now := time.monotonic()) < self._refused + _REOPEN_INTERVAL:
            raise NotTakenError
        try:
            deadline = min(deadline, now + _GREETING_SECONDS)
            connection = Http2(_connect(self._address, deadline), deadline)
            if connection.takes(size):
                return connection
        except TimeoutError:
            # It is from a signal handler of the user's.
            raise
        except (OSError, LateError):
            pass
        self._refused = now
        raise NotTakenError


_shared: weakref.WeakValueDictionary[tuple[int, str], Direct] = weakref.WeakValueDictionary()


def to(target: Target) -> Direct | None:
    """This process's, if the target is on this machine."""
    if (address := target.nearby()) is None:
        return None
    authority = "localhost" if isinstance(address, str) else target.uri.removeprefix("dns:///")
    return _shared.setdefault((os.getpid(), target.uri), Direct(address, authority))


def _connect(address: str | tuple[str, int], deadline: float) -> socket.socket:
    """If it has failed, so does the first write."""
    family = socket.AF_UNIX if isinstance(address, str) else socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    with socket.socket(family) as trial:
        if family != socket.AF_UNIX:
            trial.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        trial.setblocking(False)
        trial.connect_ex(address)
        (writable := select.poll()).register(trial, select.POLLOUT)
        if not writable.poll(1000 * max(deadline - time.monotonic(), 0)):
            raise LateError
        return trial.dup()


@functools.lru_cache(maxsize=16)
def _headers(authority: str, method: str, metadata: Headers) -> bytes:
    return encode(((":authority", authority), (":path", f"/mlipd.v1.PotentialService/{method}"), *_COMMON, *metadata))


def _limit(seconds: float) -> tuple[str, str]:
    """The protocol allows eight digits."""
    return "grpc-timeout", f"{math.ceil(1000 * seconds)}m" if seconds < 1e4 else f"{math.ceil(seconds / 60)}M"


def _failure(headers: dict[bytes, bytes]) -> _CallError:
    if (status := headers.get(b"grpc-status", b"")).isdigit():
        text = unquote_to_bytes(headers.get(b"grpc-message", b"")).decode(errors="replace")
        return _CallError(CODES.get(int(status), grpc.StatusCode.UNKNOWN), text)
    # Something that is no gRPC server has answered, such as a proxy.
    status = headers.get(b":status", b"none")
    code = _OF_HTTP.get(status, grpc.StatusCode.UNKNOWN)
    return _CallError(code, f"the response has no gRPC status; its HTTP status is {status.decode(errors='replace')}")
