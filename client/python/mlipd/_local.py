"""A server that belongs to this process."""

import os
import re
import shutil
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import IO, NoReturn

from ._errors import ServerError

Sources = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_READY = "listening on "

# Held here so that a server lives on when its caller keeps nothing but the address.
_running: set["LocalServer"] = set()
# Also of those that have ended.
_addresses: set[str] = set()

# A job may have these set for a shared server.
_NOT_INHERITED = re.compile(
    "MLIPD_(CONFIG|MODEL|TERM|EMBEDDING|LISTEN|PROBE_LISTEN|TOKENS|TLS_.*|LOG_FORMAT|SHUTDOWN_.*|OTLP_ENDPOINT)"
)


class LocalServer:
    """What `local_server` returns. The server stops at `close`, after a `with` block, or when this process ends."""

    address: str
    """`127.0.0.1:PORT`"""

    def __init__(self, arguments: list[str]) -> None:
        inherited = {name: value for name, value in os.environ.items() if not _NOT_INHERITED.fullmatch(name)}
        # The server exits when its input closes, which the kernel sees to even if this process is killed. In a
        # session of its own it is spared the Ctrl-C that interrupts a notebook's cell.
        self._process = subprocess.Popen(
            [_executable(), "serve", "--listen=127.0.0.1:0", "--exit-with-stdin", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={"MLIPD_LOG": "warn", **inherited},
            start_new_session=True,
            bufsize=0,
        )
        assert self._process.stdin and self._process.stdout and self._process.stderr
        # The output stays open because the server writes a line for each further listener.
        self._lifeline, self._output = self._process.stdin, self._process.stdout
        _running.add(self)
        log: deque[str] = deque(maxlen=20)
        relay = threading.Thread(target=_relay, args=(self._process.stderr, log), daemon=True)
        relay.start()
        try:
            line = self._output.readline().decode()
            if not line.startswith(_READY):
                status = self._process.wait()
                relay.join()
                errors = [entry.removeprefix("error: ") for entry in log if entry.startswith("error: ")]
                raise ServerError((errors[-1] if errors else "".join(log)).strip() or f"mlipd ended with {status}")
        except BaseException:
            self.close()
            raise
        self.address = line.removeprefix(_READY).strip()
        _addresses.add(self.address)

    @property
    def pid(self) -> int:
        """The server's process id."""
        return self._process.pid

    def close(self) -> None:
        """Stops the server, and waits until it has gone."""
        if self in _running:
            _running.discard(self)
            self._lifeline.close()
            self._process.kill()
            self._process.wait()
            self._output.close()

    def __enter__(self) -> "LocalServer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a LocalServer stays with its process and cannot be copied; pass its `address`")


def local_server(
    model: Sources = "7net-0",
    dtype: str = "float32",
    threads: int | None = None,
    device: str | None = None,
    *,
    embeddings: Mapping[str, str | os.PathLike[str]] | None = None,
) -> LocalServer:
    """Starts a server on a free loopback port, and returns once it is ready.

    `model` is a name from `mlipd models`, a path or a URL, a list of those for a committee, or "none".
    `threads` defaults to the cores that this process may use.
    `device` is "auto", "cpu", "cuda", "cuda:N", "wgpu" or "wgpu:N". It defaults to MLIPD_DEVICE, or else to "auto".
    `embeddings` has the files of EMLE models by name.
    """
    options = {"model": ",".join(members(model)), "dtype": dtype, "threads": threads, "device": device}
    files = [f"--embedding={name}={os.fspath(path)}" for name, path in (embeddings or {}).items()]
    return LocalServer([*(f"--{name}={value}" for name, value in options.items() if value is not None), *files])


def members(model: Sources) -> list[str]:
    """The one source, or those of a committee."""
    sources = [os.fspath(each) for each in ([model] if isinstance(model, str | os.PathLike) else model)]
    if not sources or (len(sources) > 1 and any("," in source for source in sources)):
        raise ValueError(f"a committee needs members, and none may have a comma in its name: {sources}")
    return sources


def is_own(address: str) -> bool:
    """Whether this process, or one that it was forked from, has started a server there."""
    return address in _addresses


def _executable() -> str:
    """The command that was installed with this package, which need not be on the path."""
    installed = [Path(file.locate()) for file in metadata.files("mlipd") or [] if file.name == "mlipd"]
    # `pip install --target` puts commands beside the package, and records them elsewhere.
    for path in [Path(__file__).parents[1] / "bin" / "mlipd", *installed]:
        if path.is_file():
            return str(path)
    if found := shutil.which("mlipd"):
        return found
    raise ServerError("the mlipd command is missing; install the package again")


def _relay(source: IO[bytes], log: deque[str]) -> None:
    """Passes on the server's warnings and download messages, and keeps the last in case it fails."""
    with source:
        for line in source:
            log.append(line.decode(errors="replace"))
            if not line.startswith(b"error: "):
                print(log[-1], end="", file=sys.stderr)


def _disown() -> None:
    """A forked child must neither keep its parent's servers alive nor stop them."""
    while _running:
        _running.pop()._lifeline.close()


os.register_at_fork(after_in_child=_disown)
