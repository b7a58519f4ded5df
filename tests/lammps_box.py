"""LAMMPS with the atoms of an ASE structure. As a script, it is one rank of the tests with MPI."""

import json
import os
import signal
import sys
from unittest import mock

import numpy as np
from ase import Atoms
from ase.build import bulk
from samples import rattled

import mlipd
from mlipd.lammps import attach

ELEMENTS = ["Si", "C", "O"]
ORIGIN = np.array([-31.0, 7.5, 102.0])

# MPI would otherwise listen on every network interface.
VARIABLES = {"UCX_TLS": "self,sm"}


def instance():
    with mock.patch.dict(os.environ, VARIABLES):
        from lammps import lammps
        from mpi4py import MPI

        return lammps(cmdargs=["-screen", "none", "-log", "none"], comm=MPI.COMM_WORLD)


def crystal(symbols="SiCSiOSiSiCSi"):
    """Its cell is lower triangular, as LAMMPS has them, and no two components of its stress are alike."""
    atoms = Atoms(symbols, bulk("Si", cubic=True).positions + 0.6, cell=[5.43] * 3, pbc=True)
    atoms.set_cell([(5.3, 0, 0), (0.5, 5.5, 0), (-0.3, 0.2, 5.2)], scale_atoms=True)
    return rattled(atoms, 0.08)


def filled(atoms, *settings, ids=None):
    lmp, ((x, _, _), (xy, y, _), (xz, yz, z)) = instance(), atoms.cell
    bounds = " ".join(f"{low} {low + length}" for low, length in zip(ORIGIN, [x, y, z], strict=True))
    lmp.commands_list(
        ["units metal", *settings, f"region box prism {bounds} {xy} {xz} {yz}", "create_box 3 box", "mass * 28"]
    )
    add(lmp, atoms, ids or range(1, len(atoms) + 1), atoms.positions + ORIGIN)
    return lmp


def add(lmp, atoms, ids, positions):
    types = [ELEMENTS.index(symbol) + 1 for symbol in atoms.symbols]
    lmp.create_atoms(len(atoms), list(ids), types, positions.ravel().tolist())


def by_id(lmp, values):
    """The rows of this rank's atoms. A name stands for one of LAMMPS's own arrays."""
    count = lmp.extract_setting("nlocal")
    values = lmp.numpy.extract_atom(values) if isinstance(values, str) else values
    return values[:count][np.argsort(lmp.numpy.extract_atom("id")[:count])]


class Counting(mlipd.RemoteCalculator):
    """It calls `fault` in place of its evaluation with the number `at`."""

    def __init__(self, *arguments, at=None, fault=None, **options):
        super().__init__(*arguments, **options)
        self.calls, self._at, self._fault = 0, at, fault

    def get_forces(self, atoms):
        self.calls += 1
        if self.calls == self._at:
            self._fault()
        return super().get_forces(atoms)


def drift(address, **faults):
    """A crystal that flies across the ranks' domains, in a box that leaves one of three without atoms."""
    atoms = crystal()
    atoms.cell[0, 0] = 18
    lmp, calculator = filled(atoms, "processors * 1 1"), Counting(address, "tiny", outputs=["stresses"], **faults)
    attach(lmp, calculator, ELEMENTS)
    lmp.commands_string("""
        compute energy all pe/atom
        compute virial all stress/atom NULL virial
        variable moment atom id*(c_energy+c_virial[4]/1e6)
        compute moment all reduce sum v_moment
        variable sum equal c_moment
        thermo_style custom step pe pxx pyz v_sum
        velocity all set 200 0 0 units box
        neigh_modify every 1 delay 0 check no
        fix move all nve
    """)
    before, error = lmp.extract_setting("nlocal"), None
    try:
        lmp.command("run 20")
    except mlipd.Error as raised:
        error = repr(raised)
    return {
        "owned": [before, lmp.extract_setting("nlocal")],
        "calls": calculator.calls,
        "error": error,
        "step": lmp.extract_global("ntimestep"),
        "thermo": lmp.last_thermo(),
        "forces": list(lmp.gather_atoms("f", 1, 3)),
    }


def lose_the_server():
    raise mlipd.UnavailableError("gone")


def interrupt_the_second_rank():
    """The first calls this, while the others wait for it."""
    os.kill(processes[1], signal.SIGINT)


if __name__ == "__main__":
    from mpi4py import MPI

    processes = MPI.COMM_WORLD.allgather(os.getpid())
    faults = {"at": 6, "fault": globals()[sys.argv[2]]} if sys.argv[2:] else {}
    if reports := MPI.COMM_WORLD.gather(drift(sys.argv[1], **faults)):
        print(json.dumps(reports))
