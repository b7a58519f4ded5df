"""`mlipd strain`, and the files that it reads and writes."""

import csv
import gzip
import io
import signal
import subprocess

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from known_models import TINY
from rdkit import Chem
from running import MLIPD, run, serve, until
from test_strain import atoms_of, pose

import mlipd
from mlipd._strain.__main__ import main
from mlipd._strain.reading import open_poses

COLUMNS = [
    f"mlipd_{name}"
    for name in [
        *("name", "strain_kcal_mol", "passes", "local_energy", "global_energy", "conformers", "unconverged"),
        *("discarded", "charge", "spin", "warning", "error", "model", "model_sha256", "format_version"),
    ]
]
QUICK = ["--conformers=2", "--threads=1"]
BUTANE = pose("CCCC", 0, _Name="=butane", lot="007", note='café, "two"\nlines', score="-1.50")
BROKEN = "broken\n\n\n  2  0  0  0  0  0  0  0  0  0999 V2000\nnonsense\nM  END\n>  <lot>\n008\n\n$$$$\n"


def sdf(*molecules):
    with Chem.SDWriter(text := io.StringIO()) as writer:
        for molecule in molecules:
            writer.write(molecule)
    return text.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def poses(tmp_path):
    (path := tmp_path / "poses.sdf").write_text(sdf(BUTANE) + BROKEN + sdf(pose("CCO")), encoding="utf-8")
    return path


def test_sdf_to_parquet_to_csv_keeps_every_row_and_its_text(poses, tmp_path):
    done = run("strain", poses, "-o", path := tmp_path / "out.parquet", "--threshold=3", *QUICK)
    assert done.returncode == 1
    assert "1 of 3 ligands" in done.stderr
    table = pq.read_table(path)
    assert table.column_names == [
        "lot",
        "note",
        "score",
        "mol_bytes",
        *COLUMNS,
        "mlipd_local_minimum",
        "mlipd_global_minimum",
    ]
    butane, broken, _ = rows = table.to_pylist()
    assert [(row["lot"], row["mlipd_passes"]) for row in rows] == [("007", False), ("008", None), (None, True)]
    assert (butane["mlipd_name"], butane["note"], butane["mlipd_format_version"]) == (
        "=butane",
        BUTANE.GetProp("note"),
        1,
    )
    assert broken["mlipd_error"].startswith("RDKit cannot read it: ")
    assert atoms_of(Chem.Mol(butane["mlipd_local_minimum"])).get_dihedral(0, 1, 2, 3) != pytest.approx(180, abs=90)
    assert atoms_of(Chem.Mol(butane["mlipd_global_minimum"])).get_dihedral(0, 1, 2, 3) == pytest.approx(180, abs=5)

    run("strain", path, "-o", path := tmp_path / "out.csv", *QUICK)
    again, broken, _ = rows_of(path.read_text(encoding="utf-8"))
    assert list(again) == ["lot", "note", "score", *COLUMNS]
    assert [again[name] for name in ["lot", "note", "score"]] == ["007", butane["note"], "-1.50"]
    assert (again["mlipd_name"], again["mlipd_passes"]) == ("'=butane", "true")
    assert float(again["mlipd_strain_kcal_mol"]) == butane["mlipd_strain_kcal_mol"]
    assert (broken["mlipd_name"], broken["mlipd_error"]) == ("broken", "mol_bytes is empty")


def test_an_sdf_can_replace_its_input(poses):
    run("strain", poses, "-o", poses, *QUICK)
    butane, broken, ethanol = Chem.SDMolSupplier(str(poses), removeHs=False)
    assert Chem.MolToMolBlock(butane) == Chem.MolToMolBlock(BUTANE)
    assert butane.GetProp("note") == BUTANE.GetProp("note")
    # At least the barrier between the anti and the syn form.
    assert butane.GetDoubleProp("mlipd_strain_kcal_mol") > 5
    assert (broken, ethanol.GetProp("mlipd_format_version")) == (None, "1")
    assert "<mlipd_error>\nRDKit cannot read it" in poses.read_text(encoding="utf-8")


def test_an_sdf_with_a_malformed_record_is_not_replaced(tmp_path):
    (path := tmp_path / "joined.sdf").write_text(text := sdf(BUTANE, BUTANE, BUTANE).replace("$$$$\n", "", 1))
    assert "name another output" in run("strain", path, "-o", path, *QUICK).stderr and path.read_text() == text


