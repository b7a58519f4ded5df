"""Structure files in every format, as people save them, against ASE's reading."""

import gzip
import json
import os
import re
import shutil
import socket
import subprocess
import threading

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLength, FixCartesian, FixScaled
from known_models import SHARED, TINY, needs_shared
from running import MLIPD, run
from samples import silicon, water

import mlipd

SDF = """water
  program

  3  2  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.1190 O   0  0
    0.0000    0.7630   -0.4770 H   0  0
    0.0000   -0.7630   -0.4770 H   0  0
  1  2  1  0
  1  3  1  0
M  END
> <score>
-7.5

$$$$
"""

GRO = """pair
    2
    1SOL      O    1   0.000   0.000   0.000
    1SOL      H    2   0.100   0.000   0.000
   1.00000   1.00000   1.00000
"""

DUMP = """ITEM: TIMESTEP
0
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS pp pp pp
0 9
0 9
0 9
ITEM: ATOMS id element x y z
1 Si 0 0 0
2 Si 2 0 0
"""


@pytest.fixture(scope="module")
def evaluate(servers):
    def evaluate(path, *options, model="mace-l2", **more):
        return run("eval", path, "--server", servers.address("float64"), f"--model={model}", *options, **more)

    return evaluate


def results(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def assert_same(found, frames, client, model="mace-l2"):
    assert len(found) == len(frames)
    for line, atoms in zip(found, frames, strict=True):
        atoms.calc = mlipd.RemoteCalculator(client, model=model)
        if "error" in line:
            with pytest.raises(mlipd.InvalidRequestError, match=re.escape(line["error"])):
                atoms.get_forces()
            continue
        forces = atoms.get_forces(apply_constraint=False)
        # Positions made from fractions may differ in their last bit, which shows where atoms overlap.
        limit = max(1e-9, 1e-12 * abs(forces).max())
        assert line["energy"] == pytest.approx(atoms.get_potential_energy(), abs=limit)
        np.testing.assert_allclose(line["forces"], forces, rtol=0, atol=limit)
        assert line["stress"] == (pytest.approx(atoms.get_stress(), abs=limit / 100) if atoms.pbc.any() else None)


@needs_shared
@pytest.mark.filterwarnings("ignore:crystal system")
def test_every_real_file_gives_what_ase_and_the_calculator_give(evaluate, client):
    paths = sorted(path for path in (SHARED / "data/structures").rglob("*") if path.is_file())
    assert len(paths) > 70
    for path in paths:
        done, frames = evaluate(path, "--json", model="7net-0"), ase.io.read(path, ":")
        found = [json.loads(line) for line in done.stdout.splitlines()]
        assert done.returncode == any("error" in line for line in found), done.stderr
        if path.name == "kinases.sdf":
            from rdkit import Chem

            molecules = Chem.SDMolSupplier(str(path), removeHs=False)
            frames = [
                Atoms([a.GetAtomicNum() for a in m.GetAtoms()], m.GetConformer().GetPositions()) for m in molecules
            ]
            assert len(frames) >= 5
        assert_same(found, frames, client, "7net-0")


SAVED = {
    "clean": lambda text: text.encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "blank lines": lambda text: (text + "\n \n").encode(),
    "no last break": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", ["a.xyz", "POSCAR", "a.cif", "a.pdb", "a.sdf"])
def test_a_file_as_people_save_it(evaluate, client, tmp_path, name):
    clean, folder = tmp_path / name, tmp_path / "données à @1"
    clean.write_text(SDF) if name == "a.sdf" else ase.io.write(clean, silicon())
    folder.mkdir()
    for way, save in SAVED.items():
        path = folder / (f"{name}.gz" if way == "gzip" else name)
        path.write_bytes(save(clean.read_text()))
        assert_same(results(evaluate(path, "--json")), ase.io.read(clean, ":"), client)


def test_the_content_tells_the_format(evaluate, client, tmp_path):
    for kind in ["extxyz", "vasp", "db"]:
        ase.io.write(tmp_path / f"a.{kind}", silicon(), format=kind)
        (tmp_path / "unnamed.txt").write_bytes(gzip.compress((tmp_path / f"a.{kind}").read_bytes()))
        assert_same(
            results(evaluate(tmp_path / "unnamed.txt", "--json")), ase.io.read(tmp_path / f"a.{kind}", ":"), client
        )


@pytest.mark.parametrize("name", ["a.traj", "XDATCAR", "a.json", "a.xyz.bz2", "a.pdb"])
def test_every_frame_of_a_trajectory_comes(evaluate, client, tmp_path, name):
    frames = [silicon() for _ in range(3)]
    frames[2].positions[0] += 0.1
    ase.io.write(tmp_path / name, frames)
    frames = ase.io.read(tmp_path / name, ":")
    if name == "a.pdb":
        # Most programs give the cell once.
        first, *rest = (tmp_path / name).read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join([first, *(line for line in rest if "CRYST1" not in line), "END\n"]))
    assert_same(results(evaluate(tmp_path / name, "--json")), frames, client)


def test_the_elements_of_vasp_4_may_come_from_the_potentials(evaluate, client, tmp_path):
    ase.io.write(tmp_path / "POSCAR", silicon(), vasp5=False)
    text, expected = (tmp_path / "POSCAR").read_text(), ase.io.read(tmp_path / "POSCAR", ":")
    (tmp_path / "POTCAR").write_text("   TITEL  = PAW_PBE Si_GW 05Jan2001\n")
    (tmp_path / "POSCAR").write_text(text.replace("Si", "my crystal"))
    assert_same(results(evaluate(tmp_path / "POSCAR", "--json")), expected, client)
    (tmp_path / "POSCAR").write_text(text.replace("Si", "Ge"))
    assert "line 6: the title and the POTCAR beside it name different" in evaluate(tmp_path / "POSCAR").stderr
    (tmp_path / "POTCAR").rename(tmp_path / "OUTCAR")
    assert "the OUTCAR beside it name different" in evaluate(tmp_path / "POSCAR").stderr


@pytest.mark.parametrize(("name", "kind"), [("coord", "turbomole"), ("CONFIG", "dlp4"), ("POSCAR.cif", "cif")])
def test_what_only_looks_like_a_poscar(evaluate, client, tmp_path, name, kind):
    ase.io.write(path := tmp_path / name, silicon(), format=kind)
    assert_same(results(evaluate(path, "--json")), ase.io.read(path, ":", format=kind), client)


@pytest.mark.parametrize(
    ("name", "text", "doubt"),
    [
        ("a.xyz", "1\n# CELL(abcABC): 9 9 9 90 90 90 positions{atomic_unit}\nH 0 0 0\n" * 2, "line 2: the cell and"),
        ("a.lammpstrj", DUMP.replace("element", "type").replace("Si", "1"), "it has no column element"),
        (
            "a.pdb",
            f"CRYST1{'    1.000' * 3}{'  90.00' * 3} P 1\nATOM      1  H   MOL     1{'':4}{'   0.000' * 3}",
            "its cell",
        ),
    ],
)
def test_a_likely_misreading_gets_one_warning(evaluate, tmp_path, name, text, doubt):
    (path := tmp_path / name).write_text(text)
    done = evaluate(path, "-o", tmp_path / "out.xyz")
    assert (done.returncode, done.stderr.count(f"warning: {path}: {doubt}")) == (0, 1), done.stderr


def test_a_socket_may_be_the_input_and_standard_output_the_file(servers):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall(b"1\nnote=a\nH 0 0 0\n")
        ours.shutdown(socket.SHUT_WR)
        command = [MLIPD, "eval", "-", "-o", "-", "--server", servers.address("float64"), "--model=mace-l2"]
        assert b" note=a mlipd_energy=" in subprocess.check_output(command, stdin=theirs)


def test_a_contcar_keeps_its_velocities_and_its_fixed_atoms(evaluate, tmp_path):
    slab = fcc111("Si", (1, 1, 3), a=4, vacuum=5, periodic=True)
    slab.set_velocities(np.random.default_rng(0).normal(0, 0.02, (3, 3)))
    slab.constraints = [FixAtoms([0]), FixScaled(1, [True, True, False])]
    ase.io.write(tmp_path / "CONTCAR", slab)
    if not ase.io.read(tmp_path / "CONTCAR").has("momenta"):
        pytest.skip("this release of ASE writes no velocities")
    assert evaluate(tmp_path / "CONTCAR", "-o", tmp_path / "out.xyz").returncode == 0
    np.testing.assert_allclose(ase.io.read(tmp_path / "out.xyz").get_momenta(), slab.get_momenta(), atol=1e-12)
    run("relax", tmp_path / "CONTCAR", "--model", TINY, "--steps=3", "--fmax=1e-9", "-o", tmp_path / "out.xyz")
    moved = abs(ase.io.read(tmp_path / "out.xyz").positions - slab.positions) > 1e-12
    assert moved[:2].tolist() == [[False] * 3, [False, False, True]]
    assert "which the input is not" in evaluate(tmp_path / "CONTCAR", "-o", tmp_path / "CONTCAR").stderr


@pytest.mark.parametrize("name", ["a.db", "a.json", "a.traj"])
def test_labels_and_constraints_reach_the_output(evaluate, client, tmp_path, name):
    atoms = silicon() * (2, 1, 1)
    atoms.set_tags([1, 2, 3, 4])
    atoms.constraints = [FixAtoms([0]), FixCartesian([2], [True, False, True])]
    atoms.calc = SinglePointCalculator(atoms, energy=-0.1, forces=np.eye(4, 3), stress=np.arange(6.0))
    keys, data = {"origin": 'Ångström "a"', "gap": float("inf"), "good": True}, {"more": {"list": [1, "b"]}}
    keys["note"], matrices = "", dict.fromkeys(["virial", "REF_stress"], np.arange(9.0).reshape(3, 3))
    arrays = {"REF_forces": np.full((4, 3), 0.25, np.float32)}
    if name != "a.traj":
        ase.db.connect(tmp_path / name).write(atoms, keys, data={**data, **arrays, **matrices})
    else:
        atoms.info = {**keys, **data, **matrices}
        ase.io.write(tmp_path / name, atoms)
    assert evaluate(tmp_path / name, "-o", tmp_path / "out.xyz.gz").returncode == 0
    found = ase.io.read(tmp_path / "out.xyz.gz")
    assert {**keys, **data}.items() <= {key: found.info[key] for key in [*keys, *data]}.items()
    assert (found.get_potential_energy(), found.get_tags().tolist()) == (-0.1, [1, 2, 3, 4])
    assert (found.get_stress() == atoms.get_stress()).all() and (found.get_forces() == atoms.get_forces()).all()
    assert all(np.array_equal(found.info[key], matrix) for key, matrix in matrices.items())
    assert name != "a.db" or (found.arrays["REF_forces"] == 0.25).all()
    assert found.info["mlipd_energy"] == client.evaluate([atoms], "mace-l2")[0].energy


def test_a_constraint_that_is_not_applied_is_refused(tmp_path):
    atoms = water()
    atoms.constraints = FixBondLength(0, 1)
    ase.io.write(tmp_path / "a.db", atoms)
    assert "(FixBondLengths)" in run("relax", tmp_path / "a.db", "--model", TINY, "-o", tmp_path / "out.xyz").stderr


def test_an_sdf_keeps_its_records_and_their_data(evaluate, tmp_path):
    (tmp_path / "a.sdf").write_text(SDF + SDF.replace("water", "5 € eau glacée").removesuffix("$$$$\n"), "cp1252")
    assert evaluate(tmp_path / "a.sdf", "-o", tmp_path / "out.xyz").returncode == 0
    found = [(atoms.info["name"], atoms.info["score"]) for atoms in ase.io.read(tmp_path / "out.xyz", ":")]
    assert found == [("water", -7.5), ("5 € eau glacée", -7.5)]


@pytest.mark.parametrize(
    ("name", "cut", "cause"),
    [
        ("a.xyz", 54, "line 9: the frame has 2 atoms, but the file ends after 1"),
        ("a.xyz.gz", 12, "cut short"),
        ("a.pdb", 90, "has no END"),
        ("a.sdf", 100, 'from line 29: it has no "M  END"'),
        ("a.pdb", 170, "has no END"),
        ("a.mol", 40, 'it has no "M  END"'),
        ("a.gro", 100, "the frame from line 11 lacks its count of atoms, or is cut short"),
        ("a.res", 45, "has no END"),
        ("a.lammpstrj", 11, "its last frame is cut short"),
        ("XDATCAR", 90, "its last frame is cut short"),
        ("a.traj", 100, "a.traj"),
        ("a.db", 30_000, "malformed"),
    ],
)
def test_a_last_frame_that_is_cut_short_is_reported(evaluate, tmp_path, name, cut, cause):
    path = tmp_path / name
    texts = {"a.sdf": SDF * 3, "a.mol": SDF, "a.gro": GRO * 3, "a.lammpstrj": DUMP * 3}
    frames = [silicon()] * (1 if name == "a.res" else 3)
    path.write_text(texts[name]) if name in texts else ase.io.write(path, frames)
    assert len(results(evaluate(path, "--json"))) == (1 if name in ("a.mol", "a.res") else 3)
    os.truncate(path, path.stat().st_size - cut)
    for options in [["--json"], ["-o", tmp_path / "out.xyz"]]:
        done = evaluate(path, *options)
        assert (done.returncode, f"cannot read {path}" in done.stderr, cause in done.stderr) == (1, True, True), (
            done.stderr
        )
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["a.xyz", "XDATCAR"])
def test_a_last_number_that_is_cut_short_is_reported(evaluate, tmp_path, name):
    ase.io.write(path := tmp_path / name, silicon())
    os.truncate(path, path.stat().st_size - 7)
    assert evaluate(path, "-o", tmp_path / "out.xyz").stderr.count("may be cut short") == 1


