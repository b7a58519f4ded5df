"""The real LAMMPS, with forces from a server."""

import json
import os
import signal
import sys
import threading

import lammps_box
import numpy as np
import pytest
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from known_models import FIXTURES, TINY
from lammps_box import ELEMENTS, ORIGIN, Counting, add, by_id, crystal, filled, instance
from running import MLIPD, run, serve

import mlipd
from mlipd.lammps import attach

# An eV in the unit of energy, and an eV/Å³ in that of pressure. LAMMPS's factor for the second has eight digits.
UNITS = {"metal": (1, 1.6021765e6), "real": (23.060548, 23.060548 * 68568.415)}
VOIGT = ["pxx", "pyy", "pzz", "pyz", "pxz", "pxy"]
THERMO = f"thermo_style custom step pe etotal vol {' '.join(VOIGT)}"
PER_ATOM = """
    compute energies all pe/atom
    compute virials all stress/atom NULL virial
    compute sums all reduce sum c_energies c_virials[1]
    thermo_style custom step c_sums[*]
"""


@pytest.fixture(scope="module")
def address():
    models = [f"tiny={TINY}", f"charged={FIXTURES / 'mace/omol-like.model'}", "7net-0"]
    with serve("--dtype=float64", "--threads=1", *(f"--model={model}" for model in models)) as server:
        yield server.address


@pytest.fixture
def calculator(address):
    return mlipd.RemoteCalculator(address, "tiny")


@pytest.fixture
def direct(address):
    with mlipd.Client(address) as client:
        yield lambda atoms, model="tiny", **options: client.evaluate([atoms], model, **options)[0]


def structure(lmp):
    low, high, xy, yz, xz, periodic, _ = lmp.extract_box()
    cell = np.diag(np.subtract(high, low)) + np.array([(0, 0, 0), (xy, 0, 0), (xz, yz, 0)])
    return Atoms([ELEMENTS[each - 1] for each in by_id(lmp, "type")], by_id(lmp, "x"), cell=cell, pbc=periodic)


def stress(lmp, units="metal"):
    return -np.array([lmp.get_thermo(name) for name in VOIGT]) / UNITS[units][1]


def per_atom(lmp):
    """Energies, and stresses in Voigt's order."""
    energies, virials = lmp.numpy.extract_compute("energies", 1, 1), lmp.numpy.extract_compute("virials", 1, 2)
    stresses = by_id(lmp, virials)[:, [0, 1, 2, 5, 4, 3]] / UNITS["metal"][1] / lmp.get_thermo("vol")
    return by_id(lmp, energies), stresses


def assert_agrees(lmp, expected, units="metal"):
    lmp.commands_list(["velocity all set 0 0 0", THERMO, "run 0"])
    close = {"rtol": 0 if units == "metal" else 1e-7, "atol": 1e-11}
    np.testing.assert_allclose(lmp.get_thermo("pe") / UNITS[units][0], expected.energy, **close)
    np.testing.assert_allclose(by_id(lmp, "f") / UNITS[units][0], expected.forces, **close)
    if expected.stress is not None:
        assert np.diff(np.sort(np.abs(expected.stress))).min() > 1e-7
        np.testing.assert_allclose(stress(lmp, units), expected.stress, **close)


@pytest.mark.parametrize("units", UNITS)
def test_a_triclinic_box_away_from_the_origin_is_as_a_direct_evaluation(calculator, direct, units):
    lmp = filled(crystal(), f"units {units}")
    attach(lmp, calculator, ELEMENTS)
    assert_agrees(lmp, direct(crystal()), units)


def test_ids_may_have_gaps_and_any_order(calculator, direct):
    ids = [40, 7, 1000, 3, 12, 8, 99, 41]
    lmp = filled(crystal(), "atom_modify sort 1 1.5", ids=ids)
    attach(lmp, calculator, ELEMENTS)
    assert_agrees(lmp, direct(crystal()[np.argsort(ids)]))
    assert list(lmp.numpy.extract_atom("id")[:8]) not in (ids, sorted(ids))


