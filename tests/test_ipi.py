"""`mlipd ipi` with real i-PI and with ASE's SocketIOCalculator."""

import contextlib
import re
import socket
import subprocess
import uuid

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.socketio import IPIProtocol, SocketIOCalculator
from known_models import TINY
from running import MLIPD, run
from samples import silicon, water

INPUT = """<simulation verbosity="quiet">
  <output prefix="out">
    <properties stride="1">[potential, virial_md, conserved]</properties>
    <trajectory filename="x" stride="1" format="ase" bead="0">positions</trajectory>
    <trajectory filename="f" stride="1" format="ase" bead="0">forces</trajectory>
  </output>
  <total_steps>{steps}</total_steps>
  <ffsocket name="f" mode="unix"><address>{name}</address><latency>1e-4</latency>{more}</ffsocket>
  <system>
    <initialize nbeads="{beads}">
      <file mode="ase">start.extxyz</file>
      <velocities mode="thermal" units="kelvin">300</velocities>
    </initialize>
    <forces><force forcefield="f"/></forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nve"><timestep units="femtosecond">0.25</timestep></dynamics>
    </motion>
  </system>
</simulation>"""


def triclinic():
    """As i-PI needs it, with the first vector along x and the second in the xy plane."""
    atoms = silicon() * (2, 1, 1)
    atoms.set_cell([7.5, 3.9, 3.7, 58, 63, 66], scale_atoms=True)
    return atoms


@contextlib.contextmanager
def started(*command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def driver(address, structure, *options):
    command = [MLIPD, "ipi", "--connect", address, "--structure", structure, "--model", TINY, "--dtype=float64"]
    return started(*command, *options, stderr=subprocess.PIPE)


def with_ipi(folder, *options, beads, steps, more=""):
    name = uuid.uuid4().hex
    ase.io.write(folder / "start.extxyz", triclinic())
    (folder / "input.xml").write_text(INPUT.format(name=name, beads=beads, steps=steps, more=more))
    with started(MLIPD.with_name("i-pi"), "input.xml", cwd=folder, stdout=subprocess.DEVNULL) as host:
        arguments = ["--connect", f"unix:{name}", "--structure", folder / "start.extxyz", "--wait=60", *options]
        done = run("ipi", *arguments, MLIPD_LOG="info")
        assert done.returncode or host.wait(60) == 0
    return done


def test_i_pi_gets_a_direct_evaluation_in_a_triclinic_cell(tmp_path, servers, client):
    done = with_ipi(tmp_path, "--server", servers.address("float64"), "--model=mace-l2", beads=1, steps=1)
    assert done.returncode == 0, done.stderr
    [expected] = client.evaluate([ase.io.read(tmp_path / "start.extxyz")], "mace-l2")
    energy, xx, yy, zz, xy, xz, yz, _ = np.loadtxt(tmp_path / "out.out")[0] * units.Ha
    # i-PI's units have eight digits.
    assert energy == pytest.approx(expected.energy, rel=1e-6)
    assert -np.array([xx, yy, zz, yz, xz, xy]) / units.Bohr**3 == pytest.approx(expected.stress, rel=1e-5, abs=1e-9)
    forces = ase.io.read(tmp_path / "out.f_0.extxyz", 0).get_forces()
    np.testing.assert_allclose(forces, expected.forces, rtol=0, atol=1e-6)


def test_32_beads_share_batches_of_one_model(tmp_path):
    done = with_ipi(tmp_path, "--model", TINY, "--dtype=float64", "--connections=32", "--threads=1", beads=32, steps=20)
    count, batch = re.search(r"(\d+) evaluations, in batches of (\S+)", done.stderr).groups()
    assert (done.returncode, done.stderr.count("on cpu")) == (0, 1)
    assert int(count) >= 32 * 20 and float(batch) > 1.5
    potential, *_, conserved = np.loadtxt(tmp_path / "out.out").T
    assert np.ptp(conserved) < 0.05 * np.ptp(potential)


def test_the_batched_form_of_the_protocol_is_refused(tmp_path):
    done = with_ipi(tmp_path, "--model", TINY, beads=2, steps=1, more="<batch_size>2</batch_size>")
    assert done.returncode == 1 and "give --connections instead" in done.stderr


@pytest.mark.parametrize("kind", ["extxyz", "xyz"])
@pytest.mark.parametrize("make", [silicon, water])
def test_the_socket_calculator_of_ase_gets_a_direct_evaluation(tmp_path, client, make, kind):
    atoms, name = make(), uuid.uuid4().hex
    # A plain file says nothing of a cell. Only one of the connections is ever accepted.
    ase.io.write(tmp_path / "a.xyz", atoms, format=kind)
    with driver(f"unix:{name}", tmp_path / "a.xyz", "--connections=4") as process:
        with SocketIOCalculator(unixsocket=name, timeout=60) as atoms.calc:
            for strain in [0, 0.03]:
                atoms.set_cell(atoms.cell @ (np.eye(3) + strain * np.arange(9).reshape(3, 3) / 9))
                atoms.rattle(0.02)
                [expected] = client.evaluate([atoms], "mace-l2")
                assert atoms.get_potential_energy() == pytest.approx(expected.energy, abs=1e-11)
                np.testing.assert_allclose(atoms.get_forces(), expected.forces, rtol=0, atol=1e-11)
                assert make is water or atoms.get_stress() == pytest.approx(expected.stress, abs=1e-12)
        assert (process.wait(30), process.stderr.read()) == (0, "")


def send(atoms):
    return lambda host: IPIProtocol(host).calculate(atoms.positions, atoms.cell)


@pytest.mark.parametrize(
    ("talk", "status", "words"),
    [
        (send(water()), 0, ""),
        (lambda host: host.sendall(b"EXIT        "), 0, ""),
        (send(silicon()), 1, "it sends 2 atoms, but --structure has 3"),
        (send(Atoms("OHH")), 1, "atoms 0 and 1"),
        (lambda host: host.sendall(b"HTTP/1.1 400 Bad"), 1, "no message of i-PI"),
        (lambda host: host.sendall(b"GETFORCE    "), 1, "before it has sent positions"),
        (lambda host: host.sendall(b"POSDATA     1234"), 1, "ends within a message"),
        (lambda host: None, 1, "without a message"),
    ],
)
def test_a_host_over_tcp(tmp_path, talk, status, words):
    ase.io.write(tmp_path / "a.xyz", water())
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        with driver(f"127.0.0.1:{listener.getsockname()[1]}", tmp_path / "a.xyz") as process:
            with listener.accept()[0] as host, contextlib.suppress(OSError):
                talk(host)
            assert process.wait(30) == status and words in process.stderr.read()


def test_with_no_host_it_says_so(tmp_path):
    ase.io.write(tmp_path / "a.xyz", water())
    with driver(f"unix:{tmp_path}/none", tmp_path / "a.xyz", "--wait=0.1") as process:
        assert process.wait(30) == 1 and f"cannot connect to i-PI at {tmp_path}/none" in process.stderr.read()
    assert run("ipi", "--connect=nowhere", "--structure", tmp_path / "a.xyz").returncode == 2
