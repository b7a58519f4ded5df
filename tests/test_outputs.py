"""The outputs that come on request."""

import json
import time

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.data import ground_state_magnetic_moments
from ase.io import read, write
from ase.neighborlist import neighbor_list
from ase.stress import full_3x3_to_voigt_6_stress
from ase.vibrations import Vibrations, VibrationsData
from known_models import FIXTURES, TINY, TOLERANCES, atoms_of
from running import run, serve, until
from samples import copper, rattled, silicon, water
from service import Service, Stub, failure

import mlipd
from mlipd._messages import request

UPSTREAM = sorted(FIXTURES.glob("mace/outputs/*.json"))
CHARGED = "mace-omol-like"


@pytest.fixture
def calculator(servers):
    return mlipd.RemoteCalculator(servers.address("float64"), "7net-0")


@pytest.mark.parametrize("path", UPSTREAM, ids=lambda path: path.stem)
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_outputs_against_mace_torch(servers, path, dtype):
    names = [
        "embeddings",
        "invariants",
        "embeddings_sum",
        "invariants_sum",
        "hessian",
        "stresses",
        "interaction_energy",
    ]
    for row in json.loads(path.read_text()):
        [found] = servers.client(dtype).evaluate([atoms_of(row)], f"mace-{path.stem}", row["head"], outputs=names)
        energy, forces, stress = np.array(TOLERANCES[dtype]) * max(1, np.abs(found.forces).max())
        assert np.abs(found.outputs["hessian"] - row["hessian"]).max() <= 1e-5
        assert abs(found.outputs["interaction_energy"] - row["interaction_energy"]) <= energy * len(row["numbers"])
        for name, expected in [("embeddings", row["descriptors"]), ("invariants", row["invariants"])]:
            assert np.abs(found.outputs[name] - expected).max() <= forces * np.abs(expected).max()
            np.testing.assert_allclose(found.outputs[f"{name}_sum"], found.outputs[name].sum(axis=0), atol=1e-12)
        if row["cell"]:
            # Older releases give 3 × 3 matrices.
            voigt = full_3x3_to_voigt_6_stress(row["stresses"]) if np.ndim(row["stresses"]) == 3 else row["stresses"]
            assert np.abs(found.outputs["stresses"] - voigt).max() <= stress


def test_there_are_upstream_outputs():
    assert len(UPSTREAM) >= 4


def test_the_binding_energy_is_against_lone_atoms(calculator):
    lone = {symbol: calculator.get_potential_energy(Atoms(symbol)) for symbol in "HO"}
    expected = calculator.get_potential_energy(water()) - lone["O"] - 2 * lone["H"]
    assert calculator.get_property("binding_energy", water()) == pytest.approx(expected, abs=1e-12)
    assert calculator.get_property("binding_energy", Atoms("H2", [(0, 0, 0), (20, 0, 0)])) == 0


def test_lone_atoms_are_neutral_and_in_their_ground_state(client):
    ion = molecule("CH3CH2OH")
    ion.info = {"charge": 1, "spin": 2}
    lone = [Atoms([number], info={"spin": 1 + ground_state_magnetic_moments[number]}) for number in ion.numbers]
    found, *atoms = client.evaluate([ion, *lone], CHARGED, outputs="binding_energy")
    assert found.outputs["binding_energy"] == pytest.approx(found.energy - sum(each.energy for each in atoms), abs=1e-9)


def test_charge_and_spin_are_read_and_checked(servers, recwarn):
    # A client warns once, and the shared one may have.
    client = servers.client("float64")
    states = [{}, {"charge": 0, "spin": 1}, {"charge": 1}, {"spin": 3}]
    energies = [each.energy for each in client.evaluate([water(info=info) for info in states], CHARGED)]
    assert energies[0] == energies[1]
    assert len(set(energies)) == 3
    assert not recwarn
    with pytest.warns(UserWarning, match="multiplicity"):
        client.evaluate([water(info={"spin": 0})], CHARGED)
    assert next(card.inputs for card in client.models() if card.name == CHARGED) == ("charge", "spin")
    for info in [{"charge": 0.5}, {"charge": 1e30}, {"charge": -1000}, {"spin": -1}]:
        with pytest.raises(mlipd.InvalidRequestError, match="covers the whole numbers from"):
            client.evaluate([water(info=info)], CHARGED)


