"""The tests of the Python package, on the lowest releases that it claims. They take the build that is installed."""

from install import lowest
from install.environment import ROOT

PATTERNS = [
    *["ase_tools", "calculator*", "client*", "files", "lammps", "local_server", "md", "outputs", "pipeline*"],
    *["python_habits", "relax", "strain*", "terms"],
]


def test_the_lowest_releases(tmp_path):
    files = [file for pattern in PATTERNS for file in sorted(ROOT.glob(f"tests/test_{pattern}.py"))]
    python = lowest.create(tmp_path / "environment", ["lammps", "strain"], ["ipykernel", "phonopy"])
    print(lowest.pytest(python, *files))
