"""A server on one node of a cluster, which is started again when it ends."""

import tempfile
import threading
from pathlib import Path

from ._errors import ServerError
from ._local import LocalServer


class _NodeServer(LocalServer):
    def __init__(self, host: str, arguments: list[str]) -> None:
        super().__init__([f"--listen={f'[{host}]' if ':' in host else host}:0", *arguments])
        # The first line was for loopback.
        if not (line := self._output.readline().decode()):
            self.close()
            raise ServerError("mlipd ended as soon as it had started")
        self.address = line.split()[-1]

    def wait(self) -> None:
        self._process.wait()


class Replica:
    """Its server ends with the process that holds it. `stop` may be called while `serve` waits."""

    def __init__(self, host: str, arguments: list[str], token: str) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="mlipd-replica-")
        tokens = Path(self._folder.name, "tokens.toml")
        tokens.write_text(f'[[tokens]]\nname = "ray"\ntoken = "{token}"\n')
        self._host, self._arguments = host, [*arguments, f"--tokens={tokens}"]
        self._server: _NodeServer | None = None
        self._lock, self._stopped = threading.Lock(), False

    def serve(self) -> str:
        """Waits for the end of the server that it has, if any. Then it starts one, and gives its address."""
        if self._server:
            self._server.wait()
            self._server.close()
        with self._lock:
            if self._stopped:
                raise ServerError("the replica has been stopped")
            try:
                self._server = _NodeServer(self._host, self._arguments)
            except ServerError as error:
                raise ServerError(f"the replica on {self._host} cannot start: {error}") from None
            return self._server.address

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._server:
                self._server.close()
            self._folder.cleanup()