def test_a_last_block_or_step_that_ase_leaves_out_is_reported(evaluate, tmp_path):
    ase.io.write(path := tmp_path / "a.cif", [silicon()] * 2)
    path.write_text(path.read_text().rpartition("loop_")[0])
    assert "its last block has no atoms" in evaluate(path).stderr
    (tmp_path / "vasprun.xml").write_text('<?xml version="1.0"?>\n<modeling>\n')
    assert "the run has not ended" in evaluate(tmp_path / "vasprun.xml").stderr


def test_other_files_say_what_is_missing(evaluate, tmp_path):
    (tmp_path / "notes").write_text("nothing\nof the kind\n")
    assert "its format is not known" in evaluate(tmp_path / "notes").stderr
    assert "it is a folder" in evaluate(tmp_path).stderr
    ase.io.write(tmp_path / "a.cif", silicon())
    bare = evaluate(tmp_path / "a.cif", program=shutil.copy(MLIPD, tmp_path), PATH=tmp_path)
    assert bare.returncode == 1 and "pip install ase" in bare.stderr


def test_a_trajectory_streams_in_constant_memory(servers):
    """A model that refuses each frame is quick, and its answers take the same way."""
    frame = "\n".join(["1000", "", *(f"Mo {index} 0 0" for index in range(1000)), ""]).encode()
    command = [MLIPD, "eval", "-", "--json", "--server", servers.address("float64"), "--model=mace-l2"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:

        def peak_after(count):
            writer = threading.Thread(target=lambda: (process.stdin.write(frame * count), process.stdin.flush()))
            writer.start()
            assert all(b"is Mo" in process.stdout.readline() for _ in range(count - 1))
            writer.join()
            with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
                return next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))

        # Held whole, the later frames would take 300 MB.
        assert -peak_after(300) + peak_after(2000) < 60_000
