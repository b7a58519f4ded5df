"""Ligand strain on real ligands, against published values and against ASE. `make test-heavy` runs it."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from known_models import ANI, SHARED, needs_shared
from rdkit import Chem
from rdkit.Chem import rdDetermineBonds
from running import run
from test_strain import through_ase

import mlipd

EXAMPLE = SHARED / "data/ligands/example_ligboundconf.sdf"
FLAT = "its coordinates are 2D, and strain is that of a 3D pose"

pytestmark = needs_shared


def test_mmff_gives_the_strains_that_strainrelief_publishes():
    """The defaults are its settings."""
    strains = [[result.strain_kcal_mol for result in mlipd.strain(EXAMPLE, "mmff94s", seed=seed)] for seed in range(5)]
    print(f"\nfor each seed: {np.round(strains, 2).tolist()}")
    assert np.median(strains, axis=0) == pytest.approx([10.1, 29.6], abs=3)
    assert np.ptp(strains, axis=0).max() > 0


def test_ani_gives_the_strains_of_the_same_protocol_through_ase():
    poses = list(Chem.SDMolSupplier(str(EXAMPLE), removeHs=False))
    for molecule in poses:
        rdDetermineBonds.DetermineBonds(molecule)
    with mlipd.local_server(ANI) as server, mlipd.Client(server.address) as client:
        ours = [result.strain_kcal_mol for result in mlipd.strain(EXAMPLE, client=client)]
        theirs = [through_ase(molecule, mlipd.RemoteCalculator(server.address)) for molecule in poses]
    print(f"\non the server: {np.round(ours, 3)}; through ASE: {np.round(theirs, 3)}")
    assert ours == pytest.approx(theirs, abs=0.2)


@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("ligands/all_charged.parquet", [None] * 2),
        ("ligands/example_ligboundconf_input.parquet", [None] * 2),
        ("ligands/ligboundconf.parquet", [None] * 2),
        ("ligands/target.parquet", [None] * 2),
        ("structures/kinases.sdf", [None, None, FLAT, None, None, None]),
        ("structures/aspirin.sdf", [FLAT]),
    ],
)
def test_other_programs_files_keep_their_columns(tmp_path, name, errors):
    path, output = SHARED / "data" / name, tmp_path / "out.parquet"
    done = run("strain", path, "-o", output, "--conformers=3")
    assert done.returncode == any(errors), done.stderr
    table = pq.read_table(output)
    assert table["mlipd_error"].to_pylist() == errors
    if path.suffix == ".parquet":
        given = pq.read_table(path)
        assert table.select(given.column_names).equals(given)
