"""Cells and positions that have broken other engines."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111, graphene
from samples import assert_same, copper, rattled, silicon, water

import mlipd


@pytest.fixture
def evaluate(client):
    return lambda *structures: client.evaluate(structures, "7net-0")


def test_an_atom_may_lie_many_cells_away(evaluate):
    moved = silicon()
    moved.positions[1] += 3 * moved.cell[0] - 2 * moved.cell[2]
    sent = moved.positions.copy()
    assert_same(*evaluate(silicon(), moved), 1e-10)
    assert (moved.positions == sent).all()


def test_the_cell_has_no_effect_along_an_open_axis(evaluate):
    assert_same(*evaluate(water(), water(cell=[1, 1, 1])), 1e-12)
    slab = rattled(fcc111("Cu", (2, 2, 3), vacuum=8))
    across = slab.copy()
    across.positions[:, 2] -= across.positions[:, 2].mean()
    assert_same(*evaluate(slab, across), 1e-10)


@pytest.mark.parametrize("shift", [(5000, 0, 0), (-50, -50, -50)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_molecule_far_from_the_origin(servers, shift, dtype):
    moved = water()
    moved.translate(shift)
    assert_same(*servers.client(dtype).evaluate([water(), moved], "7net-0"), 1e-5 if dtype == "float32" else 1e-9)


def test_a_sheet_has_its_stress_over_the_callers_volume(evaluate):
    sheet = graphene(a=2.55, vacuum=10)
    periodic = sheet.copy()
    periodic.pbc = True
    first, second = evaluate(sheet, periodic)
    assert_same(first, second, 1e-10)
    assert first.stress[0] > 0.01


@pytest.mark.parametrize("build", [graphene, lambda **vacuum: fcc111("Pt", (2, 2, 2), **vacuum)])
def test_a_slab_without_a_third_vector_has_no_stress(evaluate, build):
    flat, boxed = evaluate(rattled(build()), rattled(build(vacuum=10)))
    assert flat.stress is None
    assert flat.energy == pytest.approx(boxed.energy, abs=1e-10)
    assert flat.forces == pytest.approx(boxed.forces, abs=1e-10)


def test_one_lattice_in_many_cells(evaluate):
    skewed, mirrored = copper(), copper()
    skewed.cell[2] += 5 * skewed.cell[0]
    mirrored.cell[2] *= -1
    first, *others = evaluate(copper(), skewed, mirrored, copper() * 2, copper() * (7, 1, 3))
    for other in others:
        assert other.energies == pytest.approx(first.energy, abs=1e-10)
        assert other.stress == pytest.approx(first.stress, abs=1e-10)


def test_lone_atoms_anywhere_in_a_batch(evaluate):
    lone, pair = Atoms("H"), Atoms("H2", [(0, 0, 0), (20, 0, 0)])
    [expected], [molecule] = evaluate(lone), evaluate(water())
    assert np.isfinite(expected.energy)
    assert not expected.forces.any()
    results = evaluate(lone, water(), lone, water(), pair, lone) + evaluate(*[lone] * 20)
    for result in [results[0], results[2], *results[5:]]:
        assert_same(result, expected)
    assert_same(results[1], molecule)
    assert results[4].energy == 2 * expected.energy
    assert not results[4].forces.any()


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("H3", [(0, 0, 0), (1, 0, 0), (1, 0, 0)]), "atoms 1 and 2 are at the same point"),
        (Atoms("H2", [(0, 0, 0), (3, 0, 6)], cell=[3, 3, 3], pbc=True), "atoms 0 and 1 are at the same point"),
        (Atoms("HO", [(0, 0, 0), (np.nan, 0, 0)]), r"atom 1 \(O\).*NaN"),
        (Atoms("HO", [(0, np.inf, 0), (1, 0, 0)]), r"atom 0 \(H\).*inf"),
        (water(cell=[5, 0, 5], pbc=True), "axis 1"),
        (water(cell=[5, 5, np.nan], pbc=True), "axis 2"),
        (water(cell=[(5, 0, 0), (0, 5, 0), (5, 5, 0)], pbc=True), "linearly dependent"),
        (Atoms(), "no atoms"),
    ],
)
def test_an_impossible_structure_is_refused_by_its_cause(evaluate, atoms, message):
    with pytest.raises(mlipd.InvalidRequestError, match=message):
        evaluate(atoms)


def test_a_cell_in_the_wrong_unit_is_refused(evaluate):
    with pytest.raises(mlipd.LimitError, match="too dense"):
        evaluate(Atoms("Cu", cell=[3.6e-10] * 3, pbc=True))


def test_no_structures_give_no_results(evaluate):
    assert evaluate() == []
