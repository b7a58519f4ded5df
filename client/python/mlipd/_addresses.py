"""What an address means to gRPC."""

import re
from dataclasses import dataclass
from urllib.parse import quote, unquote

_TCP = re.compile(r"(?P<resolver>dns://[^/]*/)?(?P<host>(\[[^\]]+\]|[^\s:/@\[\]]+):\d{1,5})")
_LOOPBACK = re.compile(r"dns:///(?:(localhost|127(?:\.\d{1,3}){3})|\[(::1)\]):(\d+)")


@dataclass(frozen=True)
class Target:
    """One entry of an address. A host's name may stand for many replicas."""

    text: str
    uri: str
    tls: bool

    def nearby(self) -> str | tuple[str, int] | None:
        """Its socket's path, or its host and port, if it is in plain text on this machine."""
        if self.uri.startswith("unix:"):
            return unquote(re.sub("^unix:(//(?=/))?", "", self.uri))
        parts = None if self.tls else _LOOPBACK.fullmatch(self.uri)
        return (parts[1] or parts[2], int(parts[3])) if parts and int(parts[3]) < 2**16 else None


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
