"""What a gRPC status means, and whether to try again."""

import re
from dataclasses import dataclass
from enum import Enum, auto

import grpc
from grpc import StatusCode

from ._addresses import Target
from ._errors import AuthenticationError, Error, InvalidRequestError, LimitError, ServerError


class Cause(Enum):
    ABSENT = auto()
    """No connection could be made."""
    HANDSHAKE = auto()
    """TLS failed."""
    DISMISSED = auto()
    """The peer hung up just after the handshake, which is all that gRPC sees when its certificate is refused."""
    INTERRUPTED = auto()
    """The server or a proxy asked for another try, or the call broke off."""
    OTHER_MODEL = auto()
    """The replica lacks the model that gave the earlier results."""
    DEADLINE = auto()


@dataclass(frozen=True)
class Setback:
    """A failure that is not the request's fault."""

    cause: Cause
    reason: str


NOT_LISTENING = Setback(Cause.ABSENT, "nothing is listening")

CODES = {code.value[0]: code for code in StatusCode}

# gRPC gives one code to a server that says it is unavailable and to one that is not there, and another both to a
# fault in the server and to a proxy that cuts a call short. Only its words tell them apart.
_UNRESOLVED = re.compile(r"DNS resolution failed|errors resolving|empty address list|no addresses")
_UNCONNECTED = re.compile(r"failed to connect to all addresses|connections to all backends failing")
_NO_LISTENER = re.compile(r"Connection refused|No such file or directory")
_BAD_TLS = re.compile(r"SSL_ERROR_SSL|CERTIFICATE|_ALERT_|[Vv]erification|not in peer certificate|ALPN")
_HUNG_UP = re.compile(
    r"Socket closed|End of TCP stream|Endpoint read failed|Connection reset|Broken pipe|parsing HTTP/2|unwrap|Unwrap"
)
_CUT_SHORT = re.compile(r"RST_STREAM|Stream removed|GOAWAY|Socket closed|Connection reset")


def of_call(error: grpc.RpcError, target: Target) -> Setback | Error:
    code, text = error.code(), error.details() or error.code().name
    if code in (StatusCode.INTERNAL, StatusCode.UNKNOWN, StatusCode.RESOURCE_EXHAUSTED) and _CUT_SHORT.search(text):
        return Setback(Cause.INTERRUPTED, f"the call broke off ({text})")
    if code == StatusCode.UNAVAILABLE and _UNCONNECTED.search(text):
        return _unconnected(re.sub(r".*last error: (\w+: )?", "", text), target)
    if code == StatusCode.UNAVAILABLE and _UNRESOLVED.search(text):
        return Setback(Cause.ABSENT, f"the name has no address ({text})")
    return of_status(code.value[0], text, target)


def of_status(number: int, text: str, target: Target) -> Setback | Error:
    match CODES.get(number):
        case StatusCode.INVALID_ARGUMENT | StatusCode.NOT_FOUND:
            return InvalidRequestError(text)
        case StatusCode.RESOURCE_EXHAUSTED:
            return LimitError(text)
        case StatusCode.UNAUTHENTICATED | StatusCode.PERMISSION_DENIED:
            return AuthenticationError(f"{target.text!r} refused access: {text}; check `token` or MLIPD_TOKEN")
        case StatusCode.FAILED_PRECONDITION:
            return Setback(Cause.OTHER_MODEL, text)
        case StatusCode.UNAVAILABLE | StatusCode.CANCELLED:
            return Setback(Cause.INTERRUPTED, text)
        case StatusCode.DEADLINE_EXCEEDED:
            return Setback(Cause.DEADLINE, text)
        case _:
            return ServerError(f"no result from an mlipd server at {target.text!r}: {text}")


def _unconnected(text: str, target: Target) -> Setback:
    if _NO_LISTENER.search(text):
        return NOT_LISTENING
    if target.tls and "WRONG_VERSION_NUMBER" in text:
        return Setback(Cause.HANDSHAKE, "the server answers in plain text; leave out tls://")
    if target.tls and _BAD_TLS.search(text):
        return Setback(Cause.HANDSHAKE, text)
    if not target.tls and _HUNG_UP.search(text):
        advice = "it may be at its max_connections; if it uses TLS, begin the address with tls://"
        return Setback(Cause.ABSENT, f"the server hung up ({text}); {advice}")
    if _HUNG_UP.search(text) and "handshake" not in text.lower():
        return Setback(Cause.DISMISSED, f"the server hung up, as it does for a missing or wrong certificate ({text})")
    return Setback(Cause.ABSENT, f"cannot connect ({text})")
