"""Labels as the commands read them, and reference energies."""

import itertools
import json
import os
import pty
import re
import subprocess
import zipfile

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.stress import full_3x3_to_voigt_6_stress as voigt
from known_models import TINY, needs_shared
from running import MLIPD, run
from trainings import DFT, SMALL, alloys, errors, refused, succeed, written

KCAL = units.kcal / units.mol

# A term is a model of every element.
ANY = ["--model=none", "--term=d3:pbe,cutoff=4"]


def as_read(path, folder, *options):
    """The frames, and what was said of them."""
    said = succeed("test", *ANY, f"--data={path}", f"--output={folder}/read.xyz", *options).stderr
    return ase.io.read(folder / "read.xyz", ":"), said


def assert_labels(found, expected):
    """Each of `expected` has atoms, and an energy, forces and stress or None."""
    assert len(found) == len(expected)
    for frame, (atoms, *labels) in zip(found, expected, strict=True):
        assert (frame.numbers == atoms.numbers).all() and (frame.pbc == atoms.pbc).all()
        np.testing.assert_allclose([*frame.positions, *frame.cell], [*atoms.positions, *atoms.cell], atol=1e-8)
        for name, label in zip(["energy", "forces", "stress"], labels, strict=True):
            assert (name in frame.calc.results) == (label is not None)
            if label is not None:
                np.testing.assert_allclose(frame.calc.results[name], label, rtol=1e-13, atol=1e-15)


def of_calculator(atoms):
    return atoms, *map(atoms.calc.results.get, ["energy", "forces", "stress"])


def under(energy, forces, stress=None):
    return lambda atoms: (atoms, atoms.info[energy], atoms.arrays[forces], atoms.info.get(stress))


def of_castep(atoms):
    return atoms, atoms.get_potential_energy(), atoms.arrays["force"], -voigt(atoms.info["virial"]) / atoms.get_volume()


def of_archive(path):
    file = np.load(path)
    keys = ["z", "R", "E", "F"] if "z" in file else ["nuclear_charges", "coords", "energies", "forces"]
    numbers, *each = (file[key] for key in keys)
    return [(Atoms(numbers, r), KCAL * e.item(), KCAL * f, None) for r, e, f in zip(*each, strict=True)]


LABELS = {
    "solvent": under("energy_xtb", "forces_xtb"),
    "janus": under("dft_energy", "dft_forces", "dft_stress"),
    "aimspax": under("REF_energy", "REF_forces"),
    "carbon": of_castep,
}


