"""examples/evaluate.rs, which `make test` builds before it runs these tests."""

import os
import re
from pathlib import Path

import pytest
from ase import Atoms
from running import run

PROGRAM = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[1] / "target")) / "release/examples/evaluate"


def test_it_gives_what_the_python_client_gives(servers, client):
    if not PROGRAM.exists() and not os.environ.get("CI"):
        pytest.skip("`make test` builds the example")
    first, *others = run(servers.address("float64"), "7net-0", program=PROGRAM).stdout.splitlines()
    forces = dict(re.findall(r"(\S+) Å: (\S+)", "\n".join(others)))
    energy, *rest = client.evaluate([Atoms("N2", [(0, 0, 0), (0, 0, float(z))]) for z in [1.1, *forces]], "7net-0")
    assert f"{energy.energy:.6f} eV" in first and len(rest) == 4
    assert list(forces.values()) == [f"{result.forces[1, 2]:+.6f}" for result in rest]
