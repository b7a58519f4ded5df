"""What an address means to gRPC."""

import re
from dataclasses import dataclass
from urllib.parse import quote, unquote

_TCP = re.compile(r"(?P<resolver>dns://[^/]*/)?(?P<host>(\[[^\]]+\]|[^\s:/@\[\]]+):\d{1,5})")
_ABSOLUTE = re.compile(r"unix:(?://)?(/(?!/).*)")
_LOOPBACK = re.compile(r"dns:///(?:(localhost|127(?:\.(?:1\d\d|[1-9]?\d)){3})|\[(::1)\]):(\d+)")


@dataclass(frozen=True)
class Target:
    """One entry of an address. A host's name may stand for many replicas."""

    text: str
    uri: str
    tls: bool

    def nearby(self) -> str | tuple[str, int] | None:
        """Its socket's absolute path, or its IP address and port, if it is in plain text on this machine."""
        if path := _ABSOLUTE.fullmatch(self.uri):
            return unquote(path[1])
        if self.tls or not (parts := _LOOPBACK.fullmatch(self.uri)) or int(parts[3]) >= 2**16:
            return None
        return (parts[1] or parts[2]).replace("localhost", "127.0.0.1"), int(parts[3])


def targets(address: str) -> list[Target]:
    if not isinstance(address, str):
        raise TypeError(f"the address must be a string such as 'host:50051', not {type(address).__name__}")
    entries = [entry.strip() for entry in address.split(",")]
    # `tls://a:1,b:2` must not send the token to b in the clear.
    tls = any(entry.startswith("tls://") for entry in entries)
    return [_target(entry, tls) for entry in entries]


def is_address(text: str) -> bool:
    """As opposed to a model's source. One that only begins like an address is a wrong address."""
    first = text.split(",")[0].strip()
    return first.startswith(("unix:", "tls://", "dns://")) or bool(_TCP.fullmatch(first))


def _target(entry: str, tls: bool) -> Target:
    if entry.startswith("unix:") and entry != "unix:":
        return Target(entry, quote(entry, safe=":/"), tls=False)
    if parts := _TCP.fullmatch(entry.removeprefix("tls://")):
        return Target(entry, (parts["resolver"] or "dns:///") + parts["host"], tls)
    raise ValueError(f"an address is HOST:PORT, tls://HOST:PORT or unix:PATH, or several with commas, not {entry!r}")