@pytest.mark.parametrize("boundary", ["p p f", "p s p", "f p m", "s s s", "f f f"])
def test_an_open_boundary_has_no_images(calculator, direct, boundary):
    atoms = crystal()
    atoms.set_cell(atoms.cell.lengths())
    atoms.pbc = [side == "p" for side in boundary.split()]
    lmp = filled(atoms, f"boundary {boundary}")
    attach(lmp, calculator, ELEMENTS)
    lmp.commands_list([THERMO, "run 0"])
    np.testing.assert_allclose(by_id(lmp, "f"), direct(atoms).forces, rtol=0, atol=1e-11)
    # With vacuum in place of the open sides, even a molecule has a virial to compare.
    atoms.set_cell(np.where(atoms.pbc, atoms.cell.lengths(), 40))
    atoms.pbc = True
    virial = direct(atoms).stress * atoms.get_volume()
    np.testing.assert_allclose(stress(lmp) * lmp.get_thermo("vol"), virial, rtol=0, atol=1e-10)


def test_a_general_triclinic_box_is_turned_there_and_back(calculator, direct, tmp_path):
    atoms, data, dump = crystal(), tmp_path / "data", tmp_path / "dump"
    atoms.rotate(50, (1, 2, 3), rotate_cell=True)
    names = ["avec", "bvec", "cvec", "abc origin"]
    box = [f"{x} {y} {z} {name}" for (x, y, z), name in zip([*atoms.cell, ORIGIN], names, strict=True)]
    rows = [f"{a.index + 1} {ELEMENTS.index(a.symbol) + 1} {' '.join(map(str, a.position + ORIGIN))}" for a in atoms]
    data.write_text("\n".join(["turned", "", "8 atoms", "3 atom types", *box, "", "Atoms", "", *rows, ""]))
    lmp, expected = instance(), direct(atoms)
    lmp.commands_list(["units metal", f"read_data {data}", "mass * 28"])
    attach(lmp, calculator, ELEMENTS)
    lmp.commands_list([THERMO, "run 0"])
    lmp.command(f"write_dump all custom {dump} fx fy fz modify sort id triclinic/general yes format float %.17g")
    np.testing.assert_allclose(np.loadtxt(dump, skiprows=9), expected.forces, rtol=0, atol=1e-11)
    np.testing.assert_allclose(stress(lmp), direct(crystal()).stress, rtol=0, atol=1e-11)


def test_atoms_may_come_go_and_change_their_type(calculator, direct):
    lmp, atoms = filled(crystal()), crystal()
    attach(lmp, calculator, ELEMENTS)
    lmp.commands_list(["run 0", "group gone id 2 5", "delete_atoms group gone compress no", "set atom 1 type 3"])
    del atoms[[1, 4]]
    atoms.symbols[0] = "O"
    assert_agrees(lmp, direct(atoms))
    lmp.commands_list(["change_box all x scale 3", "create_atoms 2 random 30 1 NULL overlap 1.5", "reset_timestep 7"])
    assert lmp.get_natoms() == 36
    assert_agrees(lmp, direct(structure(lmp)))


def test_an_atom_may_be_lost_during_a_run(calculator, direct):
    atoms = crystal()
    atoms.cell[2, 2] = 12
    lmp = filled(atoms, "boundary p p f")
    add(lmp, Atoms("O"), [9], ORIGIN + np.array([2, 2, 11.5]))
    attach(lmp, calculator, ELEMENTS)
    lmp.commands_list(["set atom 9 vz 300", "thermo_modify lost ignore", "fix move all nve", "run 15"])
    assert lmp.get_natoms() == 8
    np.testing.assert_allclose(by_id(lmp, "f"), direct(structure(lmp)).forces, rtol=0, atol=1e-11)


def test_computes_get_each_atoms_energy_and_stress(address, direct):
    lmp = filled(crystal(), "atom_modify sort 1 1.5")
    attach(lmp, mlipd.RemoteCalculator(address, "tiny", outputs=["stresses"]), ELEMENTS)
    lmp.commands_list(["fix move all nve", *PER_ATOM.splitlines()])
    for command in ["run 0", "run 3"]:
        lmp.command(command)
        expected = direct(structure(lmp), outputs=["stresses"])
        for found, wanted in zip(per_atom(lmp), [expected.energies, expected.outputs["stresses"]], strict=True):
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-11, err_msg=command)


def test_what_the_calculator_does_not_give_is_nan_and_stops_a_barostat(address):
    class Bare(mlipd.RemoteCalculator):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            del self.results["stress"], self.results["energies"]

    lmp = filled(crystal())
    attach(lmp, Bare(address, "tiny"), ELEMENTS)
    lmp.commands_list(["fix move all nve", *PER_ATOM.splitlines(), "run 2"])
    assert all(np.isnan(values).all() for values in per_atom(lmp))
    with pytest.raises(Exception, match="Non-numeric pressure"):
        lmp.commands_list(["unfix move", "fix move all nph iso 0 0 1", "run 2"])


