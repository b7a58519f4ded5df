"""Channels to the entries of an address, and whose turn it is.

gRPC balances over the addresses of one name. It has no way to take several names, so each gets a channel.
"""

import contextlib
import itertools
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from . import _direct, _forks
from ._addresses import Target
from ._credentials import Credentials
from ._errors import AuthenticationError, Error, UnavailableError
from ._failures import NOT_LISTENING, Cause, Setback
from ._http2 import GIVE_UP_AFTER, PING_AFTER, NotTakenError
from ._interrupts import call_grpc, in_background
from ._messages import ListModelsRequest, message_class

PICK_PAUSE = 0.002
_CONNECT_SECONDS = 5
_PROBE_SECONDS = _CONNECT_SECONDS + 1
_PROBE_INTERVAL = 1.0
_REOPEN_INTERVAL = 10.0

_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    # Clusters set http_proxy for the way out to the internet, which leads to no server of theirs.
    ("grpc.enable_http_proxy", 0),
    # A server that has frozen or vanished is noticed within half a minute, however long a healthy one may take.
    ("grpc.keepalive_time_ms", int(1000 * PING_AFTER)),
    ("grpc.keepalive_timeout_ms", int(1000 * GIVE_UP_AFTER)),
    ("grpc.http2.ping_timeout_ms", int(1000 * GIVE_UP_AFTER)),
    ("grpc.http2.max_pings_without_data", 0),
    # By default a server that has come back may go unnoticed for two minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Whatever its name says, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", _CONNECT_SECONDS * 1000),
    ("grpc.lb_policy_name", "round_robin"),
    # A name is looked up again when a connection ends, but by default not within 30 s of the last time.
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    ("grpc.dns_ares_query_timeout", 10_000),
    # SRV and TXT records would let DNS configure the client, and some resolvers never answer for them.
    ("grpc.dns_enable_srv_queries", 0),
    ("grpc.service_config_disable_resolution", 1),
]


def _method(name: str, service: str = "PotentialService") -> tuple[str, Any, Any]:
    request, response = message_class(f"{name}Request"), message_class(f"{name}Response")
    return f"/mlipd.v1.{service}/{name}", request.SerializeToString, response.FromString


def since(began: float, options: dict[str, Any]) -> dict[str, Any]:
    """Those options, with what is left of their timeout."""
    timeout = options["timeout"]
    return options if timeout is None else {**options, "timeout": timeout - (time.monotonic() - began)}


class _Stub:
    """gRPC's own objects."""

    def __init__(self, target: Target, credentials: Credentials) -> None:
        # Channels with the same options share their sockets, which a child must not do with its parent.
        options = [*_OPTIONS, ("mlipd.process", os.getpid())]
        # gRPC would give a socket's path as the authority, which is not valid HTTP/2.
        if target.uri.startswith("unix:"):
            options.append(("grpc.default_authority", "localhost"))
        if target.tls:
            channel = grpc.secure_channel(target.uri, credentials.tls(), options)
        else:
            channel = grpc.insecure_channel(target.uri, options)
        self.close = channel.close
        self.evaluate: Any = channel.unary_unary(*_method("Evaluate"))
        self.evaluate_stream: Any = channel.stream_stream(*_method("EvaluateStream"))
        self.list_models: Any = channel.unary_unary(*_method("ListModels"))
        self.simulate: Any = channel.stream_stream(*_method("Simulate", "SimulationService"))


