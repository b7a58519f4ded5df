"""Every file that ASE reads, structure by structure, and with none lost in silence.

The `mlipd` command holds a copy of this file and runs it, so it imports nothing from the package.
"""

import codecs
import contextlib
import gzip
import io
import os
import re
import sys
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import ase.io
from ase import Atoms
from ase.io import jsonio
from ase.io.cif import parse_cif
from ase.io.formats import (
    UnknownFileTypeError,
    extension2format,
    filetype,
    get_compression,
    ioformats,
    open_with_compression,
)

_WIDE = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def read(path: Path) -> Iterator[Atoms]:
    # ASE takes some relative names for the addresses of databases.
    kind = filetype(str(path.absolute()))
    by_ending = extension2format.get(Path(get_compression(str(path))[0]).suffix[1:].lower())
    if by_ending and kind == "vasp":
        # Any name with POSCAR in it, such as POSCAR.cif.
        kind = by_ending.name
    if kind not in ioformats or not ioformats[kind].can_read:
        raise UnknownFileTypeError(kind)
    if path.is_file() and not ioformats[kind].isbinary:
        _check_last_number(path)
    if kind in _END_CHECKS:
        _END_CHECKS[kind](line for line in _lines(path) if line.strip())
    return _read_in_parts(path, kind) if kind in _SPLITTERS else _read_whole(path.absolute(), kind)


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        return gzip.open(path) if file.read(2) == b"\x1f\x8b" else open_with_compression(str(path), "rb")  # type: ignore[return-value]


def _windows_character(escaped: re.Match[str]) -> str:
    return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", "replace")


def _lines(path: Path) -> Iterator[str]:
    """Bytes that are neither UTF-8 nor UTF-16 can only be in labels."""
    with _open(path) as file:
        is_wide = file.read(2) in _WIDE
        file.seek(0)
        held = ""
        for line in io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8", "surrogateescape", newline=""):
            # A file that was converted twice ends its lines with \r\r\n.
            if not (held.endswith("\r") and line == "\r\n"):
                text = re.sub("[\udc80-\udcff]", _windows_character, line)
                yield text.lstrip("\ufeff").rstrip("\r\n") + "\n"
            held = line


def _read_whole(path: Path, kind: str) -> Iterator[Atoms]:
    with contextlib.ExitStack() as stack:
        if kind == "cif" or (path.is_file() and _is_odd_text(path, kind)):
            # Readers may go by the name, and ASE's reader of CIF takes all text for Latin-1.
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / Path(get_compression(str(path))[0]).name
            with copy.open("w", encoding="latin-1" if kind == "cif" else None, errors="replace") as file:
                file.writelines(_lines(path))
            path = copy
        is_database = kind == "json" and not get_compression(str(path))[1]
        for atoms in _rows(path) if is_database else ase.io.iread(path, format=kind, do_not_split_by_at_sign=True):
            if any(list(shares.values()) != [1] for shares in atoms.info.get("occupancy", {}).values()):
                warnings.warn("some sites are partly occupied; each is filled with its main element", stacklevel=1)
            yield atoms


def _rows(path: Path) -> Iterator[Atoms]:
    """With their keys and data, which `ase.io.read` drops."""
    from ase.db import connect

    for row in connect(path, type="json", use_lock_file=False).select():
        atoms = row.toatoms()
        atoms.info.update({**row.data, **row.key_value_pairs})
        yield atoms


def _is_odd_text(path: Path, kind: str) -> bool:
    with _open(path) as file:
        head = file.read(1 << 16)
    is_binary = ioformats[kind].isbinary or b"\0" in head
    return head.startswith((codecs.BOM_UTF8, *_WIDE)) or (not is_binary and not head.isascii())


def _read_in_parts(path: Path, kind: str) -> Iterator[Atoms]:
    """ASE would stop without a word after an SDF's first record, at a blank line between two frames, and at a PDB's
    last END."""
    for number, (first, lines) in enumerate(_SPLITTERS[kind](enumerate(_lines(path), 1))):
        try:
            if kind in ("sdf", "mol"):
                atoms = _molecule(lines)
            else:
                [atoms] = ase.io.iread(io.StringIO("".join(lines)), format=kind)
        except (ValueError, LookupError, OSError) as error:
            raise ValueError(f"structure {number}, from line {first}: {error}") from error
        yield atoms


