"""As much of an HTTP/2 client (RFC 9113) as one small request at a time takes, on the caller's own thread."""

import contextlib
import functools
import math
import select
import socket
import struct
import time
import weakref

import hpack

from ._messages import varint

Headers = tuple[tuple[str, str], ...]

PING_AFTER, GIVE_UP_AFTER = 10.0, 20.0
"""Seconds of silence before a server is pinged, and then before it counts as frozen or gone."""

FRAME = 16_384
"""The bytes of a frame that every peer takes."""

BODY = 65_535
"""The bytes that may be sent before a server asks for more, unless it has said otherwise."""

_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GO_AWAY, _WINDOW, _CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
_END_STREAM, _ACK, _END_HEADERS, _PADDED, _PRIORITY = 1, 1, 4, 8, 32
_TABLE_SIZE, _PUSH, _STREAM_WINDOW = 1, 2, 4
_REFUSED_STREAM, _MOST = 7, 2**31 - 1
# The server is told to send more after so many bytes.
_RENEWAL = 1 << 20
# A script may have let SIGPIPE end it.
_QUIETLY = getattr(socket, "MSG_NOSIGNAL", 0)
_PREFIX, _NUMBER, _SETTING = struct.Struct(">IBI"), struct.Struct(">I"), struct.Struct(">HI")


class NotTakenError(Exception):
    """The server has not begun on the request."""


class LateError(Exception):
    """The deadline has passed. A `TimeoutError` may come from a signal handler of the user's."""


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return _PREFIX.pack(len(payload) << 8 | kind, flags, stream) + payload


# With no table, a block of headers needs none of those before it, and so most need not be read.
_OWN_SETTINGS = b"".join(_SETTING.pack(*each) for each in [(_TABLE_SIZE, 0), (_PUSH, 0), (_STREAM_WINDOW, _MOST)])
_GREETING = (
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
    + _frame(_SETTINGS, 0, 0, _OWN_SETTINGS)
    + _frame(_WINDOW, 0, 0, _NUMBER.pack(_MOST - BODY))
)


def encode(headers: Headers) -> bytes:
    """As literals that are never indexed (RFC 7541). hpack's encoder would write a token to the debug log."""

    def string(text: bytes) -> bytes:
        return (bytes([len(text)]) if len(text) < 127 else b"\x7f" + varint(len(text) - 127)) + text

    return b"".join(b"\x10" + string(name.encode()) + string(value.encode()) for name, value in headers)


@functools.lru_cache(maxsize=4)
def _decode(block: bytes) -> dict[bytes, bytes]:
    try:
        return {each[0]: each[1] for each in hpack.Decoder().decode(block, raw=True)}
    except hpack.HPACKError as error:
        raise ConnectionError(f"the headers cannot be read: {error}") from None


