"""The exceptions, and which gRPC codes each stands for."""

from grpc import StatusCode


class Error(Exception):
    """The base of every exception of this package."""


class InvalidRequestError(Error):
    """The structure, the model's name or the head is at fault. The same request would fail again."""


class LimitError(Error):
    """The structure is over one of the server's limits."""


class UnavailableError(Error):
    """The server cannot be reached, has a full queue, or did not answer in time. A later try may succeed."""


class ServerError(Error):
    """The server could not start, or failed in a way that is not the request's fault."""


_CLASSES: dict[int, type[Error]] = {
    StatusCode.INVALID_ARGUMENT.value[0]: InvalidRequestError,
    StatusCode.NOT_FOUND.value[0]: InvalidRequestError,
    StatusCode.RESOURCE_EXHAUSTED.value[0]: LimitError,
    StatusCode.UNAVAILABLE.value[0]: UnavailableError,
    StatusCode.DEADLINE_EXCEEDED.value[0]: UnavailableError,
    StatusCode.CANCELLED.value[0]: UnavailableError,
}


def from_status(code: int, message: str) -> Error:
    return _CLASSES.get(code, ServerError)(message)
