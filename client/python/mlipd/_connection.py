"""A gRPC channel to one address, with the service's methods."""

import os
from typing import Any

import grpc

from ._errors import Error, ServerError, UnavailableError, from_status
from ._messages import message_class

_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    # Clusters set http_proxy for the way out to the internet, which leads to no server of theirs.
    ("grpc.enable_http_proxy", 0),
    # A server that has frozen or vanished fails a call within a minute, however long a healthy one may take.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    # By default a server that has come back may go unnoticed for two minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


def _method(name: str) -> tuple[str, Any, Any]:
    request, response = message_class(f"{name}Request"), message_class(f"{name}Response")
    return f"/mlipd.v1.PotentialService/{name}", request.SerializeToString, response.FromString


class Connection:
    def __init__(self, address: str) -> None:
        self.process = os.getpid()
        self.channel = grpc.insecure_channel(address, _OPTIONS)
        self.evaluate: Any = self.channel.unary_unary(*_method("Evaluate"))
        self.evaluate_stream: Any = self.channel.stream_stream(*_method("EvaluateStream"))
        self.list_models: Any = self.channel.unary_unary(*_method("ListModels"))


def call_error(address: str, error: grpc.RpcError) -> Error:
    """The exception for a failed call. It names the address unless the fault is the request's."""
    failure = from_status(error.code().value[0], error.details() or error.code().name)
    if isinstance(failure, UnavailableError | ServerError):
        return type(failure)(f"no result from an mlipd server at {address!r}: {failure}")
    return failure