def test_parquet_to_sdf_with_values_that_would_end_a_record(tmp_path):
    molecules = [b"rubbish", BUTANE.ToBinary()]
    content = parquet(id=[5, 6], mol_bytes=molecules, note=["a\n\n$$$$\nb"] * 2, scores=[None, [1.5, 2]])
    (path := tmp_path / "poses").write_bytes(content)
    run("strain", path, "-o", path := tmp_path / "out.sdf.gz", *QUICK)
    with gzip.open(path) as file:
        bad, good = Chem.ForwardSDMolSupplier(file, removeHs=False)
    assert bad.GetProp("mlipd_error").startswith("mol_bytes is not")
    assert [good.GetProp(name) for name in ["_Name", "note", "scores"]] == ["6", "a\n $$$$\nb", "[1.5, 2.0]"]
    assert atoms_of(good).positions == pytest.approx(atoms_of(BUTANE).positions, abs=1e-4)


@pytest.mark.parametrize("remote", [False, True])
def test_a_model_and_a_term_here_or_on_a_server(tmp_path, remote):
    (path := tmp_path / "poses.sdf").write_text(sdf(pose("CCO")))
    with serve(f"--model={TINY}", "--dtype=float64") as server, mlipd.Client(server.address) as client:
        where = [f"--server={server.address}"] if remote else [f"--model={TINY}", "--dtype=float64"]
        options = ["--term=d3:pbe,damping=zero,s8=2", "--local-fmax=1e9", "--global-fmax=1e9"]
        done = run("strain", path, *where, *options, *QUICK)
        atoms = atoms_of(Chem.MolFromMolFile(str(path), removeHs=False))
        (expected,) = client.evaluate([atoms], terms=[mlipd.D3("pbe", "zero", s8=2)])
    assert (done.returncode, done.stderr) == (0, "")
    (row,) = rows_of(done.stdout)
    assert (float(row["mlipd_local_energy"]), row["mlipd_model_sha256"]) == (expected.energy, expected.model_sha256)


def test_a_run_that_is_stopped_leaves_the_old_output(tmp_path):
    (path := tmp_path / "poses.sdf").write_text(sdf(pose("C" * 20)) * 200)
    (output := tmp_path / "out.csv").write_text("old")
    with subprocess.Popen([MLIPD, "strain", path, "-o", output, "--threads=1"]) as process:
        until(lambda: len(list(tmp_path.iterdir())) == 3)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert (set(tmp_path.iterdir()), output.read_text()) == ({path, output}, "old")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["-o", "out.xyz"], "must end in .parquet"),
        (["--head=a"], "--head has no effect with mmff94s"),
        (["--model=7net-0", "--term=coulomb"], "only d3 applies"),
        (["--model=7net-0", "--term=d3:pbe,s7=1"], "s7 is unknown"),
    ],
)
def test_wrong_arguments(monkeypatch, capsys, options, reason):
    monkeypatch.setattr("sys.argv", ["mlipd", "poses.sdf", *options])
    with pytest.raises(SystemExit, match=r"^2$"):
        main()
    assert reason in capsys.readouterr().err.splitlines()[-1]


def test_an_output_that_cannot_be_written_is_found_before_the_model_loads(poses, tmp_path):
    done = run("strain", poses, "-o", tmp_path / "absent/out.csv", "--model=absent")
    assert done.returncode == 1
    assert "there is no folder" in done.stderr


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: ("\n\n" + text.replace("$$$$\n", "$$$$\n\n")).encode(),
        lambda text: text.replace("M  END", "\nM  END").removesuffix("\n\n$$$$\n").encode(),
    ],
    ids=["Windows", "BOM", "UTF-16", "gzip", "blank lines between", "blank lines inside and no end"],
)
def test_sdf_as_other_programs_save_it(tmp_path, save):
    (plain := tmp_path / "plain.sdf").write_text(text := sdf(BUTANE) * 2, encoding="utf-8")
    (other := tmp_path / "other.sdf").write_bytes(save(text))
    assert list(open_poses(other).records()) == list(open_poses(plain).records())


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.sdf", b"\n", "has no molecules"),
        ("a.sdf", b"1\n\nH 0 0 0\n", "neither SDF nor Parquet"),
        ("a.sdf", sdf(BUTANE, BUTANE).replace("$$$$", "").encode(), "several molecules"),
        ("a.sdf.gz", gzip.compress(sdf(BUTANE).encode())[:-20], "cut short"),
        ("a.parquet", parquet(mol_bytes=[BUTANE.ToBinary()])[:-20], "cannot read .* as Parquet"),
        ("a.parquet", parquet(smiles=["C"]), "binary column mol_bytes.*its columns are smiles"),
        ("a.parquet", parquet(mol_bytes=["C"]), "binary column mol_bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_whole(tmp_path, name, content, reason):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=reason):
        mlipd.strain(path)
