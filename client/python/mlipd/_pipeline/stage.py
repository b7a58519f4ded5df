"""One step of a pipeline."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass

from .._client import Client
from .._frames import Frame
from .._tasks import MD, Relax, check_count
from .._terms import Term, listed


@dataclass(frozen=True, eq=False)
class Stage:
    """A task, on the servers of `client`. `model`, `head` and `terms` are as for `Client.evaluate`.

    There is a frame at step 0 and then every `interval` steps. A system leaves the stage at the first for which
    `until` returns true, and with `sample` they go into the output.

    A relaxation that runs out of steps goes to no later stage, unless `must_converge` is false.
    A checkpoint is kept every `checkpoint_interval` steps, or else about every 30 s.
    """

    task: Relax | MD
    client: Client
    model: str | None = None
    head: str | None = None
    _: KW_ONLY
    terms: Iterable[Term] = ()
    interval: int = 1
    until: Callable[[Frame], object] | None = None
    sample: bool = False
    must_converge: bool = True
    checkpoint_interval: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.task, Relax | MD):
            raise TypeError(f"the task must be mlipd.Relax(…) or mlipd.MD(…), not {self.task!r:.100}")
        if not isinstance(self.client, Client):
            raise TypeError(f"the client must be mlipd.Client(address), not {self.client!r:.100}")
        if not (self.until is None or callable(self.until)):
            raise TypeError(f"until must be a function of a frame, not {self.until!r:.100}")
        if not isinstance(self.sample, bool):
            raise TypeError(f"sample must be True or False, not {self.sample!r:.100}; the steps between are `interval`")
        check_count("interval", self.interval, 1)
        check_count("checkpoint_interval", self.checkpoint_interval)
        object.__setattr__(self, "terms", listed(self.terms))


def frame_interval(stage: Stage) -> int:
    return stage.interval if stage.until or stage.sample else 0
