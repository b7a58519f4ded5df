"""Calculators that misbehave, for `test_worker.py`. The charge of a structure chooses how."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator

WAIT, WAIT_ONCE, RAISE, CRASH, EXIT, HANG, EAT, RUN_OUT, POISON, MISSHAPE, NOT_FINITE, RANT, SPAWN = range(1, 14)


class Awkward(EMT):
    def __init__(self, weights=None):
        super().__init__()
        if weights:
            Path(weights).read_text()
        print("awkward is here")

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        order = atoms.info["charge"]
        if order == WAIT:
            Path("waiting").touch()
            while not Path("go").exists():
                time.sleep(0.01)
        elif order == WAIT_ONCE and not Path("once").exists():
            Path("once").touch()
            time.sleep(600)
        elif order == RAISE:
            raise ValueError("this one is unwelcome")
        elif order == CRASH:
            os.kill(os.getpid(), signal.SIGKILL)
        elif order == EXIT:
            sys.exit(3)
        elif order in (HANG, SPAWN):
            if order == SPAWN:
                subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
                Path("waiting").touch()
            # PyDLL keeps the interpreter's lock, so no other thread can run.
            ctypes.PyDLL(None).sleep(600)
        elif order == EAT:
            self.meal = np.ones(400 << 20, np.uint8)
            time.sleep(600)
        elif order == RUN_OUT:
            raise MemoryError
        elif order == POISON:
            raise ValueError("the step failed") from RuntimeError("CUDA error: device-side assert triggered")
        elif order == MISSHAPE:
            self.results["forces"] = self.results["forces"].T
        elif order == NOT_FINITE:
            self.results["energy"] = np.nan
        elif order == RANT:
            raise ValueError("é\udc80" * 100_000)


class Forgetful(Calculator):
    """Like AIMNet2, it keeps the last charge and spin that it saw, and is never the same after a crystal."""

    implemented_properties = ("energy", "forces", "charges", "dipole", "magmoms")
    charge, spin, offset = 0, 1, 0

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.charge, self.spin = atoms.info.get("charge", self.charge), atoms.info.get("spin", self.spin)
        self.offset = 1000 if atoms.pbc.any() else self.offset
        charges = np.full(len(atoms), self.charge / len(atoms))
        self.results = {
            "energy": self.offset + 10 * self.charge + self.spin,
            "forces": np.zeros((len(atoms), 3)),
            "charges": charges,
            "dipole": charges @ atoms.positions,
            "magmoms": np.full(len(atoms), self.spin - 1),
        }


class AIMNet2Like(Forgetful):
    """The server knows by this name that it has dispersion and electrostatics."""


def wrapped():
    return SumCalculator([Forgetful()])


def locked():
    calculator = wrapped()
    calculator.lock = threading.Lock()
    return calculator


def slow():
    time.sleep(600)
