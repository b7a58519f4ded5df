"""Poses from SDF files, Parquet files and molecules."""

import contextlib
import gzip
import io
import itertools
import json
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from rdkit import Chem

from .ligand import Pose, binary

MOLECULE = "mol_bytes"
_CHARGE, _SPIN = "formal_charge", "spin_multiplicity"
_NAMES = ("id", "name", "mlipd_name")


class Record(NamedTuple):
    pose: Pose
    row: pa.RecordBatch
    """All that the file says of it, apart from a mol block."""


def molecules(given: Iterable[Chem.Mol | None]) -> list[Chem.Mol | None]:
    if not isinstance(given, Iterable) and not hasattr(given, "__getitem__"):
        raise TypeError(f"poses must be a list of RDKit molecules or a path, not {type(given).__name__}")
    listed = list(given)
    for index, molecule in enumerate(listed):
        if not isinstance(molecule, Chem.Mol | None):
            raise TypeError(f"expected RDKit molecules, but pose {index} is {type(molecule).__name__}")
    return listed


def pose_of(molecule: Chem.Mol | None) -> Pose:
    if molecule is None:
        return Pose("", b"", error="it is None, which RDKit gives for a record that it cannot read")

    def get(key: str) -> str | None:
        try:
            return molecule.GetProp(key) if molecule.HasProp(key) else None
        except UnicodeDecodeError as error:
            return _decode(error.object)

    return Pose(get("_Name") or "", binary(molecule), get(_CHARGE), get(_SPIN))


def texts(row: pa.RecordBatch) -> list[str | None]:
    """Each value as text, with lists and structures as JSON."""
    return [_text(column) for column in row.columns]


def _text(column: pa.Array) -> str | None:
    nested = pa.types.is_nested(column.type)
    if not nested:
        with contextlib.suppress(pa.ArrowException):
            column = column.cast(pa.string())
    if (value := column[0].as_py()) is None:
        return None
    return json.dumps(value, ensure_ascii=False, default=str) if nested else str(value)


def is_binary(kind: pa.DataType) -> bool:
    return "binary" in str(kind).partition("<")[0] or (pa.types.is_dictionary(kind) and is_binary(kind.value_type))


class ParquetFile:
    def __init__(self, path: Path) -> None:
        self._path, self.fault = path, None
        with self._open() as file:
            self.schema, self.count = file.schema_arrow, file.metadata.num_rows
        if self.schema.names.count(MOLECULE) != 1 or not is_binary(self.schema.field(MOLECULE).type):
            wanted = f"one binary column {MOLECULE}, from RDKit's Mol.ToBinary()"
            raise ValueError(f"{path} needs {wanted}; its columns are {', '.join(self.schema.names):.500}")

    def records(self) -> Iterator[Record]:
        with self._open() as file:
            for batch in file.iter_batches(256):
                for row in (batch.slice(index, 1) for index in range(len(batch))):
                    columns = dict(zip(self.schema.names, row.columns, strict=True))
                    found = {name: _text(columns[name]) for name in [*_NAMES, _CHARGE, _SPIN] if name in columns}
                    name, content = next(filter(None, map(found.get, _NAMES)), ""), columns[MOLECULE][0].as_py()
                    error = None if content else f"{MOLECULE} is empty"
                    yield Record(Pose(name, content or b"", found.get(_CHARGE), found.get(_SPIN), error), row)

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        # Given a name, pyarrow would take some for URLs.
        with self._path.open("rb") as file:
            try:
                yield pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                raise ValueError(f"cannot read {self._path} as Parquet: {error}") from None


class SdfFile:
    """It splits the records itself, so that one which RDKit cannot read keeps its name, its data and its place."""

    def __init__(self, path: Path) -> None:
        self._path, self.count = path, 0
        names: dict[str, None] = {}
        self.fault: str | None = None
        """The first that keeps a record from being written as it is."""
        any_whole = False
        for pose, data in self._entries():
            names |= dict.fromkeys(data)
            self.fault = self.fault or pose.error
            self.count, any_whole = self.count + 1, any_whole or not pose.error
        if self.count and not any_whole:
            raise ValueError(f"{path} is neither SDF nor Parquet: {pose.error}")
        self.schema = pa.schema([(name, pa.string()) for name in names])

    def records(self) -> Iterator[Record]:
        for pose, data in self._entries():
            yield Record(pose, pa.RecordBatch.from_pylist([data], self.schema))

    def _entries(self) -> Iterator[tuple[Pose, dict[str, str]]]:
        record: list[str] = []
        for number, line in enumerate(itertools.chain(self._lines(), ["$$$$"]), 1):
            if not line.startswith("$$$$"):
                record.append(line)
                continue
            if any(map(str.strip, record)):
                yield _entry(record, number - len(record))
            record = []

    def _lines(self) -> Iterator[str]:
        with self._path.open("rb") as raw:
            try:
                file = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
                wide = file.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
                for line in io.TextIOWrapper(file, "utf-16" if wide else "latin-1"):
                    yield (line if wide else _decode(line.encode("latin-1"))).rstrip("\n").removeprefix("\ufeff")
            except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
                raise ValueError(f"{self._path} is damaged or cut short: {error}") from None


def _decode(text: bytes) -> str:
    """An SDF states no encoding."""
    for encoding in ["utf-8", "cp1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            return text.decode(encoding)
    return text.decode("latin-1")


def _entry(lines: list[str], first: int) -> tuple[Pose, dict[str, str]]:
    # The header has three lines, any of which may be blank. Editors and scripts add and drop blank lines there.
    counts = next((place for place, line in enumerate(lines) if re.match(r"[ \d]{6}.*V[23]000\s*$", line)), 3)
    if not any(map(str.strip, lines[: max(counts - 3, 0)])):
        lines = ([""] * 3 + lines)[counts:]
    ends = [place for place, line in enumerate(lines) if line.rstrip() == "M  END"]
    error = None if len(ends) == 1 else "has several molecules and no $$$$ between" if ends else 'has no "M  END"'
    end = ends[0] + 1 if ends else next((place for place, line in enumerate(lines) if place and line[:1] == ">"), None)
    values: dict[str, list[str]] = {}
    name = None
    for line in lines[end:] if end else []:
        if name is not None and line.strip():
            values[name].append(line)
        elif header := re.match(r">.*?<(.*)>|>\s*(\S.*)", line):
            values.setdefault(name := header[1] or header[2] or "", [])
        else:
            name = None
    data = {key: "\n".join(value) for key, value in values.items()}
    # RDKit refuses a blank line after the header.
    block = "\n".join([*lines[:3], *filter(str.strip, lines[3:end])]) + "\n"
    error = error and f"the record at line {first} {error}"
    return Pose(lines[0].strip(), block, data.get(_CHARGE), data.get(_SPIN), error), data


def open_poses(path: Path) -> ParquetFile | SdfFile:
    """The kind of file is found from its content."""
    if not path.is_file():
        problem = "it is a folder or a pipe, not a file" if path.exists() else "there is no such file"
        raise FileNotFoundError(f"cannot read {path}: {problem}")
    with path.open("rb") as file:
        # The fifth byte, which begins a page, tells it from an SDF of ligands for PAR1.
        parquet = file.read(5) == b"PAR1\x15" or path.suffix.lower() == ".parquet"
    poses = ParquetFile(path) if parquet else SdfFile(path)
    if not poses.count:
        raise ValueError(f"{path} has no molecules")
    return poses
