"""Extended XYZ as a campaign's output."""

import contextlib
import hashlib
import io
import os
import re
import warnings
from pathlib import Path
from typing import Any

import ase.io.extxyz
import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from .. import _files
from .._errors import InvalidRequestError
from .._job import fixed
from .errors import OutputChanged

_HASHED_BYTES = 4096


def record(atoms: Atoms) -> str:
    """ASE writes some values in a way that spoils the keys after them, or the whole file."""
    copy, text = atoms.copy(), io.StringIO()
    for name, array in atoms.arrays.items():
        if not _is_column(name, array):
            _drop(copy.arrays, name)
        elif array.dtype.kind == "u":
            copy.arrays[name] = array.astype(int)
    for name, value in atoms.info.items():
        if isinstance(value, str):
            value = copy.info[name] = " ".join(value.replace("\\", "\\\\").split())
        if not _is_key(name, value):
            _drop(copy.info, name)
    # Older releases of ASE write no constraint, or the first alone. A failed structure may have one of another kind.
    with contextlib.suppress(InvalidRequestError):
        free, copy.constraints = ~fixed(atoms), []
        if not free.all():
            copy.arrays["mlipd_move_mask"] = free[:, 0] if (free == free[:, :1]).all() else free
    copy.calc = atoms.calc
    ase.io.extxyz.write_extxyz(text, copy)
    return text.getvalue().replace(":mlipd_move_mask:L:", ":move_mask:L:", 1)


def append(path: Path, length: int, seal: str, records: list[str]) -> tuple[int, str]:
    """See `Format.append`. The position is the file's length, and the seal a hash of its last bytes."""
    if length and not path.exists():
        raise OutputChanged
    content = "".join(records).encode()
    path.touch()
    with path.open("r+b") as file:
        file.seek(max(length - _HASHED_BYTES, 0))
        before, begun = file.read(min(length, _HASHED_BYTES)), file.read(len(content) + 1)
        # After a power cut, what had not reached the disk may read as zeros.
        if _seal(before) != seal or len(begun) > len(content) or not content.startswith(begun.partition(b"\0")[0]):
            raise OutputChanged
        file.seek(length)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if not length:
        _files.sync(path.parent)
    return length + len(content), _seal((before + content)[-_HASHED_BYTES:])


def _seal(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest() if content else ""


def _is_key(name: str, value: Any) -> bool:
    is_empty = value.size == 0 if isinstance(value, np.ndarray) else value in ("", None)
    if is_empty or name.lower() in ("lattice", "properties", "pbc") or not re.fullmatch(r"[\S ]+", name):
        return False
    if name.startswith("mlipd_"):
        return True
    try:
        line = ase.io.extxyz.key_val_dict_to_str({name: value, "mlipd_next": 1})
        return bool(ase.io.extxyz.key_val_str_to_dict(line).keys() == {name, "mlipd_next"})
    except (ValueError, TypeError, AttributeError):
        return False


def _is_column(name: str, array: NDArray[Any]) -> bool:
    if name in ("species", "pos", "Z"):
        return False
    if array.ndim > 2 or 0 in array.shape[1:] or not re.fullmatch(r"[^\s:=\"']+", name):
        return False
    if array.dtype.kind in "OU":
        return all(isinstance(each, str) and len(each.split()) == 1 and "\n" not in each for each in array.flat)
    return array.dtype.kind in "biuf"


def _drop(entries: dict[str, Any], name: str) -> None:
    warnings.warn(f"extended XYZ cannot hold {name!r}; an ASE database can", stacklevel=1)
    del entries[name]
