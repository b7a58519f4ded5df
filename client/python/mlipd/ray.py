"""Servers on the nodes of a Ray cluster. It needs the extra `mlipd[ray]`."""

import secrets
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from ._client import Client
from ._errors import ServerError, UnavailableError
from ._following import FollowingClient
from ._local import Sources, members
from ._replica import Replica
from ._retries import PATIENCE
from ._tasks import check_count

try:
    import ray
except ModuleNotFoundError as error:
    if error.name != "ray":
        raise
    raise ModuleNotFoundError("mlipd.ray needs Ray: pip install 'mlipd[ray]'", name="ray") from None

__all__ = ["Replicas"]

_STOP_SECONDS = 5
_RESTART_SECONDS = 10


class _Actor(Replica):
    def __init__(self, arguments: list[str], token: str) -> None:
        super().__init__(ray.util.get_node_ip_address(), arguments, token)

    def replace(self, pause: float) -> str:
        time.sleep(pause)
        return self.serve()


class Replicas:
    """Starts `count` servers as Ray actors, spread over the nodes, and returns once all are ready.

    Each takes `cpus` cores, which are its threads, and `gpus` CUDA devices. `model` and `dtype` are as for
    `local_server`; a file must have the same path on every node. `timeout` bounds the seconds until all are ready.

    One that ends is replaced, on another node if need be. All stop at `close`, after a `with` block, or when this
    process ends.
    """

    client: Client
    """A client of them all, which finds the replacements too."""
    token: str
    """What they ask of any client."""

    def __init__(
        self,
        model: Sources = "7net-0",
        count: int = 1,
        *,
        cpus: int = 1,
        gpus: int = 0,
        dtype: str = "float32",
        timeout: float = PATIENCE,
    ) -> None:
        for name, value, least in [("count", count, 1), ("cpus", cpus, 1), ("gpus", gpus, 0)]:
            check_count(name, value, least)
        # Ray hides the other GPUs from an actor, so its own are numbered from 0.
        devices = [f"--device=cuda:{number}" for number in range(gpus)] or ["--device=cpu"]
        arguments = [f"--model={_sources(model)}", f"--dtype={dtype}", f"--threads={cpus}", *devices]
        if not ray.is_initialized():
            raise RuntimeError("this process is not connected to Ray; call ray.init() first")
        placement = {"num_cpus": cpus, "num_gpus": gpus, "scheduling_strategy": "SPREAD"}
        actor: Any = ray.remote(_Actor)
        actor = actor.options(max_restarts=-1, max_task_retries=-1, max_concurrency=2, **placement)
        self.token, self._lock = secrets.token_hex(24), threading.Lock()
        self._actors = [actor.remote(arguments, self.token) for _ in range(count)]
        # For each replica a call that returns once it has been replaced. Ray makes it again if the actor dies.
        self._replacements: dict[Any, int] = {}
        try:
            self._addresses = self._start(timeout, f"{cpus} CPUs and {gpus} GPUs")
        except BaseException:
            self.close()
            raise
        self._replacements = {each.serve.remote(): number for number, each in enumerate(self._actors)}
        self.client = FollowingClient(lambda: self.address, self.token)

    @property
    def address(self) -> str:
        """Theirs as of now, with commas between."""
        with self._lock:
            if not (self._actors and ray.is_initialized()):
                raise UnavailableError("the replicas have been stopped")
            calls = list(self._replacements)
            for call in ray.wait(calls, num_returns=len(calls), timeout=0)[0]:
                self._note_replacement(call)
            return ",".join(self._addresses)

    def close(self) -> None:
        """Stops the servers, and gives their resources back."""
        with self._lock:
            actors, self._actors = self._actors, []
        if actors and ray.is_initialized():
            # Ray complains of calls that are cut off. An actor that has no node yet never answers.
            calls = [*(each.stop.remote() for each in actors), *self._replacements]
            ray.wait(calls, num_returns=len(calls), timeout=_STOP_SECONDS)
            for each in actors:
                ray.kill(each)

    def __enter__(self) -> "Replicas":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self, timeout: float, needs: str) -> list[str]:
        calls = [each.serve.remote() for each in self._actors]
        try:
            return list(ray.get(calls, timeout=timeout))
        except ray.exceptions.GetTimeoutError:
            ready, free = len(ray.wait(calls, num_returns=len(calls), timeout=0)[0]), ray.available_resources()
            raise UnavailableError(
                f"only {ready} of {len(calls)} replicas were ready after {timeout:g} s; each needs {needs} on one "
                f"node, and the cluster has {free.get('CPU', 0):g} and {free.get('GPU', 0):g} free"
            ) from None
        except ray.exceptions.RayError as error:
            raise ServerError(_reason(error)) from None

    def _note_replacement(self, call: Any) -> None:
        number, pause = self._replacements[call], 0
        try:
            self._addresses[number] = ray.get(call)
        except ray.exceptions.RayError as error:
            pause = _RESTART_SECONDS
            warnings.warn(f"a replica has ended, and has not been replaced yet: {_reason(error)}", stacklevel=1)
        del self._replacements[call]
        self._replacements[self._actors[number].replace.remote(pause)] = number


def _sources(model: Sources) -> str:
    """An actor has a working directory of its own. A name from the catalogue wins over a file, as in the server."""
    sources = members(model)
    files = [each for each in sources if {".", "/"} & {*each} and Path(each.partition("#")[0]).is_file()]
    return ",".join(str(Path(each).absolute()) if each in files else each for each in sources)


def _reason(error: Exception) -> str:
    return str(getattr(error, "cause", None) or error)