def test_the_hessian_gives_the_frequencies_of_ase(calculator, tmp_path):
    atoms = water(calculator=calculator)
    vibrations = Vibrations(atoms, name=tmp_path / "water", delta=1e-4)
    vibrations.run()
    ours = VibrationsData.from_2d(atoms, calculator.get_hessian(atoms))
    assert ours.get_frequencies()[-3:] == pytest.approx(vibrations.get_frequencies()[-3:], abs=0.01)


def test_the_hessian_of_awkward_structures(calculator):
    far = water()
    far.translate([5000, -3e5, 0])
    np.testing.assert_allclose(calculator.get_hessian(far), calculator.get_hessian(water()), atol=1e-6)
    # A lone atom, and one that moves with all its images.
    for atoms in [Atoms("H"), copper()]:
        np.testing.assert_allclose(calculator.get_hessian(atoms), np.zeros((3, 3)), atol=1e-7)


def test_hessian_products_keep_the_shape_and_the_scale_of_their_vectors(calculator):
    atoms, vectors = silicon(), np.random.default_rng(0).normal(size=(4, 2, 3))
    scales = np.array([1, 1e-12, 1e9, 0])[:, None, None]
    expected = (vectors.reshape(4, 6) @ calculator.get_hessian(atoms)).reshape(4, 2, 3)
    assert (abs(calculator.get_hessian_products(atoms, vectors * scales) - expected * scales) <= 1e-5 * scales).all()
    assert calculator.get_hessian_products(atoms, vectors[0].ravel()) == pytest.approx(expected[0].ravel(), abs=1e-5)
    for bad, cause in [
        (np.ones((3, 2)), "shape"),
        ([], "shape"),
        (None, "hessian_vectors"),
        (np.full((2, 3), np.nan), "finite"),
    ]:
        with pytest.raises(mlipd.InvalidRequestError, match=cause):
            calculator.get_hessian_products(atoms, bad)


def random_structure(seed):
    random = np.random.default_rng(seed)
    cell, count = np.diag(random.uniform(2.5, 6, 3)) + random.uniform(-0.6, 0.6, (3, 3)), random.integers(1, 7)
    cell[2] += random.integers(-2, 3) * cell[0]
    return Atoms([14] * count, random.uniform(-8, 8, (count, 3)), cell=cell, pbc=random.random(3) < 0.7)


@pytest.mark.parametrize(
    "atoms", [water(), Atoms("H"), copper(), fcc111("Cu", (1, 1, 2)), *map(random_structure, range(8))]
)
@pytest.mark.parametrize("cutoff", [None, 7.3])
def test_the_graph_is_that_of_ase(calculator, atoms, cutoff):
    graph = calculator.get_graph(atoms, cutoff=cutoff)
    rows = [
        np.column_stack(each).tolist()
        for each in [(graph.centres, graph.neighbours, graph.shifts), neighbor_list("ijS", atoms, cutoff or 5.0)]
    ]
    assert sorted(rows[0]) == sorted(rows[1])
    vectors = atoms.positions[graph.neighbours] - atoms.positions[graph.centres] + graph.shifts @ atoms.cell.array
    assert graph.distances == pytest.approx(np.linalg.norm(vectors, axis=1), abs=1e-12)
    capped = calculator.get_graph(atoms, cutoff=cutoff, max_neighbours=5)
    for atom in range(len(atoms)):
        assert capped.distances[capped.centres == atom].tolist() == sorted(graph.distances[graph.centres == atom])[:5]


@pytest.mark.parametrize(
    "options", [{"cutoff": 0}, {"cutoff": -1}, {"cutoff": np.nan}, {"cutoff": np.inf}, {"max_neighbours": 0}]
)
def test_a_graph_with_bad_settings(calculator, options):
    with pytest.raises(mlipd.InvalidRequestError, match="above zero"):
        calculator.get_graph(water(), **options)


def test_a_graph_of_any_cutoff_is_given_or_refused(calculator):
    assert [len(calculator.get_graph(water(), cutoff=cutoff).centres) for cutoff in [1e-300, 1e6, 1e300]] == [0, 6, 6]
    for cutoff in [100, 1e300]:
        with pytest.raises(mlipd.LimitError, match="too dense"):
            calculator.get_graph(copper(), cutoff=cutoff)