@needs_shared
@pytest.mark.parametrize("path", sorted(DFT.glob("*")), ids=lambda path: path.name)
def test_every_shared_file_has_the_labels_that_ase_or_numpy_sees(path, tmp_path):
    in_kcal = path.suffix in [".npz", ".db"]
    if path.suffix == ".npz":
        expected = of_archive(path)
    elif path.suffix == ".db":
        rows = ase.db.connect(path).select()
        expected = [(row.toatoms(), KCAL * row.data.energy.item(), KCAL * row.data.forces, None) for row in rows]
    else:
        expected = list(map(LABELS.get(path.name.split("_")[0], of_calculator), ase.io.read(path, ":")))
    if in_kcal:
        assert "as if they were in kcal/mol" in refused("test", *ANY, f"--data={path}")
    found, _ = as_read(path, tmp_path, *["--energy-unit=kcal/mol"] * in_kcal)
    assert_labels(found, [each for each in expected if len(each[0]) > 1] or expected)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_the_layouts_of_gemnet_and_sgdml(save, tmp_path):
    frames = alloys(5)
    energies, forces = [atoms.get_potential_energy() for atoms in frames], [atoms.get_forces() for atoms in frames]
    joined = {name: np.concatenate([atoms.arrays[name] for atoms in frames]) for name in ["numbers", "positions"]}
    ragged = {"N": list(map(len, frames)), "Z": joined["numbers"], "R": np.asfortranarray(joined["positions"])}
    save(tmp_path / "gemnet.npz", **ragged, E=energies, F=np.concatenate(forces).astype(">f8"), id=np.array([{}] * 5))
    molecules = [Atoms(atoms.numbers, atoms.positions) for atoms in frames]
    expected = list(zip(molecules, energies, forces, [None] * 5, strict=True))
    assert_labels(as_read(tmp_path / "gemnet.npz", tmp_path)[0], expected)

    atoms, scale = frames[0], units.Hartree
    stated = {"e_unit": "Hartree", "r_unit": np.bytes_("Bohr"), "lattice": atoms.cell.T / units.Bohr}
    labels = {"E": [[energies[0] / scale]], "F": [forces[0] / scale * units.Bohr]}
    save(tmp_path / "sgdml.npz", z=atoms.numbers, R=[atoms.positions / units.Bohr], **labels, **stated)
    assert_labels(as_read(tmp_path / "sgdml.npz", tmp_path)[0], [(atoms, energies[0], forces[0], None)])


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"R": np.ones((1, 1, 3))}, "no atomic numbers"),
        ({"z": [1, 1], "R": np.ones((4, 3, 3))}, "2 atomic numbers do not fit"),
        ({"Z": [1, 1], "R": np.eye(3)[:2], "N": [1, 2]}, "add up to its 2 positions"),
        ({"z": [1, 0], "R": [np.eye(3)[:2]], "E": [1.0]}, "frame 0: 0 is no atomic number"),
        ({"z": [1, 1], "R": [np.eye(3)[:2]], "E": [1.0], "cell": np.ones(4)}, "its cell has the shape [4]"),
        ({"z": [1, 1], "R": np.ones((4, 2, 3)), "F": np.ones((3, 2, 3))}, "its F has the shape [3, 2, 3]"),
    ],
)
def test_an_archive_at_odds_with_itself(arrays, cause, tmp_path):
    np.savez(tmp_path / "bad.npz", **arrays)
    assert cause in refused("references", tmp_path / "bad.npz")


def test_an_archive_with_the_records_of_a_large_one(tmp_path, monkeypatch):
    """A reader that overlooks them is off by their length, which can be that of the first entry."""
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 0)
    for length in range(1, 40):
        np.savez(tmp_path / "large.npz", **{"n" * length: "text"}, z=[1, 1], R=[np.eye(3)[:2]], E=[1.0])
        assert run("references", tmp_path / "large.npz").returncode == 0, length


def test_an_archive_with_any_header_changed_is_refused_or_read(tmp_path):
    """The archive's checksums are no guard against a file that another program has written."""
    random, path = np.random.default_rng(0), tmp_path / "odd.npz"
    np.savez(path, z=[1, 8], R=random.normal(size=(3, 2, 3)), E=np.ones(3), F=np.ones((3, 2, 3)), cell=9 * np.eye(3))
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    shapes = [b"()", b"(0,)", b"(1,)", b"(3, 0, 3)", b"(9,)", b"(2, 3)", b"(%d, %d)" % (2**62, 4), b"(-1,)"]
    edits = [(rb"\(.*?\)", shape) for shape in shapes] + [(rb"False", b"True")]
    edits += [(rb"<[fi]8", kind) for kind in [b"<f4", b"|b1", b"<U2", b"<f0", b"<c8", b"|S9999999999", b"|O"]]
    for name, (old, new) in itertools.product(members, edits):
        with zipfile.ZipFile(path, "w") as archive:
            for member, content in members.items():
                header = re.sub(old, new, content[10:127].rstrip()) if member == name else content[10:127]
                archive.writestr(member, content[:10] + header.ljust(117) + content[127:])
        assert run("references", path).returncode in (0, 1), (name, new)


