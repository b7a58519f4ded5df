"""What holds for every model, on every instruction set and on a GPU: derivatives, symmetries and independence."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from known_models import TOLERANCES, every_model
from running import ENGINES, GPU
from samples import assert_same, rattled
from scipy.spatial.transform import Rotation

import mlipd

# These SevenNet models are built without parity, so they tell a structure from its mirror image. Each has the energy
# that sevenn 0.13.0 gives the mirrored crystal of `Subject`, less that of the crystal.
CHIRAL = {"7net-0": -0.000582, "7net-l3i5": -0.001350, "7net-mf-0": -0.000814, "sevennet-modes": 0.000087}


class Subject:
    """One model on one server, with a crystal, a slab and a cluster of elements that it covers."""

    def __init__(self, client, name):
        self.client = client
        [self.card] = [card for card in client.models() if card.name == name]
        elements = [number for number in (6, 8, 1, 14) if number in self.card.elements] + list(self.card.elements)
        fractions = [(0.02, 0.05, 0.0), (0.45, 0.4, 0.1), (0.1, 0.55, 0.45), (0.6, 0.1, 0.55)]
        cell = [(3.9, 0.2, 0.1), (-0.5, 3.6, 0.3), (0.4, 0.6, 4.2)]
        self.crystal = Atoms(np.resize(elements[:3], 4), scaled_positions=fractions, cell=cell, pbc=True)
        self.slab, self.cluster = self.crystal.copy(), self.crystal.copy()
        self.slab.pbc, self.cluster.pbc = (True, False, True), False
        for atoms, charge in [(self.crystal, -1), (self.slab, 0), (self.cluster, 1)]:
            atoms.info = {key: value for key, value in [("charge", charge), ("spin", 2)] if key in self.card.inputs}

    def __call__(self, *structures, **options):
        return self.client.evaluate(structures, self.card.name, self.card.heads[-1], **options)


@pytest.fixture(params=ENGINES)
def subject(request, servers, model):
    return Subject(servers.client("float64", request.param, model=model), model.name)


def assert_close(found, expected, relative):
    scale = np.abs(expected).max()
    assert scale > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=relative * scale)


def slopes(subject, change, count):
    # ANI's second derivatives jump, so the differences' own error falls only as fast as their step.
    length = 1e-5 if subject.card.architecture == "ANI" else 1e-4
    results = subject(*(change(index, step) for index in range(count) for step in (length, -length)))
    return -np.diff(np.reshape([result.energy for result in results], (count, 2)))[:, 0] / (2 * length)


def transformed(atoms, matrix):
    cell = atoms.cell.array @ matrix.T
    charges = atoms.arrays.get("initial_charges")
    return Atoms(atoms.numbers, atoms.positions @ matrix.T, cell=cell, pbc=atoms.pbc, info=atoms.info, charges=charges)


@every_model
@pytest.mark.parametrize("kind", ["crystal", "cluster"])
def test_forces_are_the_gradient(subject, kind):
    atoms = getattr(subject, kind)

    def moved(index, step):
        copy = atoms.copy()
        copy.positions.flat[index] += step
        return copy

    assert_close(subject(atoms)[0].forces.ravel(), -slopes(subject, moved, atoms.positions.size), 1e-5)


@every_model
@pytest.mark.parametrize("kind", ["crystal", "slab"])
def test_stress_is_the_gradient(subject, kind):
    atoms = getattr(subject, kind)

    def strained(index, step):
        strain = np.zeros((3, 3))
        strain[[(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)][index]] = step
        return transformed(atoms, np.eye(3) + (strain + strain.T) / 2)

    assert_close(subject(atoms)[0].stress, slopes(subject, strained, 6) / atoms.get_volume(), 1e-5)


@every_model
@pytest.mark.parametrize("hand", [1, -1], ids=["rotation", "reflection"])
def test_results_turn_with_the_structure(subject, hand):
    matrix = hand * Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()
    first, second = subject(subject.crystal, transformed(subject.crystal, matrix))
    if hand == -1 and subject.card.name in CHIRAL:
        assert second.energy - first.energy == pytest.approx(CHIRAL[subject.card.name], abs=1e-5)
        return
    # Checkpoints that were saved in float32 have coupling constants that are rounded to it.
    assert second.energies == pytest.approx(first.energies, abs=1e-5 * np.abs(first.forces).max(), rel=0)
    assert_close(second.forces, first.forces @ matrix.T, 1e-5)
    turned = matrix @ voigt_6_to_full_3x3_stress(first.stress) @ matrix.T
    assert_close(second.stress, full_3x3_to_voigt_6_stress(turned), 1e-5)


@every_model
def test_translation_permutation_and_supercells(subject):
    order, moved = [2, 0, 3, 1], subject.crystal.copy()
    moved.translate([17.3, -4.1, 0.9])
    results = subject(subject.crystal, moved, subject.crystal[order], subject.crystal * (2, 1, 3))
    for result, atoms in zip(results[1:], [[0, 1, 2, 3], order, [0, 1, 2, 3] * 6], strict=True):
        assert result.energies == pytest.approx(results[0].energies[atoms], abs=1e-9, rel=0)
        assert result.energy == pytest.approx(result.energies.sum(), rel=1e-14)
        assert_close(result.forces, results[0].forces[atoms], 1e-9)
        assert_close(result.stress, results[0].stress, 1e-9)


@every_model
def test_per_atom_stresses_and_partial_energies(servers, subject):
    outputs = ["stresses", "interaction_energy"]
    crystal, cluster, moved = subject(
        subject.crystal, subject.cluster, rattled(subject.crystal.copy()), outputs=outputs
    )
    assert_same(crystal, subject(subject.crystal)[0])
    assert_close(crystal.outputs["stresses"].sum(axis=0), crystal.stress, 1e-12)
    assert "stresses" not in cluster.outputs
    references = [each.energy - each.outputs["interaction_energy"] for each in (crystal, moved)]
    assert references[0] == pytest.approx(references[1], abs=1e-9, rel=0)
    [on_cpu] = Subject(servers.client("float64"), subject.card.name)(subject.crystal, outputs=outputs)
    for name in outputs:
        assert_close(crystal.outputs[name], on_cpu.outputs[name], 1e-7)


@every_model
def test_the_hessian_is_the_derivative_of_the_forces(servers, model):
    """Through a float32 server, whose Hessians are float64's all the same."""
    exact, single = (Subject(servers.client(dtype), model.name) for dtype in ["float64", "float32"])
    vector = np.random.default_rng(0).uniform(-1, 1, size=(4, 3))
    [found] = single(single.crystal, outputs=["hessian"], hessian_vectors=[vector])
    after, before = exact.crystal.copy(), exact.crystal.copy()
    after.positions, before.positions = after.positions + 1e-6 * vector, before.positions - 1e-6 * vector
    expected = np.subtract(*(each.forces for each in exact(before, after))) / 2e-6
    assert_close(found.outputs["hessian_products"][0], expected, 1e-5)
    assert_close(found.outputs["hessian"] @ vector.ravel(), expected.ravel(), 1e-5)


