"""Tuned models in their authors' packages, which are installed as for the benchmarks. `make test-heavy` runs it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from known_models import FIXTURES, SHARED, needs_shared
from trainings import DFT, FRAMES, succeed, train

sys.path.append(str(Path(__file__).parents[2]))
from bench.environments import python, variables

pytestmark = needs_shared

SCRIPT = """
import json, sys, ase.io, torch
package, path, original, head, data = sys.argv[1:]
if package == "sevenn":
    from sevenn.calculator import SevenNetCalculator
    calc = SevenNetCalculator(path, device="cpu", modal=head or None)
else:
    from mace.calculators import MACECalculator
    model = torch.load(original or path, map_location="cpu")
    if original:
        model.load_state_dict(torch.load(path, weights_only=True), strict=True)
    calc = MACECalculator(models=[model], device="cpu", default_dtype="float64", **({"head": head} if head else {}))
atoms = ase.io.read(data, 0)
atoms.calc = calc
print(json.dumps([float(atoms.get_potential_energy()), atoms.get_forces().tolist()]))
"""

ACAC = DFT / "acac_train_300K.xyz"


@pytest.mark.parametrize(
    ("package", "source", "head", "data"),
    [
        ("sevenn", "7net-0", "", ACAC),
        ("sevenn", "7net-mf-0", "R2SCAN", ACAC),
        ("mace", SHARED / "data/models/mace/ani500k_small_CC.model", "", ACAC),
        ("mace", FIXTURES / "mace/l2.model", "", FRAMES),
        ("mace", FIXTURES / "mace/mh-1-like.model", "omol", FRAMES),
    ],
)
def test_upstream_gives_our_numbers(package, source, head, data, tmp_path):
    output, heads = tmp_path / "tuned.mlipd", [f"--head={head}"] * bool(head)
    train(output, data, f"--model={source}", *heads, "data.limit=100", "epochs=2")
    ours = json.loads(succeed("eval", data, f"--model={output}", "--dtype=float64", "--json").stdout.splitlines()[0])
    # sevenn computes in float32, where a total of 9,000 eV has steps of 1 meV.
    for options in [[]] if package == "sevenn" else [[f"--like={source}"], [f"--like={source}", "--state-dict"]]:
        succeed("export", output, f"--output={tmp_path}/exported.pth", *options)
        arguments = [package, tmp_path / "exported.pth", source if "--state-dict" in options else "", head, data]
        done = subprocess.run([python(package), "-c", SCRIPT, *arguments], env=variables(), capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        energy, forces = json.loads(done.stdout.splitlines()[-1])
        print(source, options[1:], energy - ours["energy"], np.abs(np.subtract(forces, ours["forces"])).max())
        assert energy == pytest.approx(ours["energy"], rel=3e-7 if package == "sevenn" else 1e-12)
        np.testing.assert_allclose(forces, ours["forces"], 0, 1e-4 if package == "sevenn" else 1e-7)
