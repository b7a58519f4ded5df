"""The input's rows with their results, as Parquet, CSV or SDF."""

import csv
import gzip
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import pyarrow as pa
import pyarrow.parquet as pq
from rdkit import Chem

from .._files import replacing
from .ligand import binary
from .reading import MOLECULE, Record, is_binary, texts
from .result import StrainResult

_PREFIX = "mlipd_"
_VERSION = 1
"""It rises when a column goes or changes its meaning."""
_RESULTS = pa.schema(
    (_PREFIX + name, kind)
    for kind, names in [
        (pa.string(), "name"),
        (pa.float64(), "strain_kcal_mol"),
        (pa.bool_(), "passes"),
        (pa.float64(), "local_energy global_energy"),
        (pa.int64(), "conformers unconverged discarded charge spin"),
        (pa.string(), "warning error model model_sha256"),
        (pa.int64(), "format_version"),
        (pa.binary(), "local_minimum global_minimum"),
    ]
    for name in names.split()
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ROW_GROUP = 2048


class Row(NamedTuple):
    record: Record
    molecule: bytes | None
    """As it was read."""
    result: StrainResult


def write(path: Path, schema: pa.Schema, rows: Iterable[Row]) -> None:
    """`schema` is that of the records. The file is replaced once the last row has come."""
    name = path.name.lower()
    with replacing(path) as draft:
        if name.endswith(".parquet"):
            return _write_parquet(draft, schema, rows)
        with (gzip.open if name.endswith(".gz") else open)(draft, "wt", encoding="utf-8", newline="") as file:
            (write_csv if name.endswith(".csv") else _write_sdf)(file, schema, rows)


def _kept(schema: pa.Schema) -> list[int]:
    """The results of an earlier run give way."""
    return [index for index, name in enumerate(schema.names) if name not in _RESULTS.names]


def _results(rows: Iterable[Row]) -> pa.RecordBatch:
    def value(row: Row, name: str) -> Any:
        found = _VERSION if name == "format_version" else getattr(row.result, name)
        return binary(found) if isinstance(found, Chem.Mol) else found

    values = [{name: value(row, name.removeprefix(_PREFIX)) for name in _RESULTS.names} for row in rows]
    return pa.RecordBatch.from_pylist(values, _RESULTS)


def _write_parquet(path: Path, schema: pa.Schema, rows: Iterable[Row]) -> None:
    from_sdf = not any(field.name == MOLECULE and is_binary(field.type) for field in schema)
    kept = [index for index in _kept(schema) if not (from_sdf and schema.names[index] == MOLECULE)]
    fields = [*map(schema.field, kept), *[pa.field(MOLECULE, pa.binary())] * from_sdf, *_RESULTS]
    whole, rows = pa.schema(fields, schema.metadata), iter(rows)
    with path.open("wb") as file, pq.ParquetWriter(file, whole) as writer:
        while group := list(itertools.islice(rows, _ROW_GROUP)):
            given = pa.Table.from_batches([row.record.row for row in group], schema).select(kept).columns
            molecules = [pa.array([row.molecule for row in group], pa.binary())] * from_sdf
            writer.write_table(pa.Table.from_arrays([*given, *molecules, *_results(group).columns], schema=whole))


def _as_text(schema: pa.Schema, rows: Iterable[Row]) -> tuple[list[str], Iterator[tuple[Row, list[str | None]]]]:
    """The names of the columns that are not binary, and each row's values."""
    kept = [index for index in _kept(schema) if not is_binary(schema.types[index])]
    results = [field.name for field in _RESULTS if not is_binary(field.type)]
    values = ((row, texts(row.record.row.select(kept)) + texts(_results([row]).select(results))) for row in rows)
    return [schema.names[index] for index in kept] + results, values


def write_csv(file: TextIO, schema: pa.Schema, rows: Iterable[Row]) -> None:
    def cell(text: str | None) -> str | None:
        """A spreadsheet would run it as a formula."""
        formula = text and text.lstrip(" ").startswith(tuple("=+-@\t\r")) and not _NUMBER.fullmatch(text.strip())
        return f"'{text}" if formula else text

    writer, (names, values) = csv.writer(file), _as_text(schema, rows)
    writer.writerow(map(cell, names))
    for _, row in values:
        writer.writerow(map(cell, row))
        file.flush()


def _write_sdf(file: TextIO, schema: pa.Schema, rows: Iterable[Row]) -> None:
    names, values = _as_text(schema, rows)
    for row, own in values:
        file.write(_block(row))
        for name, text in zip(names, own, strict=True):
            if text is not None and name != f"{_PREFIX}name":
                file.write(f">  <{' '.join(name.splitlines())}>\n{''.join(_lines(text))}\n")
        file.write("$$$$\n")


def _block(row: Row) -> str:
    if isinstance(content := row.record.pose.content, str):
        return content
    molecule = Chem.Mol(row.molecule) if row.molecule else Chem.Mol()
    try:
        block: str = Chem.MolToMolBlock(molecule)
    except (ValueError, RuntimeError):
        block = Chem.MolToMolBlock(molecule, kekulize=False)
    return "".join(_lines(" ".join(row.result.name.split()))).rstrip("\n") + block[block.index("\n") :]


def _lines(text: str) -> Iterator[str]:
    """A blank line would end the value, and $$$$ the record."""
    for line in filter(str.strip, re.split("[\r\n]", text)):
        yield f" {line}\n" if line.startswith(("$$$$", "M  END")) else f"{line}\n"