def test_the_charges_and_the_spin_reach_the_server(address, direct):
    atoms, options = crystal(), {"terms": [mlipd.Coulomb()]}
    atoms.info = {"charge": -1, "spin": 2}
    atoms.set_initial_charges([{"Si": 0.25, "C": -0.5, "O": -1.25}[symbol] for symbol in atoms.symbols])
    lmp = filled(atoms, "atom_style charge", "atom_modify sort 1 1.5")
    lmp.commands_list(["set type 1 charge 0.25", "set type 2 charge -0.5", "set type 3 charge -1.25"])
    attach(lmp, mlipd.RemoteCalculator(address, "charged", **options), ELEMENTS, charge=-1, spin=2)
    lmp.command("run 0")
    moved = structure(lmp)
    atoms.positions, atoms.cell = moved.positions, moved.cell
    assert_agrees(lmp, direct(atoms, "charged", **options))


def silicon(address):
    lmp = filled(crystal("Si8"))
    attach(lmp, mlipd.RemoteCalculator(address, "7net-0"), ELEMENTS)
    lmp.commands_list([THERMO, "velocity all create 300 1"])
    return lmp


@pytest.mark.parametrize(("fix", "volume_swing"), [("nve", 0), ("npt temp 300 300 0.1 tri 0 0 0.2", 5)])
def test_dynamics_conserve_their_energy(address, fix, volume_swing):
    """A barostat's does so only if the virial is the derivative of the energy."""
    lmp, rows = silicon(address), []
    lmp.commands_list([f"fix move all {fix}", "timestep 0.0005", "thermo_style custom pe econserve vol"])
    for steps in [0] + [10] * 15:
        lmp.command(f"run {steps}")
        rows.append([lmp.get_thermo(name) for name in ["pe", "econserve", "vol"]])
    potential, conserved, volume = np.ptp(rows, axis=0)
    assert potential > 0.5 and volume >= volume_swing
    assert conserved < 2e-3 * potential


def test_a_relaxed_box_has_the_pressure_that_was_asked_for(address, direct):
    lmp = silicon(address)
    lmp.commands_list(["velocity all set 0 0 0", "fix box all box/relax tri 20000 vmax 0.01 nreset 5"])
    lmp.command("minimize 0 1e-3 200 400")
    relaxed = direct(structure(lmp), "7net-0")
    pressure = -voigt_6_to_full_3x3_stress(relaxed.stress) * UNITS["metal"][1]
    np.testing.assert_allclose(pressure, 20000 * np.eye(3), rtol=0, atol=100)
    assert np.abs(relaxed.forces).max() < 2e-3


def test_a_second_attach_replaces_the_first(address, calculator, direct):
    lmp = filled(crystal())
    attach(lmp, calculator, ELEMENTS)
    lmp.commands_list(["fix move all nve", "run 0"])
    attach(lmp, mlipd.RemoteCalculator(address, "7net-0"), ELEMENTS)
    assert_agrees(lmp, direct(crystal(), "7net-0"))


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("command", ["run 50", "minimize 0 0 50 500"])
@pytest.mark.parametrize("at", [1, 4])
@pytest.mark.parametrize(
    ("fault", "error"), [(lammps_box.lose_the_server, mlipd.UnavailableError), (interrupt, KeyboardInterrupt)]
)
def test_a_failure_ends_the_script_before_anything_more_is_written(
    address, direct, tmp_path, command, at, fault, error
):
    lmp, calculator = filled(crystal()), Counting(address, "tiny", at=at, fault=fault)
    attach(lmp, calculator, ELEMENTS)
    script = ["fix move all nve", f"dump each all atom 1 {tmp_path}/*.dump", command, f"write_data {tmp_path}/end"]
    (tmp_path / "in").write_text("\n".join(script))
    with pytest.raises(error):
        lmp.file(str(tmp_path / "in"))
    assert calculator.calls == at
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"in", *(f"{step}.dump" for step in range(lmp.extract_global("ntimestep")))}
    assert_agrees(lmp, direct(structure(lmp)))


