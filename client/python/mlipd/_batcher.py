"""Many ASE simulations at once, under the names that fairchem's users know."""

import copy
import sys
import threading
import weakref
from collections.abc import Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, Literal, NoReturn

from . import _addresses
from ._calculator import PredictUnit
from ._client import Client
from ._local import LocalServer, Sources, local_server


class InferenceBatcher:
    """An executor for simulations, and the server whose batches they share.

    `address_or_model` is an address, a `Client` or a `LocalServer`, and then `model` may name one of that server's.
    Anything else is a source for `local_server`, which gets `server_options` and runs until `shutdown` or the end of
    a `with` block.

    `max_workers` simulations run at once, in threads or in processes. `concurrency_backend_options` go to the
    executor, and may have `max_workers` too.
    """

    executor: Executor
    """Its `map` and `submit` run the simulations."""
    batch_predict_unit: PredictUnit
    """What each gives to its own `RemoteCalculator`, in place of an address. It can be pickled."""

    def __init__(
        self,
        address_or_model: Client | LocalServer | Sources = "7net-0",
        max_workers: int = 32,
        *,
        model: str | None = None,
        concurrency_backend: Literal["threads", "processes"] = "threads",
        concurrency_backend_options: Mapping[str, Any] | None = None,
        server_options: Mapping[str, Any] | None = None,
    ) -> None:
        kinds = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}
        if concurrency_backend not in kinds:
            raise ValueError(f"concurrency_backend must be threads or processes, not {concurrency_backend!r:.100}")
        where = address_or_model.address if isinstance(address_or_model, LocalServer) else address_or_model
        if isinstance(where, str) and _addresses.is_address(where):
            where = Client(where)
        if isinstance(where, Client) and server_options:
            raise ValueError("server_options are for a server that is started here, and an address was given")
        if not isinstance(where, Client) and model is not None:
            raise ValueError(f"model names one of a running server's, and {where!r:.100} is no address")
        self.executor = kinds[concurrency_backend](
            **{"max_workers": max_workers, **(concurrency_backend_options or {})}
        )
        self._server = None
        if not isinstance(where, Client):
            self._server = local_server(where, **(server_options or {}))
            where = Client(self._server.address)
        self.batch_predict_unit = PredictUnit(copy.copy(where), model)
        _BATCHERS.add(self)

    def shutdown(self, wait: bool = True) -> None:
        """Stops the executor, and then any server of its own.

        Without `wait`, or if that is interrupted, what has not begun is dropped and the other simulations fail.
        """
        ended = False
        try:
            if wait:
                self.executor.shutdown()
                ended = True
        finally:
            if not ended:
                self._abort()
            if self._server:
                self._server.close()

    def __enter__(self) -> "InferenceBatcher":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.shutdown(wait=kind is None)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an InferenceBatcher stays with its process and cannot be copied; pass `batch_predict_unit`")

    def _abort(self) -> None:
        """The interpreter's exit would otherwise wait for the end of every simulation that has begun."""
        # Before Python 3.14 there is no public way to the workers.
        workers = list((getattr(self.executor, "_processes", None) or {}).values())
        self.executor.shutdown(wait=False, cancel_futures=True)
        self.batch_predict_unit.client._retire("the InferenceBatcher was shut down")
        for worker in workers:
            worker.terminate()


_BATCHERS: weakref.WeakSet[InferenceBatcher] = weakref.WeakSet()


def _after_a_crash() -> None:
    """For a script with no `with` block, which an exception or Ctrl-C has ended."""
    for batcher in [*_BATCHERS] if hasattr(sys, "last_value") else []:
        batcher._abort()


# `atexit` comes only after the executors have been waited for. Theirs is this hook too, and the later one runs first.
threading._register_atexit(_after_a_crash)  # type: ignore[attr-defined]
