"""Training beside `mace_run_train`, with the same frames and settings."""

import json
import os
import re
import shutil
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import ase.io
from ase import Atoms

from .contenders import MLIPD
from .environments import SHARED, WORK, python, variables
from .report import Amount, Comparison

DATA, FOLDER = SHARED / "dft", WORK / "training"
BATCH = 5


@dataclass
class Trained:
    model: Path
    epoch_seconds: float
    peak_bytes: int


@dataclass
class Job:
    """A new MACE with vectors between its layers. Every tenth frame validates."""

    name: str
    frames: list[Atoms]
    channels: int
    epochs: int
    isolated: list[Atoms]

    def write(self) -> None:
        shutil.rmtree(FOLDER, ignore_errors=True)
        FOLDER.mkdir(parents=True)
        for atoms in self.isolated:
            atoms.info["config_type"] = "IsolatedAtom"
        train = [atoms for index, atoms in enumerate(self.frames) if index % 10]
        for name, frames in [("train", [*self.isolated, *train]), ("valid", self.frames[::10])]:
            ase.io.write(FOLDER / f"{name}.xyz", [_relabelled(atoms) for atoms in frames])

    def by_mlipd(self) -> Trained:
        settings = {
            "architecture": {"kind": "mace", "channels": self.channels},
            "data": {"train": "train.xyz", "validation": "valid.xyz"},
            "loss": {"forces": {"weight": 100}},
            "optimizer": {"learning_rate": 0.01, "weight_decay": 5e-7, "amsgrad": True, "clip": 10, "average": 0.99},
            "schedule": {"kind": "plateau", "warmup_epochs": 0, "patience": 50, "factor": 0.8},
            "batch": {"structures": BATCH},
            "epochs": self.epochs,
        }
        (FOLDER / "ours.yaml").write_text(json.dumps(settings))
        peak = _peak([MLIPD, "train", "ours.yaml", "--output=ours.mlipd"], dict(os.environ))
        seconds = [record["seconds"] for record in _lines(FOLDER / "ours.metrics.jsonl")]
        return Trained(FOLDER / "ours.mlipd", statistics.median(seconds[2:]), peak)

    def by_mace(self) -> Trained:
        """Its time is that of its steps and its validation alone, without loading batches or saving."""
        options = {
            **{"name": "theirs", "train_file": "train.xyz", "valid_file": "valid.xyz", "default_dtype": "float32"},
            **{"num_channels": self.channels, "max_L": 1, "batch_size": BATCH, "max_num_epochs": self.epochs},
            **{"optimizer": "adamw", "plot": False},
        }
        command: list[str | Path] = [python("mace").with_name("mace_run_train"), "--ema"]
        peak = _peak([*command, *(f"--{key}={value}" for key, value in options.items())], variables())
        seconds: defaultdict[float, float] = defaultdict(float)
        for record in _lines(next(FOLDER.glob("results/*.txt"))):
            # The first epoch also compiles.
            if record["epoch"]:
                seconds[record["epoch"]] += record["time"]
        return Trained(FOLDER / "theirs.model", statistics.median(seconds.values()), peak)


def _relabelled(atoms: Atoms) -> Atoms:
    copy = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    copy.info = {"REF_energy": atoms.get_potential_energy(), "config_type": atoms.info["config_type"]}
    if len(atoms) > 1:
        copy.arrays["REF_forces"] = atoms.get_forces()
    return copy


def _lines(path: Path) -> list[dict[str, float]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def _peak(command: Sequence[str | Path], environment: dict[str, str]) -> int:
    """Runs it, and gives its most resident bytes. What `wait4` reports would include this process's."""
    peak = 0
    with (FOLDER / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=FOLDER, env=environment, stdout=log, stderr=log)
        while process.poll() is None:
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = 1024 * int(found[1]) if found else peak
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"{command[0]} has failed; see {FOLDER / 'log'}")
    return peak


def _frames(name: str) -> list[Atoms]:
    if not (DATA / name).exists():
        raise SystemExit(f"the benchmark of training needs {DATA / name}")
    return list(ase.io.iread(DATA / name))


def _test(model: Path, *options: str) -> dict[str, float]:
    command = [MLIPD, "test", f"--model={model}", f"--data={DATA / 'acac_test_MD_300K.xyz'}", "--json", *options]
    errors: dict[str, float] = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    return errors


def from_scratch() -> Iterator[Comparison | Amount]:
    """It fails unless our model runs 10 ps of stable MD from each of four frames."""
    job = Job("450 frames of acetylacetone", _frames("acac_train_300K.xyz"), 32, 20, _frames("acac_isolated_atoms.xyz"))
    job.write()
    ours, theirs = job.by_mlipd(), job.by_mace()
    work = f"{job.channels} channels, {job.name}"
    yield Comparison(f"{work}, an epoch", ours.epoch_seconds, "mace-torch", theirs.epoch_seconds, 2)
    megabytes = f"{ours.peak_bytes / 1e6:.0f} MB over mace-torch's {theirs.peak_bytes / 1e6:.0f} MB"
    yield Amount(f"{work}: {megabytes}", ours.peak_bytes / theirs.peak_bytes, "×", 1)
    ours_error, their_error = _test(ours.model, "--md-ps=10")["forces_rmse"], _test(theirs.model)["forces_rmse"]
    errors = f"{1e3 * ours_error:.1f} over mace-torch's {1e3 * their_error:.1f} meV/Å"
    yield Amount(
        f"Its RMS force error on the test file after {job.epochs} epochs: {errors}", ours_error / their_error, "×", 1.2
    )