def test_every_way_to_give_a_command_raises_the_servers_error(calculator):
    lmp = filled(crystal())
    attach(lmp, calculator, ["Si", "Mo", "O"])
    for start in [lmp.command, lmp.commands_string, lambda run: lmp.commands_list([run]), lambda _: lmp.cmd.run(5)]:
        with pytest.raises(mlipd.InvalidRequestError, match="Mo"):
            start("run 5")
    assert lmp.extract_global("ntimestep") == 0
    with pytest.raises(Exception, match="Unknown command"):
        lmp.command("walk 5")


def test_ctrl_c_while_lammps_itself_works_is_not_lost(address, tmp_path):
    def feed():
        # It opens once LAMMPS has come to it.
        with pipe.open("w") as script:
            interrupt()
            script.write("run 50\n")

    lmp, calculator = filled(crystal()), Counting(address, "tiny")
    attach(lmp, calculator, ELEMENTS)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=feed, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        lmp.commands_list(["fix move all nve", "run 2", f"include {pipe}"])
    assert (calculator.calls, lmp.extract_global("ntimestep")) == (3, 2)


def test_what_would_give_wrong_dynamics_is_refused(calculator):
    def refused(words, lmp, elements=ELEMENTS):
        with pytest.raises(ValueError, match=words):
            attach(lmp, calculator, elements)

    refused("no box", instance())
    refused("units lj", filled(crystal(), "units lj"))
    for elements in [["Si", "C"], "SiC"]:
        refused("each of the 3 atom types", filled(crystal()), elements)
    refused("'X' is not", filled(crystal()), ["Si", "C", "X"])
    flat, frozen, nested = instance(), filled(crystal()), filled(crystal())
    flat.commands_list(["units metal", "dimension 2", "region box block 0 5 0 5 -1 1", "create_box 3 box"])
    refused("dimension 2", flat)
    frozen.command("fix freeze all setforce 0 0 0")
    refused("before any fix.*freeze", frozen)
    attach(nested, calculator, ELEMENTS)
    with pytest.raises(ValueError, match="respa"):
        nested.commands_list(["run_style respa 2 2", "fix move all nve", "run 1"])


def ranks(*arguments, log="/dev/stderr"):
    """This launcher opens no port. What a rank writes to it just before an abort may be lost."""
    rank = ["sh", "-c", 'exec "$@" 2>>"$0"', log, sys.executable, lammps_box.__file__, *arguments]
    return run("-n", "3", *rank, program=MLIPD.with_name("mpiexec.gforker"), **lammps_box.VARIABLES)


def test_three_ranks_make_one_call_a_step_and_agree_with_one(address):
    alone, result = lammps_box.drift(address), ranks(address)
    assert result.returncode == 0, result.stderr
    reports = json.loads(result.stdout)
    assert [report["calls"] for report in reports] == [21, 0, 0]
    first, second, third = (report["owned"] for report in reports)
    assert first[0] > first[1] > 0 and second[0] < second[1] and third[0] == 0
    for report in reports:
        assert report["forces"] == alone["forces"]
        assert report["thermo"] == pytest.approx(alone["thermo"], rel=1e-12)


def test_a_failure_reaches_every_rank(address):
    reports = json.loads(ranks(address, "lose_the_server").stdout)
    assert [(report["error"], report["step"]) for report in reports] == [("UnavailableError('gone')", 5)] * 3


def test_an_interrupted_rank_ends_the_job(address, tmp_path):
    result = ranks(address, "interrupt_the_second_rank", log=tmp_path / "log")
    assert result.returncode != 0 and not result.stdout
    assert "KeyboardInterrupt" in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    "command",
    ["fix a all numdiff 1 1e-4", "compute a all &\n born/matrix", "fix a all widom 1 5 2 1 300 # full_energy"],
)
def test_a_command_that_would_leave_out_the_model_is_refused(calculator, tmp_path, command):
    attach(lmp := filled(crystal()), calculator, ELEMENTS)
    (script := tmp_path / "in").write_text(f"run 0\n{command}\n")
    for method, given in [(lmp.command, command), (lmp.commands_list, ["run 0", command]), (lmp.file, str(script))]:
        with pytest.raises(ValueError, match="would leave out the model"):
            method(given)
    lmp.commands_string("# fix a all numdiff 1 1e-4\nfix a all widom 1 5 2 1 300 &\n full_energy")
