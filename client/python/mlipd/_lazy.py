"""Evaluating any number of structures in constant memory: one part is on the server while the next is read."""

import copy
import queue
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from ._errors import Error
from ._evaluation import Evaluation
from ._interrupts import in_background
from ._requests import Maker
from ._results import Prediction

if TYPE_CHECKING:
    from ._client import Client

# A part ends at either. Parts begin with one structure and double, so that the first results come at once.
_STRUCTURES = 1024
_ATOMS = 20_000


def evaluate(
    client: "Client", requests: Iterable[Maker], return_exceptions: bool, progress: bool, total: int | None
) -> Iterator[Prediction | Error]:
    from tqdm.auto import tqdm

    # Closing the copy ends the call that is under way, and no other.
    with copy.copy(client) as own, tqdm(total=total, unit=" structures", disable=not progress) as bar:
        for index, result in enumerate(_results(own, iter(requests))):
            if isinstance(result, Error) and not return_exceptions:
                raise type(result)(f"structure {index}: {result}")
            bar.update()
            yield result


def _results(client: "Client", requests: Iterator[Maker]) -> Iterator[Prediction | Error]:
    part, size = Evaluation([], stop_at_error=False), 1
    wait = _begin(client, part)
    while True:
        following, fault = _read(requests, size)
        wait()
        if part.abandoned:
            # Each later part would wait as long again.
            yield from part.results()
            raise part.abandoned
        following.pin = part.pin
        wait = _begin(client, following)
        yield from part.results()
        part, size = following, min(2 * size, _STRUCTURES)
        if fault or not part.count:
            break
    wait()
    yield from part.results()
    if fault:
        raise fault


def _read(requests: Iterator[Maker], size: int) -> tuple[Evaluation, Exception | None]:
    """An error of the source is for after the results of what it has given."""
    part, atoms = Evaluation([], stop_at_error=False), 0
    try:
        while part.count < size and atoms < _ATOMS and (make := next(requests, None)):
            part.add(make)
            atoms += part.size(part.count - 1)
    except Exception as fault:
        return part, fault
    return part, None


def _begin(client: "Client", part: Evaluation) -> Callable[[], None]:
    """Gives a function that waits for the end."""
    ended: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
    begun = client._begin()

    def work() -> None:
        try:
            client._complete(part, begun)
        except Exception as error:
            ended.put(error)
        else:
            ended.put(None)

    def wait() -> None:
        if error := ended.get():
            raise error

    in_background("evaluations", work)
    return wait