def _molecule(lines: list[str]) -> Atoms:
    """With its name and its data. ASE reads the atoms alone, and as many as it finds."""
    # Editors and scripts add and drop blank lines in the header.
    counts = next((place for place, line in enumerate(lines) if re.match(r"[ \d]{6}.*V[23]000\s*$", line)), 3)
    lines = (["\n"] * 3 + lines)[counts:] if not "".join(lines[: max(counts - 3, 0)]).strip() else lines
    _, end, data = "".join(lines).partition("\nM  END")
    if not end:
        raise ValueError('it has no "M  END", so it is cut short')
    block = "".join([*lines[:4], *(line.title() for line in lines[4:])])
    [atoms] = ase.io.iread(io.StringIO(block), format="sdf")
    if not len(atoms):
        raise ValueError("it has no atoms, or is not V2000")
    fields = dict(re.findall(r"^>.*?<(.*)>.*\n((?:.*\S.*\n)*)", data, re.MULTILINE))
    for name, text in {"name": lines[0], **fields}.items():
        # No convention says what these two mean in an SDF.
        if text.strip():
            atoms.info[f"sdf_{name}" if name.lower() in ("charge", "spin") else name] = text.strip()
    if sum(int(charge) for line in lines if line.startswith("M  CHG") for charge in line.split()[4::2]):
        warnings.warn("the SDF has charged molecules; as in ASE, no total charge goes to the model", stacklevel=1)
    return atoms


_Numbered = Iterable[tuple[int, str]]
_Parts = Iterator[tuple[int, list[str]]]
"""Each with the number of its first line."""


def _records(file: _Numbered) -> _Parts:
    first, lines = 1, list[str]()
    for number, line in file:
        if line.startswith("$$$$"):
            yield first, lines
            first, lines = number + 1, []
        else:
            lines.append(line)
    if any(map(str.strip, lines)):
        yield first, lines


def _frames(file: _Numbered) -> _Parts:
    """Lines of cell vectors may follow the atoms."""
    first, lines = 1, list[str]()
    for number, line in file:
        is_whole = bool(lines) and (not lines[0].strip().isdecimal() or len(lines) >= int(lines[0]) + 2)
        if is_whole and not line.lstrip().startswith("VEC"):
            yield first, lines
            lines = []
        if lines or line.strip():
            first = first if lines else number
            lines.append(line)
    if lines:
        yield first, lines


def _models(file: _Numbered) -> _Parts:
    """A cell holds until the next one, where ASE would give it to one model alone."""
    first, header, atoms, has_ends = 0, {}, list[str](), False
    for number, line in file:
        if line.startswith(("CRYST1", "ORIGX", "MODEL", "ATOM", "HETATM")):
            first, has_ends = first or number, has_ends or line.startswith("MODEL")
        if re.match(r"CRYST1( +1\.0+){3} ", line):
            warnings.warn("its cell of 1, 1, 1 is the PDB's mark for none, so it is not periodic", stacklevel=1)
        elif line.startswith(("CRYST1", "ORIGX")):
            header[line[:6]] = line
        elif line.startswith(("ATOM", "HETATM")):
            atoms.append(line)
        elif line.startswith("END"):
            if atoms:
                yield first, [*header.values(), *atoms]
            first, atoms, has_ends = 0, [], has_ends or bool(atoms)
    if first and has_ends:
        raise ValueError(f"the model from line {first} has no END, so the file is cut short")
    if atoms:
        yield first, [*header.values(), *atoms]


def _gromacs_frames(file: _Numbered) -> _Parts:
    """Each is a title, a count, the atoms and the box."""
    lines = list[str]()
    for number, line in file:
        lines.append(line)
        if len(lines) > 2 and lines[1].strip().isdecimal() and len(lines) == int(lines[1]) + 3:
            if len(line.split()) not in (3, 9):
                raise ValueError(f"line {number}: a box has 3 or 9 numbers")
            yield number + 1 - len(lines), lines
            lines = []
    if any(map(str.strip, lines)):
        raise ValueError(f"the frame from line {number + 1 - len(lines)} lacks its count of atoms, or is cut short")


