"""Predictions through gRPC against those of mace-torch, sevenn and TorchANI."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from known_models import MODELS, SHARED, TOLERANCES, atoms_of, every_model, needs_shared
from running import ENGINES


@every_model
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_upstream_values(servers, model, dtype, engine):
    if not model.references:
        pytest.skip("the reference data in ../shared is absent")
    client, rows = servers.client(dtype, engine, model=model), model.rows()
    assert rows
    # All at once, so that molecules, crystals, lone atoms and heads share batches.
    with ThreadPoolExecutor(len(rows)) as pool:
        results = list(pool.map(lambda row: client.evaluate([atoms_of(row)], model.name, row.get("head")), rows))
    for row, [found] in zip(rows, results, strict=True):
        largest = np.abs(row["forces"]).max()
        energy, forces, stress = np.array(TOLERANCES[dtype]) * max(1, largest)
        if model.name == "cp_0":
            forces = min(forces, 1e-4 * largest)
        assert abs(found.energy - row["energy"]) / len(row["numbers"]) <= energy, row["name"]
        assert np.abs(found.forces - row["forces"]).max() <= forces, row["name"]
        if row["stress"] is not None:
            assert np.abs(found.stress - row["stress"]).max() <= stress, row["name"]


@needs_shared
def test_no_reference_file_is_left_out():
    files = {*SHARED.glob("reference/mace/*"), *SHARED.glob("reference/sevennet/*"), *SHARED.glob("reference/ani*")}
    assert files
    assert files <= {path for model in MODELS for path in model.references}


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_values_that_the_sevennet_authors_publish(servers, dtype):
    cell = [(1, 2.815, 2.815), (2.815, 0, 2.815), (2.815, 2.815, 0)]
    cases = [
        (Atoms("NaCl", [(0, 0, 0), (2.815, 0, 0)], cell=cell, pbc=True), -3.779199, (12.666697, 0.047264, 0.047759)),
        (Atoms("OH2", [(0, 0.2, 0.12), (0, 0.76, -0.48), (0, -0.76, -0.48)]), -12.782808, (0, -13.619621, 7.593705)),
        (Atoms("O"), -1.941353, (0, 0, 0)),
    ]
    for atoms, energy, force in cases:
        [found] = servers.client(dtype).evaluate([atoms], "7net-0")
        assert found.energy == pytest.approx(energy, abs=2e-5)
        assert found.forces[0] == pytest.approx(force, abs=3e-4)