class Channel:
    """The services' methods at one target. They take gRPC's options."""

    def __init__(self, target: Target, credentials: Credentials) -> None:
        self.target, self.headers, self.opened = target, credentials.headers(), time.monotonic()
        self._stub: _Stub = _forks.guarded(lambda: _forks.keep(self, _Stub(target, credentials)))
        self._direct = _direct.to(target)
        self.closed = False
        self.trusted = False
        """Whether it has answered a probe since it last failed."""
        self._probed = self._probe_ends = -math.inf

    def evaluate(self, request: Any, **options: Any) -> Any:
        if self._direct:
            began = time.monotonic()
            try:
                return self._direct.evaluate(self, request, **options)
            except NotTakenError:
                options = since(began, options)
        return self._call(lambda: self._stub.evaluate(request, **options))

    def list_models(self, **options: Any) -> Any:
        return self._call(lambda: self._stub.list_models(ListModelsRequest(), **options))

    def begin_evaluate(self, request: Any, **options: Any) -> Any:
        return self._call(lambda: _forks.follow(self._stub.evaluate.future(request, **options)))

    def evaluate_stream(self, requests: Iterator[Any], **options: Any) -> Any:
        return self._call(lambda: _forks.follow(self._stub.evaluate_stream(requests, **options)))

    def evaluate_directly(self, requests: Iterator[Any], **options: Any) -> Iterator[Any]:
        """The same call for a few small structures, on this thread. It may raise `NotTakenError` at first."""
        if not self._direct:
            raise NotTakenError
        return self._direct.call(self, "EvaluateStream", [*requests], **options)

    def simulate(self, requests: Iterator[Any], **options: Any) -> Any:
        # It may last for hours, and the thread that forks may be the one that it waits for.
        return self._call(lambda: _forks.follow(self._stub.simulate(requests, **options), wait=0))

    def close(self) -> None:
        self.closed = True
        if self._direct:
            self._direct.leave(self)
        # Closing waits for a thread of gRPC's, which runs no more once the interpreter collects its last objects.
        if not sys.is_finalizing():
            # The garbage collector may have freed the stub already.
            with contextlib.suppress(ReferenceError):
                call_grpc(self._stub.close)

    def make_way(self) -> None:
        if self._direct:
            self._direct.make_way()

    def _call(self, begin: Callable[[], Any]) -> Any:
        try:
            return call_grpc(begin)
        except ValueError:
            if self.closed:
                raise UnavailableError(f"the client of {self.target.text!r} was closed during the call") from None
            raise

    def probe(self) -> None:
        """Asks in the background whether the target answers, so that no request waits on one that does not."""
        if not self.probing() and not self.trusted and time.monotonic() > self._probed + _PROBE_INTERVAL:
            self._probed = time.monotonic()
            # A time rather than a flag, since Ctrl-C may keep the thread from starting.
            self._probe_ends = self._probed + _PROBE_SECONDS
            in_background("probe", self._ask)

    def probing(self) -> bool:
        return time.monotonic() < self._probe_ends

    def _ask(self) -> None:
        with contextlib.suppress(grpc.RpcError, Error):
            self.list_models(timeout=_PROBE_SECONDS, metadata=self.headers)
            self.trusted = True
        self._probe_ends = -math.inf


class Connection:
    """Threads share it with no lock: a race costs at most a spare probe or channel."""

    def __init__(self, targets: list[Target], credentials: Credentials) -> None:
        self.process, self.closed = os.getpid(), False
        self._credentials = credentials
        self._channels = [Channel(target, credentials) for target in targets]
        # Clients that make one call each must not all begin at the first entry.
        self._turns = itertools.count(int.from_bytes(os.urandom(2), "big"))

    def pick(self, deadline: float) -> Channel:
        """The next channel that is known to answer. If none does, each in turn, for a call to find out why."""
        self.probe()
        while not (channel := self.try_pick(deadline)):
            time.sleep(PICK_PAUSE)
        return channel

    def probe(self) -> None:
        """Begins to find out which channels answer, if there is a choice."""
        for channel in self._channels if len(self._channels) > 1 else ():
            channel.probe()

    def try_pick(self, deadline: float) -> Channel | None:
        """As `pick`, but None while that would wait for the probes."""
        if len(self._channels) == 1:
            return self._channels[0]
        waiting = sum(channel.probing() for channel in self._channels)
        trusted = [channel for channel in self._channels if channel.trusted]
        if waiting and not trusted and time.monotonic() < deadline:
            return None
        choice = trusted or self._channels
        return choice[next(self._turns) % len(choice)]

    def report(self, channel: Channel, setback: Setback) -> None:
        """Takes note that a call on `channel` has failed."""
        # Such a replica still serves the callers that want its model.
        if setback.cause is not Cause.OTHER_MODEL:
            channel.trusted = False
        if setback.cause is Cause.ABSENT and setback != NOT_LISTENING:
            channel.make_way()
        # A new channel reads the certificates again, and escapes gRPC's wait of up to two minutes between failed
        # look-ups. The old one closes when its last user lets go.
        unconnected = setback.cause in (Cause.ABSENT, Cause.HANDSHAKE, Cause.DISMISSED)
        if unconnected and time.monotonic() > channel.opened + _REOPEN_INTERVAL:
            try:
                fresh = Channel(channel.target, self._credentials)
            except AuthenticationError:
                # The files are half renewed. The old channel serves until the next failure.
                return
            self._channels = [fresh if each is channel else each for each in self._channels]

    def close(self) -> None:
        self.closed = True
        for channel in self._channels:
            channel.close()