class Http2:
    """After any exception it must be closed. A break raises `ConnectionError`."""

    def __init__(self, connected: socket.socket, deadline: float) -> None:
        """Returns when the server has given its settings."""
        self._socket, self._readable = connected, select.poll()
        self._free = weakref.finalize(self, connected.close)
        # A daemon thread may still be calling then.
        self._free.atexit = False
        self._readable.register(connected, select.POLLIN)
        # A whole request fits in the buffer, so sending never waits.
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * BODY)
        connected.settimeout(None)
        self._unread = b""
        self._stream, self._last_stream = -1, _MOST
        self._window, self._stream_window, self._received = BODY, BODY, 0
        self._ending = False
        self._block, self._last_block = b"", False
        connected.sendall(_GREETING, _QUIETLY)
        while len(self._unread) < _PREFIX.size:
            self._receive(deadline)
        if self._unread[3] != _SETTINGS:
            raise ConnectionError("the server does not speak HTTP/2")
        while not self._frames():
            self._receive(deadline)

    def takes(self, size: int) -> bool:
        """Whether a body of so many bytes can be sent now, going by what the server has said since the last one."""
        try:
            while self._readable.poll(0):
                self._receive(math.inf)
                self._frames()
        except ConnectionError:
            return False
        return not self._ending and self._stream < _MOST and size <= min(self._window, self._stream_window)

    def send(self, headers: bytes, body: bytes) -> None:
        """Begins an exchange, with headers that fit in a frame and a body that it `takes`."""
        own = self._stream = self._stream + 2
        self._window, self._block, self._last_block = self._window - len(body), b"", False
        frames = _frame(_HEADERS, _END_HEADERS, own, headers)
        while len(body) > FRAME:
            frames, body = frames + _frame(_DATA, 0, own, body[:FRAME]), body[FRAME:]
        self._socket.sendall(frames + _frame(_DATA, _END_STREAM, own, body), _QUIETLY)

    def read(self, deadline: float) -> tuple[bytes, dict[bytes, bytes] | None]:
        """Waits for more of the response: any of its body, and at its end the last headers."""
        if self._stream > self._last_stream:
            raise NotTakenError
        self._receive(deadline)
        body = b""
        for kind, flags, stream, payload in self._frames():
            if stream != self._stream:
                continue
            if kind == _DATA:
                body += _content(flags & _PADDED, payload)
                if flags & _END_STREAM:
                    return body, _decode(self._block)
            elif kind in (_HEADERS, _CONTINUATION):
                if kind == _HEADERS:
                    self._block, self._last_block = _content(flags, payload), bool(flags & _END_STREAM)
                else:
                    self._block += payload
                if self._last_block and flags & _END_HEADERS:
                    return body, _decode(self._block)
            elif kind == _RESET:
                code = int.from_bytes(payload, "big")
                raise NotTakenError if code == _REFUSED_STREAM else ConnectionError(f"RST_STREAM with the code {code}")
        return body, None

    def interrupt(self) -> None:
        """Fails an exchange that another thread has under way."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """The server drops what it has under way, even if a child process has inherited the socket."""
        self.interrupt()
        self._free()

    def _tell(self, kind: int, flags: int, payload: bytes) -> None:
        """A server that has hung up may have answered first. Reading finds out."""
        with contextlib.suppress(ConnectionError):
            self._socket.sendall(_frame(kind, flags, 0, payload), _QUIETLY)

    def _receive(self, deadline: float) -> None:
        if not self._wait(PING_AFTER, deadline):
            self._tell(_PING, 0, bytes(8))
            if not self._wait(GIVE_UP_AFTER, deadline):
                raise ConnectionError("the server does not answer a ping")
        if not (data := self._socket.recv(1 << 16)):
            raise ConnectionError("the connection was closed")
        self._unread += data

    def _wait(self, seconds: float, deadline: float) -> bool:
        left = deadline - time.monotonic()
        if left > 0 and self._readable.poll(1000 * min(seconds, left)):
            return True
        if left <= seconds:
            raise LateError
        return False

    def _frames(self) -> list[tuple[int, int, int, bytes]]:
        """Those that have arrived whole, each with its kind, flags and stream. The connection's own are acted on."""
        data, start, frames = self._unread, 0, []
        while start + _PREFIX.size <= len(data):
            word, flags, stream = _PREFIX.unpack_from(data, start)
            if (end := start + _PREFIX.size + (word >> 8)) > len(data):
                break
            kind, stream, payload, start = word & 255, stream & _MOST, data[start + _PREFIX.size : end], end
            frames.append((kind, flags, stream, payload))
            if kind == _DATA:
                self._received += len(payload)
            elif stream == 0:
                self._follow(kind, flags, payload)
        self._unread = data[start:]
        if self._received >= _RENEWAL:
            self._tell(_WINDOW, 0, _NUMBER.pack(self._received))
            self._received = 0
        return frames

    def _follow(self, kind: int, flags: int, payload: bytes) -> None:
        number = int.from_bytes(payload[:4], "big") & _MOST
        if kind == _WINDOW:
            self._window += number
        elif kind == _GO_AWAY:
            self._ending, self._last_stream = True, number
        elif kind == _PING and not flags & _ACK:
            self._tell(_PING, _ACK, payload)
        elif kind == _SETTINGS and not flags & _ACK:
            if len(payload) % _SETTING.size:
                raise ConnectionError("the server's settings cannot be read")
            self._stream_window = dict(_SETTING.iter_unpack(payload)).get(_STREAM_WINDOW, self._stream_window)
            self._tell(_SETTINGS, _ACK, b"")


def _content(flags: int, payload: bytes) -> bytes:
    """Without any padding and priority."""
    if flags & _PADDED and payload:
        payload = payload[1 : len(payload) - payload[0]]
    return payload[5:] if flags & _PRIORITY else payload
