"""Relax geometries with mace-torch and ASE's BFGS, one after another: `strain_peer.py MODEL`.

It runs in mace-torch's environment. A list of JSON comes in on standard input, and one goes out.
"""

import contextlib
import json
import sys
from typing import Any

from ase import Atoms
from ase.optimize import BFGS


def relax(calculator: Any, numbers: list[int], positions: list[list[float]], fmax: float) -> dict[str, Any]:
    atoms = Atoms(numbers, positions, calculator=calculator)
    converged = bool(BFGS(atoms, logfile=None).run(fmax, steps=1000))
    # In float32 the total is rounded to a tenth of a kcal/mol.
    return {"energy": float(atoms.get_potential_energies().sum(dtype=float)), "converged": converged}


def main() -> None:
    # The package prints to standard output.
    with contextlib.redirect_stdout(sys.stderr):
        from mace.calculators import MACECalculator

        calculator = MACECalculator(model_paths=sys.argv[1], device="cpu", default_dtype="float32")
        ends = [relax(calculator, **start) for start in json.load(sys.stdin)]
    json.dump(ends, sys.stdout)


if __name__ == "__main__":
    main()
