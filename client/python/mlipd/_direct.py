"""A gRPC call for a small structure to a server on this machine, without grpcio.

grpcio hands each call between threads of its own, which takes a quarter of a small molecule's step. Here a process
has one socket for each such server, and one caller at a time. All other calls are left to grpcio, and so is finding
out why a server cannot be reached.
"""

import functools
import math
import os
import socket
import time
import weakref
from typing import Any
from urllib.parse import unquote_to_bytes

import grpc
from google.protobuf.message import DecodeError

from ._addresses import Target
from ._failures import CODES
from ._http2 import LARGEST, Headers, Http2, LateError, NotTakenError, encode
from ._messages import message_class

_GREETING_SECONDS = 0.5
_REOPEN_INTERVAL = 10.0
_MOST_ATOMS = LARGEST // 24

_RESPONSE = message_class("EvaluateResponse")
_EVALUATE = (
    (":method", "POST"),
    (":scheme", "http"),
    (":path", "/mlipd.v1.PotentialService/Evaluate"),
    ("content-type", "application/grpc"),
    ("te", "trailers"),
)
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


class Direct:
    """Threads share it with no lock, which Ctrl-C could leave held: whoever pops the list has the turn."""

    def __init__(self, address: str | tuple[str, int], authority: str) -> None:
        self._address, self._authority = address, authority
        self._turn: list[Http2 | None] = [None]
        self._in_use: tuple[object, Http2] | None = None
        self._refused = -math.inf

    def evaluate(self, caller: object, request: Any, timeout: float | None, metadata: Headers) -> Any:
        """The response, or None if the server has not had the request. It raises what grpcio would."""
        if len(request.structure.numbers) > _MOST_ATOMS or (timeout is not None and timeout <= 0):
            return None
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        try:
            connection = self._turn.pop()
        except IndexError:
            return None
        try:
            message = request.SerializeToString()
            body = len(message).to_bytes(5, "big") + message
            headers = _headers(self._authority, metadata if timeout is None else (*metadata, _limit(timeout)))
            if max(len(body), len(headers)) > LARGEST:
                return None
            if not (connection and connection.takes(len(body))):
                if not (connection := self._reopen(connection, len(body), deadline)):
                    return None
            self._in_use = caller, connection
            answer = connection.exchange(headers, body, deadline)
        except BaseException as error:
            broken, connection = connection, None
            if broken:
                broken.close()
            match error:
                case NotTakenError():
                    return None
                case LateError():
                    raise _CallError(grpc.StatusCode.DEADLINE_EXCEEDED, "Deadline Exceeded") from None
                case ConnectionError():
                    raise _CallError(grpc.StatusCode.UNAVAILABLE, f"the call broke off ({error})") from None
            raise
        finally:
            self._in_use = None
            self._turn.append(connection)
        return _response(*answer)

    def leave(self, caller: object) -> None:
        """Fails the caller's call if it has one under way, and closes the socket if no one has."""
        if (in_use := self._in_use) and in_use[0] is caller:
            in_use[1].interrupt()
        try:
            connection = self._turn.pop()
        except IndexError:
            return
        self._turn.append(None)
        if connection:
            connection.close()

    def _reopen(self, old: Http2 | None, size: int, deadline: float) -> Http2 | None:
        if old:
            old.close()
        if (now := time.monotonic()) < self._refused + _REOPEN_INTERVAL:
            return None
        try:
            connection = Http2(_connect(self._address), min(deadline, now + _GREETING_SECONDS))
            if connection.takes(size):
                return connection
        except (OSError, LateError):
            pass
        self._refused = now
        return None


_shared: weakref.WeakValueDictionary[tuple[int, str], Direct] = weakref.WeakValueDictionary()


def to(target: Target) -> Direct | None:
    """This process's, if the target is on this machine."""
    if (address := target.nearby()) is None:
        return None
    authority = "localhost" if isinstance(address, str) else target.uri.removeprefix("dns:///")
    return _shared.setdefault((os.getpid(), target.uri), Direct(address, authority))


def _connect(address: str | tuple[str, int]) -> socket.socket:
    if not isinstance(address, str):
        connected = socket.create_connection(address, _GREETING_SECONDS)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        return connected
    with socket.socket(socket.AF_UNIX) as trial:
        trial.settimeout(_GREETING_SECONDS)
        trial.connect(address)
        return trial.dup()


@functools.lru_cache(maxsize=16)
def _headers(authority: str, metadata: Headers) -> bytes:
    return encode(((":authority", authority), *_EVALUATE, *metadata))


def _limit(seconds: float) -> tuple[str, str]:
    """The protocol allows eight digits."""
    return "grpc-timeout", f"{math.ceil(1000 * seconds)}m" if seconds < 1e4 else f"{math.ceil(seconds / 60)}M"


def _response(body: bytes, headers: dict[bytes, bytes]) -> Any:
    status = headers.get(b"grpc-status", b"")
    if status == b"0":
        try:
            if body and int.from_bytes(body[:5], "big") == len(body) - 5:
                return _RESPONSE.FromString(body[5:])
        except DecodeError:
            pass
        raise _CallError(grpc.StatusCode.INTERNAL, "the response is not one whole message")
    if status.isdigit():
        text = unquote_to_bytes(headers.get(b"grpc-message", b"")).decode(errors="replace")
        raise _CallError(CODES.get(int(status), grpc.StatusCode.UNKNOWN), text)
    # Something that is no gRPC server has answered, such as a proxy.
    status = headers.get(b":status", b"")
    code = _OF_HTTP.get(status, grpc.StatusCode.UNKNOWN)
    raise _CallError(code, f"the response has no gRPC status, and the HTTP status {status.decode(errors='replace')}")
