"""Keeping gRPC sound after Ctrl-C, which Python may raise between any two steps of the main thread's.

A plain call needs only its locks released. A stream has too much state for that, so it gets a thread of its own.
"""

import contextlib
import threading
import traceback
from collections.abc import Callable
from typing import Any

import grpc

from . import _failures, _forks
from ._addresses import Target

_LOCKING = (threading.Condition.__enter__.__code__, threading.Condition.__exit__.__code__)
_GENERATOR = contextlib._GeneratorContextManager
_YIELDING = (_GENERATOR.__enter__.__code__, _GENERATOR.__exit__.__code__)
_REENTRANT = type(threading.RLock())


def call_grpc(function: Callable[[], Any]) -> Any:
    """Raised just inside a `with`, an interrupt leaves a lock of gRPC's held, and other threads would wait for good."""
    try:
        return _forks.guarded(function)
    except BaseException as error:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_code in _YIELDING:
                frame.f_locals["self"].gen.close()
            # Only this kind of lock knows its owner, and refuses any other thread.
            if frame.f_code in _LOCKING and isinstance(lock := frame.f_locals["self"].release.__self__, _REENTRANT):
                with contextlib.suppress(RuntimeError):
                    lock.release()
        raise


def in_background(name: str, work: Callable[..., None], *arguments: Any) -> None:
    """Starts a thread that does not hold up the interpreter's exit."""
    try:
        threading.Thread(target=work, args=arguments, name=f"mlipd {name}", daemon=True).start()
    except RuntimeError as error:
        # An interrupt of the wait for the thread's start can come out as a complaint about a lock.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise


class Reader:
    """Begins a stream, and posts each response. At last it posts a `Setback`, an exception, or None if all is well."""

    def __init__(self, begin: Callable[[], Any], target: Target, post: Callable[[Any], None]) -> None:
        self._call: Any = None
        self._cancelled = False
        in_background("stream", self._read, begin, target, post)

    def cancel(self) -> None:
        self._cancelled = True
        if call := self._call:
            # It ends in a moment, which is worth a fork's wait.
            call_grpc(lambda: _forks.follow(call).cancel())

    def _begin(self, begin: Callable[[], Any]) -> None:
        self._call = begin()
        if self._cancelled:
            self.cancel()

    def _read(self, begin: Callable[[], Any], target: Target, post: Callable[[Any], None]) -> None:
        ending: object = None
        try:
            _forks.guarded(self._begin, begin)
            for response in self._call:
                post(response)
        except grpc.RpcError as error:
            ending = _failures.of_call(error, target)
        except Exception as error:
            ending = error
        self._call = None
        post(ending)
