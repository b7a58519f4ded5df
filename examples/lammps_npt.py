"""Silicon at 300 K and 1 bar in LAMMPS, with forces from 7net-0. It needs the extra `mlipd[lammps]`."""

from lammps import lammps
from mpi4py import MPI  # This also loads the MPI library that LAMMPS's wheel needs.

import mlipd
import mlipd.lammps

with mlipd.local_server("7net-0") as server:
    lmp = lammps(cmdargs=["-log", "none", "-nocite"], comm=MPI.COMM_WORLD)
    lmp.commands_string("""
        units metal
        lattice diamond 5.43
        region box prism 0 2 0 2 0 2 0 0 0
        create_box 1 box
        create_atoms 1 box
        mass 1 28.085
    """)
    mlipd.lammps.attach(lmp, mlipd.RemoteCalculator(server.address), ["Si"])
    lmp.commands_string("""
        velocity all create 600 1
        fix npt all npt temp 300 300 0.1 tri 1 1 0.5
        thermo_style custom step temp pe press vol
        thermo 20
        run 100
    """)
    print(f"{lmp.get_thermo('vol') / lmp.get_natoms():.2f} Å³ an atom")
