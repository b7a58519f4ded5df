"""The files of simulations: ASE trajectories, and checkpoints."""

import itertools
import os
from pathlib import Path
from typing import Any

from . import _files, _job
from ._errors import InvalidRequestError
from ._frames import Checkpoint, Frame

Pattern = str | os.PathLike[str]

_OPEN_FILES = 64


def _paths(name: str, pattern: Pattern | None, count: int) -> list[Path]:
    if pattern is None:
        return []
    text = os.fspath(pattern)
    if count > 1 and "{}" not in text:
        raise ValueError(f"each of {count} structures needs its own {name}: put {{}} for its index into {text!r}")
    paths = [Path(text.replace("{}", str(index))) for index in range(count)]
    for path in paths:
        _files.check_writable(path)
    return paths


class Records:
    """Nothing is touched until a simulation has something to write."""

    def __init__(self, trajectory: Pattern | None, checkpoint: Pattern | None, count: int) -> None:
        if trajectory is not None and not os.fspath(trajectory).endswith(".traj"):
            raise ValueError(f"a trajectory's name must end with .traj; write {trajectory!r} from a logger")
        self._trajectories = _paths("trajectory", trajectory, count)
        self._checkpoints = _paths("checkpoint", checkpoint, count)
        if {*map(Path.resolve, self._trajectories)} & {*map(Path.resolve, self._checkpoints)}:
            raise ValueError("the trajectory and the checkpoint need different files")
        self._resumed: dict[int, int] = {}
        self._begun: set[int] = set()
        self._writers: dict[int, Any] = {}

    def checkpoint(self, index: int) -> bytes | None:
        """The one that an earlier run has left."""
        if not (self._checkpoints and (path := self._checkpoints[index]).exists()):
            return None
        content = path.read_bytes()
        try:
            self._resumed[index] = _job.read_checkpoint(content).step
        except InvalidRequestError as error:
            raise InvalidRequestError(f"{path}: {error}") from None
        return content

    def write(self, frame: Frame) -> None:
        if self._trajectories:
            atoms = frame.atoms.copy()
            atoms.calc, atoms.info["mlipd_step"] = frame.atoms.calc, frame.step
            self._writer(frame.index).write(atoms)

    def save(self, index: int, checkpoint: Checkpoint) -> None:
        if self._checkpoints:
            # The frames up to a checkpoint never come again.
            if self._begin(index):
                _files.sync(self._trajectories[index])
            with _files.replacing(self._checkpoints[index]) as draft:
                draft.write_bytes(checkpoint.content)

    def __enter__(self) -> "Records":
        return self

    def __exit__(self, *_: object) -> None:
        for writer in self._writers.values():
            writer.close()

    def _writer(self, index: int) -> Any:
        if index not in self._writers:
            if len(self._writers) == _OPEN_FILES:
                self._writers.pop(next(iter(self._writers))).close()
            self._writers[index] = _open(self._trajectories[index], "a" if self._begin(index) else "w")
            self._begun.add(index)
        return self._writers[index]

    def _begin(self, index: int) -> bool:
        """Whether its trajectory has been begun, by this run or by the one that it goes on from."""
        step = self._resumed.pop(index, None)
        if self._trajectories and step is not None and _rewind(self._trajectories[index], step):
            self._begun.add(index)
        return index in self._begun


def _open(path: Path, mode: str) -> Any:
    # It would triple the time that importing mlipd takes.
    from ase.io.trajectory import Trajectory

    return Trajectory(path, mode)


def _rewind(path: Path, step: int) -> bool:
    """Drops the frames after a step, which are about to come again. It says whether there is a file to add to."""
    if not path.exists() or path.stat().st_size == 0:
        return False

    def is_kept(atoms: Any) -> bool:
        return bool(atoms.info.get("mlipd_step", 0) <= step)

    with _open(path, "r") as old:
        if len(old) > 0 and not is_kept(old[-1]):
            with _files.replacing(path) as draft, _open(draft, "w") as new:
                for atoms in itertools.takewhile(is_kept, old):
                    new.write(atoms)
    return True