@every_model
def test_embeddings_turn_with_the_structure(servers, model):
    subject = Subject(servers.client("float64"), model.name)
    turned = transformed(subject.crystal, Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix())
    results = subject(subject.crystal, turned, outputs=["embeddings", "invariants"])
    assert_same(results[0], subject(subject.crystal)[0])
    blocks = [tuple(map(int, block[:-1].split("x"))) for block in subject.card.embedding_irreps.split("+")]
    ends = np.cumsum([channels * (2 * degree + 1) for channels, degree in blocks])
    assert results[0].outputs["embeddings"].shape == (4, subject.card.embedding_size) == (4, ends[-1])
    assert results[0].outputs["invariants"].shape == (4, subject.card.invariant_size)

    def norms(result):
        parts = zip(np.split(result.outputs["embeddings"], ends[:-1], axis=1), blocks, strict=True)
        return np.hstack([np.linalg.norm(part.reshape(4, channels, -1), axis=2) for part, (channels, _) in parts])

    assert_close(*map(norms, results), 1e-5)
    assert_close(*(each.outputs["invariants"] for each in results), 1e-5)


@every_model
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_neither_batch_nor_threads_change_a_bit(servers, model, dtype, engine):
    alone, together = (Subject(servers.client(dtype, engine, threads, model), model.name) for threads in (1, 2))
    large = rattled(alone.crystal * (2, 2, 3))
    structures = [large, alone.cluster, alone.crystal[:1], alone.slab, alone.crystal, alone.cluster[:1]]
    expected = [alone(atoms)[0] for atoms in structures]
    # A tiny model can keep up with the client, so that nothing is merged at the first try. The slow engines seldom can.
    for attempt in range(50):
        copies = 1 if attempt == 0 and engine in (GPU, "plain") else 4
        results = together(*structures * copies)
        for found, lone in zip(results, expected * copies, strict=True):
            assert_same(found, lone)
        if max(result.batch_size for result in results) > 1:
            return
    pytest.fail("no structures were evaluated together")


@every_model
@pytest.mark.parametrize("engine", ENGINES)
def test_float32_keeps_the_contract_within_its_tolerances(servers, model, engine):
    exact = Subject(servers.client("float64"), model.name)
    single = Subject(servers.client("float32", engine, model=model), model.name)
    turned = transformed(exact.crystal, Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix())
    # Edges below 0.5 Å have no table.
    squeezed = Atoms(exact.cluster.numbers[:2], [(0, 0, 0), (0.1, 0.2, 0.4)])
    structures = [
        exact.cluster[:1],
        exact.crystal,
        exact.slab,
        squeezed,
        exact.cluster,
        turned,
        exact.crystal * (2, 1, 2),
    ]
    for found, expected in zip(single(*structures), exact(*structures), strict=True):
        energy, forces, stress = np.array(TOLERANCES["float32"]) * max(1, np.abs(expected.forces).max())
        assert abs(found.energy - expected.energy) <= energy * len(found.energies)
        assert np.abs(found.forces - expected.forces).max() <= forces
        assert expected.stress is None or np.abs(found.stress - expected.stress).max() <= stress


def test_energy_is_conserved(servers):
    atoms = bulk("Si", "diamond", 5.43, cubic=True) * 2
    atoms.calc = mlipd.RemoteCalculator(servers.address("float32"), "7net-0")
    # Half of it passes into the potential energy.
    spread = np.sqrt(atoms.get_masses() * units.kB * 2 * 600)[:, None]
    atoms.set_momenta(spread * np.random.default_rng(0).normal(size=(64, 3)))
    history = np.array(
        [(atoms.get_total_energy(), atoms.get_temperature()) for _ in VelocityVerlet(atoms, units.fs).irun(2000)]
    )
    energies, temperatures = history[:, 0] / len(atoms), history[:, 1]
    drift = abs(energies[-200:].mean() - energies[:200].mean())
    print(f"drift {drift * 1e3:.5f} meV an atom at {temperatures.mean():.0f} K")
    assert 500 < temperatures.mean() < 700
    assert drift < 1e-4
    assert abs(np.polyfit(np.linspace(0, 1, len(energies)), energies, 1)[0]) < 1e-4
