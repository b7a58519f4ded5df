"""An ASE database as a campaign's output or source."""

import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ase.db
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.db.core import check
from ase.io import jsonio

from .. import _files
from .errors import OutputChanged

_COLUMNS = {"numbers", "positions", "initial_magmoms", "initial_charges", "masses", "tags", "momenta"}
_PAGE = 100


def record(atoms: Atoms) -> str:
    return str(jsonio.encode({"atoms": atoms, "results": atoms.calc.results if atoms.calc else {}}))


def append(path: Path, last: int, seal: str, records: list[str]) -> tuple[int, str]:
    """See `Format.append`. The position is the last row's id, and the seal its unique id."""
    if not (path.exists() and path.stat().st_size):
        if last:
            raise OutputChanged
        # ASE makes its tables one by one, and cannot open a file that has only some.
        with _files.replacing(path) as draft, _connect(draft) as database:
            database.count()
        _files.sync(path.parent)
    structures = [_structure(each) for each in records]
    with _connect(path) as database:
        rows = list(database.select(f"id>={last}", sort="id", limit=len(records) + 2))
        if last and not (rows and rows.pop(0).unique_id == seal):
            raise OutputChanged
        if [_place(row) for row in rows] != [_place(atoms.info) for atoms in structures[: len(rows)]]:
            raise OutputChanged
        ids = [last, *(row.id for row in rows), *(_write(database, atoms) for atoms in structures[len(rows) :])]
        return ids[-1], database.get(id=ids[-1]).unique_id if records else seal


def read(path: Path) -> Iterator[Atoms]:
    """ASE's own reader holds all the rows at once, and drops their keys."""
    last = 0
    while True:
        with _connect(path) as database:
            rows = list(database.select(f"id>{last}", sort="id", limit=_PAGE))
        if not rows:
            return
        for row in rows:
            atoms, data, last = row.toatoms(), dict(row.data), row.id
            if isinstance(data.get("mlipd_arrays"), dict):
                atoms.arrays.update(data.pop("mlipd_arrays"))
            atoms.info.update({**data, **row.key_value_pairs})
            # ASE's JSON turns these keys into numbers, and its CIF writer needs them as text.
            if isinstance(sites := atoms.info.get("occupancy"), dict):
                atoms.info["occupancy"] = {str(kind): shares for kind, shares in sites.items()}
            yield atoms


def _connect(path: Path) -> Any:
    # A lock file would outlast a process that is killed.
    return ase.db.connect(path, type="db", use_lock_file=False, serial=True)


def _structure(record: str) -> Atoms:
    parts = jsonio.decode(record)
    atoms: Atoms = parts["atoms"]
    if parts["results"]:
        atoms.calc = SinglePointCalculator(atoms, **parts["results"])
    return atoms


def _place(marks: Any) -> list[int | None]:
    return [marks.get(name) for name in ["mlipd_index", "mlipd_stage", "mlipd_step"]]


def _write(database: Any, atoms: Atoms) -> int:
    keys = {name: value for name, value in atoms.info.items() if _is_key(name, value)}
    data = {name: value for name, value in atoms.info.items() if name not in keys}
    if arrays := {name: array for name, array in atoms.arrays.items() if name not in _COLUMNS}:
        data["mlipd_arrays"] = arrays
    # ASE reads data as JSON too. Its binary form cannot hold arrays of strings.
    return int(database.write(atoms, keys, jsonio.encode(data)))


def _is_key(name: str, value: object) -> bool:
    try:
        check({name: value})
    except ValueError:
        return False
    return isinstance(value, numbers.Real | str | np.bool_)
