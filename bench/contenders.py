"""Running contenders in turn, so that all meet the same noise."""

import json
import os
import re
import statistics
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

import mlipd

from .environments import HERE, REQUIREMENTS, WORK, python, variables

ROUNDS = 7
MLIPD = f"{sysconfig.get_path('scripts')}/mlipd"

Answer = dict[str, Any]
"""`seconds` for each call, and what the last call gave."""


class Worker:
    """A calculator in a process of its own. With no settings it has no calculator, and can time vesin."""

    def __init__(self, **settings: Any) -> None:
        engine = settings.get("engine")
        name = "terms" if engine in ("simple-dftd3", "torch-dftd", "torch-pme") else engine
        interpreter = sys.executable if engine == "mlipd" else python(name if name in REQUIREMENTS else "mace")
        environment = dict(os.environ) if engine == "mlipd" else variables()
        if engine == "symmetrix-xl":
            environment |= {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"}
        WORK.mkdir(exist_ok=True)
        with (WORK / "workers.log").open("a") as log:
            self.process = subprocess.Popen(
                [interpreter, HERE / "worker.py"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
            )
        self._send(settings)

    def _send(self, message: object) -> None:
        assert self.process.stdin
        self.process.stdin.write(json.dumps(message, default=_plain).encode() + b"\n")
        self.process.stdin.flush()

    def run(self, task: str, frames: Sequence[Atoms]) -> Answer:
        assert self.process.stdout
        fields = [{**atoms.arrays, "cell": atoms.cell.array, "pbc": atoms.pbc, "info": atoms.info} for atoms in frames]
        self._send({"task": task, "frames": fields})
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"a worker failed; see {WORK / 'workers.log'}")
        answer: Answer = json.loads(line)
        return answer

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.communicate()


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray) else str(value)


def native(*arguments: object) -> Any:
    """The output of `bench/native`."""
    command = ["cargo", "run", "--quiet", "--release", "--package", "mlipd-bench", "--", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=HERE).stdout)


def alternate(contenders: Sequence[Callable[[], Answer]], rounds: int = ROUNDS) -> list[tuple[float, Answer]]:
    """For each contender, the median over the rounds of its median in each, and its last answer."""
    history: list[list[Answer]] = [[] for _ in contenders]
    for _ in range(rounds):
        for contender, answers in zip(contenders, history, strict=True):
            # OpenMP's threads spin for a while after their work.
            time.sleep(0.3)
            answers.append(contender())
    medians = [statistics.median(statistics.median(each["seconds"]) for each in answers) for answers in history]
    return [(median, answers[-1]) for median, answers in zip(medians, history, strict=True)]


def check_agreement(ours: Answer, theirs: Answer) -> None:
    """Random weights give small forces, so forces and stress are held to a share of their largest value."""
    atoms = len(ours["forces"])
    np.testing.assert_allclose(ours["energy"] / atoms, theirs["energy"] / atoms, rtol=0, atol=2e-5, err_msg="energy")
    for name in ["forces", "stress"] if theirs["stress"] else ["forces"]:
        np.testing.assert_allclose(
            ours[name], theirs[name], rtol=0, atol=1e-3 * np.abs(theirs[name]).max(), err_msg=name
        )


def clients(server: mlipd.LocalServer, frames: Path, count: int, seconds: float) -> Answer:
    """The report of `mlipd bench` on a server."""
    options = [f"--server={server.address}", f"--clients={count}", f"--seconds={seconds}", "--json"]
    command = [MLIPD, "bench", str(frames), *options]
    report: Answer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return report


def memory(server: mlipd.LocalServer, field: str) -> int:
    """The bytes that a server has resident: VmRSS now, or VmHWM at most."""
    found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{server.pid}/status").read_text())
    assert found
    return 1024 * int(found[1])
