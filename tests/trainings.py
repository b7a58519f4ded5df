"""Labelled frames, and running `mlipd train` and `mlipd test` on them."""

import json

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from known_models import FIXTURES, SHARED
from running import run
from safetensors import safe_open

DFT = SHARED / "data/dft"
FRAMES = FIXTURES / "training/frames.xyz"
"""Two cells of the elements of the tiny checkpoints, with random labels."""

SMALL = ["architecture={channels: 8, cutoff: 4, harmonics: 2, radial_hidden: [16]}"]


def alloys(count=40, seed=0):
    """Strained and rattled cells of Cu and Au, with EMT's labels."""
    random, frames = np.random.default_rng(seed), []
    for index in range(count):
        atoms = bulk("Cu", a=3.8, cubic=True) * (1 + index % 2, 1, 1)
        atoms.symbols[random.random(len(atoms)) < 0.4] = "Au"
        atoms.set_cell(atoms.cell @ (np.eye(3) + random.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.rattle(0.1, rng=random)
        atoms.calc = EMT()
        labels = {name: atoms.calc.get_property(name, atoms) for name in ["energy", "forces", "stress"]}
        atoms.calc = SinglePointCalculator(atoms, **labels)
        frames.append(atoms)
    return frames


def written(path, frames):
    ase.io.write(path, frames)
    return path


def succeed(*arguments):
    # Mesa takes half a minute of an idle core to compile burn's kernels.
    result = run(*arguments, timeout=600)
    assert result.returncode == 0, result.stderr
    return result


def refused(*arguments, status=1):
    """The last line of a command that fails."""
    result = run(*arguments)
    assert result.returncode == status, result.stderr
    assert result.stderr.splitlines()[-1].startswith("error: "), result.stderr
    return result.stderr.splitlines()[-1]


def train(output, data, *arguments):
    """The record of each epoch."""
    succeed("train", f"--data={data}", f"--output={output}", *arguments)
    return history(output)


def history(output):
    return [json.loads(line) for line in output.with_suffix(".metrics.jsonl").read_text().splitlines()]


def errors(model, data, *arguments):
    return json.loads(succeed("test", f"--model={model}", f"--data={data}", "--json", *arguments).stdout)


def description(path, key="mlipd"):
    with safe_open(path, "numpy") as file:
        return json.loads(file.metadata()[key])
