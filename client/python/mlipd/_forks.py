"""Keeping gRPC sound across a fork.

gRPC survives one only if no thread is inside it. Otherwise the child may hang or abort, and with an older release
the parent may too. So a fork waits for the calls that are under way, and holds back new ones.
"""

import atexit
import contextlib
import ctypes
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from ._errors import Error

T = TypeVar("T")

_LONGEST_WAIT = 10.0
"""Seconds from the start of a call."""

_PAUSE = 0.001

# There is no lock, which Ctrl-C or a thread that the fork leaves behind could keep for good.
_busy: dict[object, float] = {}
"""The threads and the background calls that are in gRPC, and until when a fork waits for each."""
_forking: dict[int, bool] = {}
"""The threads that are about to fork, and whether each has given up waiting for a call."""
_kept: dict[object, object] = {}
_put_off: list[object] = []
"""The keys of those that are to be freed after the fork."""
_torn = False


def guarded(function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Calls into gRPC, at a time when no other thread forks."""
    if _torn:
        raise Error(
            "this process was forked during a simulation or a long call of its parent's, and gRPC cannot work after "
            "that; start the processes first, or use multiprocessing's spawn or forkserver method"
        )
    thread = threading.get_ident()
    if thread in _busy:
        return function(*arguments, **options)
    try:
        while True:
            while _forking and thread not in _forking:
                time.sleep(_PAUSE)
            _busy[thread] = time.monotonic() + _LONGEST_WAIT
            # A fork may have begun since the last look.
            if not _forking or thread in _forking:
                return function(*arguments, **options)
            del _busy[thread]
    finally:
        _busy.pop(thread, None)


def follow(call: Any, wait: float = _LONGEST_WAIT) -> Any:
    """Makes a fork wait up to so many seconds from now for the end of a call that runs in the background."""
    key = object()
    try:
        _busy[key] = time.monotonic() + wait
        call.add_done_callback(lambda _: _busy.pop(key, None))
    except BaseException:
        _busy.pop(key, None)
        raise
    return call


def keep(owner: object, parts: object) -> Any:
    """A proxy for gRPC's objects, which live as long as `owner`. Freeing them closes a channel, so it is guarded."""
    key = object()
    _kept[key] = parts
    weakref.finalize(owner, _free, key).atexit = False
    return weakref.proxy(parts)


def _free(key: object) -> None:
    """It must not wait: the garbage collector may run it in the very thread that the fork waits for."""
    try:
        _busy[key] = time.monotonic() + _LONGEST_WAIT
        if _forking:
            _put_off.append(key)
        else:
            _kept.pop(key, None)
    finally:
        _busy.pop(key, None)


def _abandon() -> None:
    """In a child and at exit, closing a channel would wait for threads that run no more. So none is ever freed."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_kept.copy()))
    _kept.clear()


def _before() -> None:
    _forking[threading.get_ident()] = True
    while time.monotonic() < max(ends := _busy.copy().values(), default=0):
        time.sleep(_PAUSE)
    # Whoever is busy after this look is about to step back.
    _forking[threading.get_ident()] = bool(ends)


def _in_parent() -> None:
    _forking.pop(threading.get_ident(), None)
    with contextlib.suppress(IndexError):
        for _ in range(len(_put_off)):
            _free(_put_off.pop(0))


def _in_child() -> None:
    global _torn
    _torn = _torn or _forking.get(threading.get_ident(), bool(_busy))
    _busy.clear()
    _forking.clear()
    _abandon()


os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
atexit.register(_abandon)
