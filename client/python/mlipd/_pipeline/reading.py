"""The structures of a file, one by one."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import filetype, open_with_compression

from . import database


def read(path: Path) -> Iterator[Atoms]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; the source is one file, or an iterable of ase.Atoms")
    if path.suffix == ".db":
        return database.read(path)
    if (kind := filetype(str(path))) in ("sdf", "extxyz"):
        return _read_in_parts(path, kind)
    return iter(ase.io.iread(path, do_not_split_by_at_sign=True))


def _read_in_parts(path: Path, kind: str) -> Iterator[Atoms]:
    """ASE would stop without a word after an SDF's first record, and at a blank line between two frames."""
    with open_with_compression(str(path)) as file:
        for number, lines in enumerate(_records(file) if kind == "sdf" else _frames(file)):
            try:
                [atoms] = ase.io.iread(io.StringIO("".join(lines)), format=kind)
                if not len(atoms) and kind == "sdf":
                    raise ValueError("it has no atoms, or is not V2000")
            except (ValueError, LookupError, OSError) as error:
                raise ValueError(f"cannot read structure {number} of {path}: {error}") from error
            yield atoms


def _records(file: Iterable[str]) -> Iterator[list[str]]:
    lines: list[str] = []
    for line in file:
        if line.startswith("$$$$"):
            yield lines
            lines = []
        else:
            lines.append(line)
    if any(map(str.strip, lines)):
        yield lines


def _frames(file: Iterable[str]) -> Iterator[list[str]]:
    """Lines of cell vectors may follow the atoms."""
    lines: list[str] = []
    for line in file:
        is_whole = bool(lines) and (not lines[0].strip().isdecimal() or len(lines) >= int(lines[0]) + 2)
        if is_whole and not line.lstrip().startswith("VEC"):
            yield lines
            lines = []
        if lines or line.strip():
            lines.append(line)
    if lines:
        yield lines
