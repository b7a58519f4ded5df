"""The token and the certificates, from arguments or else from the environment."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from ._errors import AuthenticationError

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Credentials:
    """Variables and files are read on connecting, so a pickle holds neither, and a renewed certificate is found."""

    token: str | None = field(repr=False)
    ca: File | None
    cert: File | None
    key: File | None

    def __post_init__(self) -> None:
        if not isinstance(self.token, str | None):
            raise TypeError(f"the token must be a string, not {type(self.token).__name__}")

    def headers(self) -> tuple[tuple[str, str], ...]:
        token = (os.environ.get("MLIPD_TOKEN", "") if self.token is None else self.token).strip()
        # gRPC's own complaint would quote it.
        if not (token.isascii() and token.isprintable()):
            raise AuthenticationError("the token must be one line of ASCII text")
        return (("authorization", f"Bearer {token}"),) if token else ()

    def tls(self) -> grpc.ChannelCredentials:
        # Left to itself, gRPC trusts a list of its own, which lacks the authorities that a site has installed.
        ca = _setting(self.ca, "MLIPD_CA") or ssl.get_default_verify_paths().cafile
        cert, key = _setting(self.cert, "MLIPD_CLIENT_CERT"), _setting(self.key, "MLIPD_CLIENT_KEY")
        if bool(cert) != bool(key):
            raise AuthenticationError("give both cert and key (MLIPD_CLIENT_CERT and MLIPD_CLIENT_KEY), or neither")
        credentials = grpc.ssl_channel_credentials(_read("ca", ca), _read("key", key), _read("cert", cert))
        # gRPC takes any bytes, and later fails to connect without saying why.
        checker = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            if ca:
                checker.load_verify_locations(ca)
        except OSError:
            raise AuthenticationError(f"the ca file {ca!r} holds no PEM certificate") from None
        try:
            if cert:
                checker.load_cert_chain(cert, key, password="")
        except OSError:
            raise AuthenticationError(f"{cert!r} and {key!r} are not a PEM certificate and its plain key") from None
        return credentials


def _setting(given: File | None, variable: str) -> str | None:
    return (os.environ.get(variable) if given is None else os.fspath(given)) or None


def _read(role: str, path: str | None) -> bytes | None:
    if path is None:
        return None
    if "-----BEGIN" in path:
        raise AuthenticationError(f"{role} must be the path of a PEM file, not its contents")
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise AuthenticationError(f"cannot read the {role} file {path!r}: {error.strerror}") from None
