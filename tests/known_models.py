"""Every model that has values from its authors' package, and those values."""

import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from ase import Atoms

FIXTURES = Path(__file__).parent / "fixtures"
SHARED = Path(__file__).parents[2] / "shared"
ANI = SHARED / "data/ani/ani-2x_8x.info"

if os.environ.get("CI") and not SHARED.is_dir():
    raise RuntimeError(f"CI needs the reference data in {SHARED}")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data in ../shared is absent")

# eV an atom, eV/Å and eV/Å³, each times the structure's largest force where that exceeds 1 eV/Å.
TOLERANCES = {"float64": (1e-6, 1e-5, 1e-6), "float32": (2e-5, 3e-4, 2e-5)}


@dataclass
class Model:
    name: str
    source: str | Path
    references: list[Path]
    member: int | None = None
    """Of an ANI ensemble."""

    def rows(self):
        rows = [json.loads(line) for path in self.references for line in path.read_text().splitlines()]
        return [row for row in rows if row.get("member") == self.member]

    @property
    def cpu_only(self):
        return ".info" in str(self.source)


def _generated():
    paths = sorted([*FIXTURES.glob("mace/*.model"), *FIXTURES.glob("sevennet/*.pth"), *FIXTURES.glob("ani/*.info")])
    return [Model(f"{path.parent.name}-{path.stem}", path, [path.with_suffix(".jsonl")]) for path in paths]


def _published():
    folder = SHARED / "reference/sevennet"
    return [Model(name, name, sorted(folder.glob(f"{name}.*jsonl"))) for name in ["7net-0", "7net-l3i5", "7net-mf-0"]]


def _shared():
    references = sorted([*SHARED.glob("reference/mace/*.jsonl"), *SHARED.glob("reference/sevennet/cp_0.jsonl")])
    return [Model(path.stem, next(SHARED.glob(f"data/models/*/{path.stem}.*")), [path]) for path in references]


def _ani():
    references = [SHARED / "reference/ani-2x.jsonl"]
    return [Model("ani-2x", ANI, references), Model("ani-2x-3", f"{ANI}#member=3", references, 3)] * SHARED.is_dir()


MODELS = [*_generated(), *_published(), *_shared(), *_ani()]
TINY = FIXTURES / "mace/l2.model"
"""It covers H, C, O and Si."""

every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


def atoms_of(row):
    info = {key: row[key] for key in ["charge", "spin"] if row.get(key) is not None}
    return Atoms(row["numbers"], row["positions"], cell=row["cell"], pbc=row["pbc"], info=info)


def edited(path, member, edit):
    """Writes a copy of the tiny checkpoint in which one member of the archive is changed."""
    with zipfile.ZipFile(TINY) as source, zipfile.ZipFile(path, "w") as target:
        contents = {name: source.read(name) for name in source.namelist()}
        changed = edit(contents[f"archive/{member}"])
        assert changed != contents[f"archive/{member}"]
        for name, content in {**contents, f"archive/{member}": changed}.items():
            target.writestr(name, content)
    return path
