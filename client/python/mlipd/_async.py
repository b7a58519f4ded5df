"""The client for asyncio."""

import asyncio
import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, Literal, overload

from ase import Atoms

from ._client import Client
from ._connection import PICK_PAUSE, Connection
from ._errors import Error
from ._evaluation import Evaluation
from ._requests import makers
from ._results import ModelCard, Prediction
from ._retries import Retries

# The calls that one `evaluate` has under way: a few batches' worth of small structures.
_CALLS = 128


class AsyncClient:
    """`Client`'s evaluations as coroutines, with the same arguments. Cancelling a task withdraws its requests."""

    def __init__(self, address: str = "127.0.0.1:50051", **options: Any) -> None:
        self._client = Client(address, **options)

    @overload
    async def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        return_exceptions: Literal[False] = False,
        **options: Any,
    ) -> list[Prediction]: ...

    @overload
    async def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        return_exceptions: bool,
        **options: Any,
    ) -> list[Prediction | Error]: ...

    async def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        return_exceptions: bool = False,
        **options: Any,
    ) -> list[Prediction] | list[Prediction | Error]:
        """As `Client.evaluate`."""
        evaluation = Evaluation(makers(structures, model, head, **options), stop_at_error=not return_exceptions)
        begun, indices = self._client._begin(), iter(list(evaluation.unanswered))
        count = min(len(evaluation.unanswered), _CALLS)
        workers = [asyncio.ensure_future(self._work(evaluation, indices, *begun)) for _ in range(count)]
        try:
            for worker in asyncio.as_completed(workers):
                await worker
                if evaluation.finished():
                    break
        finally:
            for task in workers:
                task.cancel()
        self._client._warn(evaluation.remarks)
        return evaluation.results() if return_exceptions else evaluation.predictions()

    async def models(self) -> list[ModelCard]:
        """The models that the server has loaded."""
        return await asyncio.to_thread(self._client.models)

    def close(self) -> None:
        """Closes the connections, which fails the calls that are under way. A later call opens more."""
        self._client.close()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Async{self._client!r}"

    async def _work(
        self, evaluation: Evaluation, indices: Iterator[int], connection: Connection, retries: Retries
    ) -> None:
        try:
            for index in indices:
                while index in evaluation.unanswered and not evaluation.finished():
                    await self._try(evaluation, index, connection, retries)
        except Error as error:
            evaluation.abandon(error)

    async def _try(self, evaluation: Evaluation, index: int, connection: Connection, retries: Retries) -> None:
        client = self._client
        connection.probe()
        while not (channel := connection.try_pick(retries.deadline)):
            await asyncio.sleep(PICK_PAUSE)
        client._check_open(connection)
        if index not in evaluation.unanswered:
            return
        call = channel.begin_evaluate(evaluation.request(index), **client._options(channel, retries))
        await _end_of(call)
        if index not in evaluation.unanswered:
            return
        if setback := evaluation.settle(index, channel, call.result):
            await asyncio.sleep(client._pause(connection, channel, setback, retries))
            retries.check_deadline()
        else:
            client._reached = True
            retries.progress()


async def _end_of(call: Any) -> None:
    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def wake(_: object) -> None:
        # The loop may have closed since the call was cancelled.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(ended.set)

    call.add_done_callback(wake)
    try:
        await ended.wait()
    finally:
        call.cancel()
