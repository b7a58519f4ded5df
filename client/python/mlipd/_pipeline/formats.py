"""The kinds of output."""

from pathlib import Path
from typing import Protocol

from ase import Atoms

from . import database, xyz


class Format(Protocol):
    def record(self, atoms: Atoms, /) -> str:
        """A structure with its results, as it waits to be appended."""

    def append(self, path: Path, position: int, seal: str, records: list[str], /) -> tuple[int, str]:
        """Puts the records on the disk after `position`, and returns the position and the seal that follow them.

        An earlier call may have been killed at any point. It raises `OutputChanged` if anything else has happened to
        the end of the file. Those of an empty file are 0 and "".
        """


_FORMATS: dict[str, Format] = {".extxyz": xyz, ".xyz": xyz, ".db": database}


def format_of(path: Path) -> Format:
    if path.suffix not in _FORMATS:
        raise ValueError(f"the output's name must end with one of {', '.join(_FORMATS)}, which {path.name!r} does not")
    return _FORMATS[path.suffix]
