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
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import ase.io
from ase import Atoms
from ase.io import jsonio
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats, open_with_compression

_WIDE = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def read(path: Path) -> Iterator[Atoms]:
    # ASE takes some relative names for the addresses of databases.
    kind = filetype(str(path.absolute()))
    if kind not in ioformats or not ioformats[kind].can_read:
        raise UnknownFileTypeError(kind)
    return _read_in_parts(path, kind) if kind in _SPLITTERS else _read_whole(path.absolute(), kind)


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        return gzip.open(path) if file.read(2) == b"\x1f\x8b" else open_with_compression(str(path), "rb")  # type: ignore[return-value]


def _lines(path: Path) -> Iterator[str]:
    """Bytes that are neither UTF-8 nor UTF-16 can only be in labels."""
    with _open(path) as file:
        is_wide = file.read(2) in _WIDE
        file.seek(0)
        held = ""
        for line in io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8", "surrogateescape", newline=""):
            # A file that was converted twice ends its lines with \r\r\n.
            if not (held.endswith("\r") and line == "\r\n"):
                text = re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), line)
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
        for atoms in ase.io.iread(path, format=kind, do_not_split_by_at_sign=True):
            if any(list(shares.values()) != [1] for shares in atoms.info.get("occupancy", {}).values()):
                warnings.warn("some sites are partly occupied; each is filled with its main element", stacklevel=1)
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
            if kind == "sdf":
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
    first, header, atoms, has_ends = 1, {}, list[str](), False
    for number, line in file:
        if line.startswith(("CRYST1", "ORIGX")):
            header[line[:6]] = line
        elif line.startswith(("ATOM", "HETATM")):
            first = first if atoms else number
            atoms.append(line)
        elif line.startswith("END") and atoms:
            yield first, [*header.values(), *atoms]
            atoms, has_ends = [], True
    if atoms and has_ends:
        raise ValueError(f"the model from line {first} has no END, so the file is cut short")
    if atoms:
        yield first, [*header.values(), *atoms]


_SPLITTERS = {"sdf": _records, "extxyz": _frames, "proteindatabank": _models}


def _json(atoms: Atoms) -> str:
    arrays, info = dict(atoms.arrays), dict[str, Any]()
    for name, value in {**atoms.info, **getattr(atoms.calc, "results", {})}.items():
        is_per_atom = name in ("forces", "energies", "stresses", "charges", "magmoms") and name not in atoms.info
        with contextlib.suppress(TypeError):
            jsonio.encode(value)
            # ASE reads a space group back from its symbol.
            (arrays if is_per_atom else info)[str(name)] = getattr(value, "symbol", value)
    constraints: list[Any] = [each.todict() if hasattr(each, "todict") else {} for each in atoms.constraints]
    parts = {"arrays": arrays, "cell": atoms.cell[:], "pbc": atoms.pbc, "constraints": constraints, "info": info}
    return str(jsonio.encode(parts))


def _main(path: Path) -> None:
    """Prints a line of JSON for each structure. A last line that begins with ! is a failure."""
    out = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="replace")
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_: f"warning: {path}: {message}\n"
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt), out:
        try:
            for atoms in read(path):
                print(_json(atoms), file=out, flush=True)
        except UnknownFileTypeError:
            print("!its format is not known; give it the usual ending, such as .xyz, .vasp or .cif", file=out)
        # ASE's readers raise errors of every kind.
        except Exception as error:
            reason = str(error) if type(error) is ValueError else f"ASE's reader fails with {error!r}"
            print(f"!{' '.join(reason.splitlines()):.500}", file=out)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