_SPLITTERS = {
    "sdf": _records,
    "mol": _records,
    "extxyz": _frames,
    "proteindatabank": _models,
    "gromacs": _gromacs_frames,
}


def _check_last_number(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 200, 0))
        found = re.search(rb"\.(\d+)[ \t]+\S*\.(\d+)[ \t]+-?\d*\.?(\d*)\Z", file.read())
    if found and len(found[3]) < len(found[2]) == len(found[1]):
        warnings.warn("its last number has fewer digits than the others, so it may be cut short", stacklevel=1)


def _check_dump(lines: Iterator[str]) -> None:
    item, count, rows = "", "", 0
    for line in lines:
        item, rows = (line, 0) if line.startswith("ITEM:") else (item, rows + 1)
        count = line.strip() if item.startswith("ITEM: NUMBER OF ATOMS") else count
    if not (item.startswith("ITEM: ATOMS") and str(rows) == count):
        raise ValueError("its last frame is cut short")
    if not {"element", "mass"} & set(item.split()):
        warnings.warn("it has no column element or mass, so types 1 and 2 are taken for H and He", stacklevel=1)


def _check_xdatcar(lines: Iterator[str]) -> None:
    if not re.match(r"\s*([-+.\d]\S*\s+){3}", "".join(deque(lines, 1))):
        raise ValueError("its last frame is cut short")


def _check_shelx(lines: Iterator[str]) -> None:
    if not any(line.upper().startswith("END") for line in lines):
        raise ValueError("it has no END, so it is cut short")


def _check_run(last_words: str, lines: Iterator[str]) -> None:
    if not any(last_words in line for line in lines):
        warnings.warn("the run has not ended, so its last step may be left out", stacklevel=1)


def _check_cif(lines: Iterator[str]) -> None:
    blocks, last = 0, list[str]()
    for line in lines:
        blocks, last = (blocks + 1, []) if line.lower().startswith("data_") else (blocks, last)
        last.append(line)
    if blocks > 1 and not next(parse_cif(io.BytesIO("".join(last).encode()))).has_structure():
        warnings.warn("its last block has no atoms, so the file may be cut short", stacklevel=1)


_END_CHECKS: dict[str, Callable[[Iterator[str]], None]] = {
    "cif": _check_cif,
    "lammps-dump-text": _check_dump,
    "res": _check_shelx,
    "vasp-out": partial(_check_run, "General timing and accounting"),
    "vasp-xdatcar": _check_xdatcar,
    "vasp-xml": partial(_check_run, "</modeling>"),
}
"""ASE's readers of these drop a last frame that is cut short, or some of its atoms. Each gets the lines with text."""


def _json(atoms: Atoms, states_periodicity: bool) -> str:
    arrays, info = dict(atoms.arrays), dict[str, Any]()
    for name, value in {**atoms.info, **getattr(atoms.calc, "results", {})}.items():
        is_per_atom = name in ("forces", "energies", "stresses", "charges", "magmoms") and name not in atoms.info
        with contextlib.suppress(TypeError):
            jsonio.encode(value)
            # ASE reads a space group back from its symbol.
            (arrays if is_per_atom else info)[str(name)] = getattr(value, "symbol", value)
    constraints: list[Any] = [each.todict() if hasattr(each, "todict") else {} for each in atoms.constraints]
    parts = {"arrays": arrays, "cell": atoms.cell[:], "pbc": atoms.pbc, "constraints": constraints, "info": info}
    return str(jsonio.encode({**parts, "states_periodicity": states_periodicity}))


def _main(path: Path) -> None:
    """Prints a line of JSON for each structure. A last line that begins with ! is a failure."""
    out = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="replace")
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_: f"warning: {path}: {message}\n"
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt), out:
        try:
            for atoms in read(path):
                print(_json(atoms, path.suffix in (".traj", ".json")), file=out, flush=True)
        except UnknownFileTypeError:
            print("!its format is not known; give it the usual ending, such as .xyz, .vasp or .cif", file=out)
        # ASE's readers raise errors of every kind.
        except Exception as error:
            reason = str(error) if type(error) is ValueError else f"ASE's reader fails with {error!r}"
            print(f"!{' '.join(reason.splitlines()):.500}", file=out)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