def test_ase_asks_once_for_each_property(tmp_path):
    with Service() as service:
        atoms = silicon()
        atoms.calc = mlipd.RemoteCalculator(service.address, outputs=["binding_energy", "graph"])
        for _ in range(2):
            assert atoms.get_stress() == pytest.approx(atoms.get_stresses().sum(axis=0), abs=1e-12)
        assert {"binding_energy", "graph", "stresses"} <= atoms.calc.results.keys()
        assert len(atoms.calc.get_property("graph", atoms).centres) > 0
        assert service.metric("requests_total") == 2
        assert atoms.calc.get_property("hessian", atoms).shape == (6, 6)
        for name in ["out.traj", "out.extxyz", "out.db"]:
            write(tmp_path / name, atoms)
            assert read(tmp_path / name).get_potential_energy() == pytest.approx(atoms.get_potential_energy())
        atoms.rattle()
        atoms.get_forces()
        assert "stresses" not in atoms.calc.results


def test_an_output_that_the_model_lacks(client, calculator):
    with pytest.raises(mlipd.InvalidRequestError, match=r'model "7net-0" has no output "energy_spread" .*"hessian"'):
        client.evaluate([water()], "7net-0", outputs=["energy_spread"])
    with pytest.raises(PropertyNotImplementedError, match="has no output"):
        water(calculator=calculator).get_dipole_moment()
    with pytest.raises(PropertyNotImplementedError):
        water(calculator=calculator).get_stresses()


def test_outputs_that_are_too_large_are_refused_alone():
    with serve(f"--model={TINY}", "--queue-memory=8MB") as server:
        structures = [bulk("Si") * 5, silicon()]
        large, small = mlipd.Client(server.address).evaluate(structures, outputs="hessian", return_exceptions=True)
        assert isinstance(large, mlipd.LimitError)
        assert "queue_memory" in str(large)
        assert small.outputs["hessian"].shape == (6, 6)


def test_a_hessian_that_is_given_up_stops_and_others_are_served_meanwhile():
    """It takes over a third of the memory for outputs, which is all that one flow gets."""
    with Service("--queue-memory=32MB", model="7net-0") as service:
        stub, idle = Stub(service.address), service.metric("held_bytes")
        call = stub.evaluate.future(request(rattled(bulk("Si") * 6), None, None, ("hessian",)))
        until(lambda: service.metric("batch_structures_count") > 3)
        assert stub.evaluate(request(silicon(), None, None, ("stresses",))).outputs["stresses"].shape == [2, 6]
        assert service.metric("queue_atoms") > 0
        assert not call.done()
        call.cancel()
        until(lambda: service.metric("held_bytes") == idle)
        time.sleep(0.5)
        batches = service.metric("batch_structures_count")
        time.sleep(1)
        assert service.metric("batch_structures_count") <= batches + 2
        lacking = request(water(), None, None, ("hessian_products",))
        assert "hessian_vectors" in failure(stub.evaluate, lacking)[1]


def test_the_command_gives_outputs(client, tmp_path):
    source, target = tmp_path / "in.extxyz", tmp_path / "out.extxyz"
    write(source, silicon())
    names = ["stresses", "hessian", "binding_energy", "invariants"]
    [expected] = client.evaluate([read(source)], "mace-l2", outputs=[*names, "graph"])
    command = ["eval", source, f"--model={TINY}", "--dtype=float64", f"--outputs={','.join(names)}"]
    line = json.loads(run(*command, "--outputs=graph", "--json").stdout)
    assert line["graph"]["shifts"] == expected.outputs["graph"].shifts.tolist()
    assert run(*command, "-o", target).returncode == 0
    stored = {**read(target).info, **read(target).arrays}
    for name in names:
        np.testing.assert_array_equal(line[name], expected.outputs[name])
        np.testing.assert_array_equal(np.ravel(stored[f"mlipd_{name}"]), np.ravel(expected.outputs[name]))
    assert run("eval", target, f"--model={TINY}", "-o", target).returncode == 0
    assert "mlipd_hessian" not in read(target).info
    assert "--json" in run(*command).stderr