def test_missing_labels_and_other_units(tmp_path):
    frames, expected = alloys(4), []
    for index, atoms in enumerate(frames):
        _, energy, forces, stress = of_calculator(atoms)
        atoms.calc = None
        atoms.info = {"REF_energy": energy * 1e3 if index != 1 else np.nan, "dft_stress": -stress / units.GPa * 10}
        if index != 2:
            atoms.arrays["gradient"] = -np.round(forces, 8)
        expected.append((atoms, *[(energy, None)[index == 1], (np.round(forces, 8), None)[index == 2], stress]))
    path = written(tmp_path / "odd.xyz", [*frames, Atoms("Cu2", np.eye(3)[:2] * 2)])
    options = ["--energy-unit=meV", "--forces-key=gradient", "--forces-unit", "-eV/Å", "--stress-unit", "-kbar"]
    found, said = as_read(path, tmp_path, *options)
    assert_labels(found, expected)
    assert 'energy from "REF_energy" on 3, forces from "gradient" on 3, stress from "dft_stress" on 4' in said
    assert "from frame 1, and counts as missing" in said and "1 frames have no label" in said


def test_of_two_labels_the_user_chooses(tmp_path):
    frames = alloys(2)
    for atoms in frames:
        atoms.info |= {"REF_energy": 7.0, "virial": -atoms.get_stress(voigt=False) * atoms.get_volume()}
    path = written(tmp_path / "two.xyz", frames)
    assert '["REF_energy", "energy"], which differ' in refused("references", path)
    assert as_read(path, tmp_path, "--energy-key=REF_energy")[0][0].get_potential_energy() == 7
    assert 'no frame has its energy under "REF"' in refused("references", path, "--energy-key=REF")

    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"2\n")
    asked = subprocess.run([MLIPD, "references", path], stdin=terminal, stderr=terminal, stdout=subprocess.PIPE)
    assert b"Which holds the energy" in os.read(keyboard, 10_000)
    assert asked.stdout.decode() == succeed("references", path, "--energy-key=energy").stdout
    os.close(keyboard), os.close(terminal)


def test_data_that_looks_wrong_stops_a_run_before_it_starts(tmp_path):
    def problem(frames, *options):
        path = written(tmp_path / "data.xyz", frames)
        return refused("train", f"--data={path}", f"--output={tmp_path}/out.mlipd", *options)

    def changed(name, factor):
        frames = alloys(12)
        for atoms in frames:
            atoms.calc.results[name] = factor * atoms.calc.results[name]
        return frames

    tiny, infinite = alloys(2), changed("forces", np.array([1, 1, np.inf]))
    for atoms in tiny:
        atoms.set_cell(atoms.cell / 10, scale_atoms=True)
        atoms.calc.atoms = atoms.copy()
    assert "as if the positions were in nm" in problem(tiny, *SMALL)
    assert "no frame has an energy, forces or stress" in problem([atoms.copy() for atoms in tiny], *SMALL)
    assert 'frame 0: "forces" holds what is not a finite number' in problem(infinite, *SMALL)
    assert "which model" in (lacking := problem(alloys(2), f"--model={TINY}")) and "data.xyz: frame" in lacking
    for name, factor, cause in [("forces", -1, "gradients"), ("forces", 1 / 51.4, "0.0"), ("stress", -1602, "VASP")]:
        assert cause in (text := problem(changed(name, factor), "--model=7net-0")) and f"its {name}" in text
    assert [path.name for path in tmp_path.iterdir()] == ["data.xyz"]
    # What has been declared is believed.
    assert errors("7net-0", tmp_path / "data.xyz", "--stress-unit=eV/A^3")["stress_mae"] > 1


def test_labels_of_files_from_other_programs(tmp_path):
    crystal, other = alloys(2)
    _, energy, _, stress = of_calculator(crystal)
    crystal.calc.results["free_energy"] = crystal.calc.results.pop("energy")
    crystal.info = {"dispersion_energy": 5.0, "calculate_stress": True, "config_forces_weight": 0.0}
    assert_labels(as_read(written(tmp_path / "a.xyz", crystal), tmp_path)[0], [(crystal, energy, None, stress)])
    crystal.info = {"solvent_energy": 5.0}
    assert "may be any of" in refused("references", written(tmp_path / "b.xyz", crystal))

    del other.calc.results["stress"]
    options = [f"--data={tmp_path}/a.xyz", "--stress-key=stress"]
    found, said = as_read(written(tmp_path / "c.xyz", other), tmp_path, *options)
    assert len(found) == 2 and 'c.xyz: no frame has its stress under "stress"' in said

    np.savez(tmp_path / "ions.npz", z=[8, 1], R=[np.eye(3)[:2]] * 2, E=[1.0, 2.0], charge=-1)
    succeed("eval", tmp_path / "ions.npz", f"--model={TINY}", f"--output={tmp_path}/ions.xyz")
    assert [atoms.info["charge"] for atoms in ase.io.read(tmp_path / "ions.xyz", ":")] == [-1, -1]


def test_what_may_be_wrong_is_said_before_training(tmp_path):
    def said(frames, *options):
        data = written(tmp_path / "data.xyz", frames)
        return succeed("train", f"--data={data}", f"-o={tmp_path}/x.mlipd", "--restart", "epochs=0", *options).stderr

    frames, failed = alloys(12), alloys(3, seed=1)
    assert "warning" not in said(frames, "--model=7net-0")
    failed[1].calc.results["energy"] = 500.0
    assert "v.xyz: frame 1: its energy is" in said(
        frames, *SMALL, f"data.validation={written(tmp_path / 'v.xyz', failed)}"
    )
    assert "12 frames to validate or test on are also" in said(frames, *SMALL, f"data.validation={tmp_path}/data.xyz")
    (tmp_path / "e0.txt").write_text("Cu -60\nAu -70\n")
    assert "another level of theory" in said(frames, *SMALL, f"references.source={tmp_path}/e0.txt")
    lone = [Atoms("Cu", cell=[9] * 3, pbc=True, info={"energy": 3.5}), Atoms("Au", info={"energy": 9, "charge": 1})]
    text = said(frames + lone, *SMALL)
    assert "one atom in a large cell" in text and "differ in their total charge" in text and "0 of isolated" in text
    frames[0].calc.results["stress"] *= -1
    assert "warning: " + f"{tmp_path}/data.xyz: its stresses are about" in said(frames[:1], "--model=7net-0")


def fitted(path, *options):
    return json.loads(succeed("references", path, *options).stdout)


@pytest.mark.parametrize("seed", range(4))
def test_references_are_numpys_least_squares(seed, tmp_path):
    """The even seeds give compositions of too low a rank."""
    random, symbols = np.random.default_rng(seed), ["H", "C", "N", "O", "Cl", "Au"]
    counts = random.integers(1, 4, (30, 6 if seed % 2 else 3)) @ (
        np.eye(6) if seed % 2 else random.integers(1, 4, (3, 6))
    )
    energies = counts @ -random.uniform(10, 5e4, 6) + random.normal(0, 1, 30)
    frames = [
        Atoms(np.repeat(symbols, row.astype(int)), info={"E": e}) for row, e in zip(counts, energies, strict=True)
    ]
    for atoms in frames:
        atoms.positions[:, 0] = 1.2 * np.arange(len(atoms))
    path = written(tmp_path / "frames.xyz", frames)
    assert list(fitted(path)) == symbols
    np.testing.assert_allclose(
        list(fitted(path).values()), np.linalg.lstsq(counts, energies, rcond=1e-10)[0], rtol=1e-9
    )
    ridge = np.linalg.solve(counts.T @ counts + 0.5 * np.eye(6), counts.T @ energies)
    np.testing.assert_allclose(list(fitted(path, "--ridge=0.5").values()), ridge, rtol=1e-8)
    assert ("determine only 3 of the 6" in succeed("references", path).stderr) == (seed % 2 == 0)


def test_isolated_atoms_are_references(tmp_path):
    lone = [Atoms("Cu", info={"energy": 3.5}), Atoms("Au", cell=[9] * 3, pbc=True, info={"energy": 3.75})]
    lone[1].info["config_type"] = "IsolatedAtom"
    path = written(tmp_path / "all.xyz", lone + alloys(6))
    assert fitted(path) == {"Cu": 3.5, "Au": 3.75} != fitted(path, "--fit")
    lone.append(Atoms("Cu", info={"energy": 3.0}))
    assert "frame 2: an isolated Cu has 3 eV here, but 3.5" in refused("references", written(path, lone))
