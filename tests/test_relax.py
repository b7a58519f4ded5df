"""Relaxations on the server, against ASE's optimisers."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.constraints import FixAtoms, FixBondLength, FixCartesian
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, FIRE, LBFGS
from samples import rattled, silicon, water

import mlipd

pytestmark = pytest.mark.filterwarnings("ignore:logm result may be inaccurate")

MODEL = "7net-0"


def slab():
    atoms = rattled(fcc111("Cu", (1, 1, 4), vacuum=6.0))
    atoms.constraints = [FixAtoms([0]), FixCartesian([3], [True, False, False])]
    return atoms


def strained():
    atoms = rattled(bulk("MgO", "rocksalt", 4.3))
    atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0, 0.98, 0.01], [0.02, 0, 1]], scale_atoms=True)
    return atoms


CASES = {
    "molecule": (rattled(molecule("CH3OH"), 0.08), {}),
    "slab": (slab(), {}),
    "cell": (strained(), {"cell": True}),
    "pressure": (silicon(), {"cell": True, "pressure_gpa": 5.0, "mask": [1, 1, 1, 0, 0, 1]}),
    "dispersion": (rattled(molecule("H2O2")), {"terms": [mlipd.D3("pbe")]}),
}


@pytest.mark.parametrize("optimizer", [FIRE, BFGS, LBFGS])
@pytest.mark.parametrize("case", CASES)
def test_the_minimum_and_the_steps_are_those_of_ase(servers, client, optimizer, case):
    start, options = CASES[case]
    result = client.relax(start, MODEL, optimizer=optimizer.__name__, fmax=0.01, **options)
    atoms = target = start.copy()
    atoms.calc = mlipd.RemoteCalculator(servers.address("float64"), MODEL, terms=options.get("terms", ()))
    if options.get("cell"):
        pressure = options.get("pressure_gpa", 0) * units.GPa
        target = FrechetCellFilter(atoms, mask=options.get("mask"), scalar_pressure=pressure)
    theirs = optimizer(target, logfile=None)
    assert theirs.run(0.01, 500) and result.converged and result.error is None
    assert 3 <= result.steps <= 1.2 * theirs.nsteps
    assert result.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-6)
    np.testing.assert_allclose(result.atoms.positions, atoms.positions, atol=1e-4)
    np.testing.assert_allclose(result.atoms.cell, atoms.cell, atol=1e-4)


def test_results_are_in_order_and_do_not_depend_on_their_company(client):
    structures = [rattled(each, seed=seed) for seed in range(4) for each in [molecule("CH3OH"), water(), bulk("Si")]]
    before = [atoms.copy() for atoms in structures]
    results = client.relax(iter(structures), MODEL)
    assert structures == before and client.relax([], MODEL) == []
    assert [str(result.atoms.symbols) for result in results] == [str(atoms.symbols) for atoms in structures]
    for index in [0, 4, 11]:
        alone = client.relax(structures[index], MODEL)
        assert (alone.energy, alone.steps, alone.atoms) == (
            results[index].energy,
            results[index].steps,
            results[index].atoms,
        )


def test_a_result_has_the_labels_given_and_the_forces_of_its_positions(client):
    start = silicon()
    start.info["origin"], start.arrays["weight"], start.constraints = "a test", np.array([1.5, 2.5]), [FixAtoms([0])]
    start.info |= {"energy": 1.0, "mlipd_converged": True}
    result = client.relax(start, MODEL, steps=2)
    assert (result.converged, result.steps, result.error) == (False, 2, None)
    assert result.atoms.info == {"origin": "a test"} and result.atoms.arrays["weight"].tolist() == [1.5, 2.5]
    assert (result.atoms.positions[0] == start.positions[0]).all() and result.atoms.constraints[0].index == [0]
    [again] = client.evaluate([result.atoms], MODEL)
    assert result.energy == again.energy == result.atoms.get_potential_energy()
    assert (result.atoms.get_forces(apply_constraint=False) == again.forces).all()
    assert (result.atoms.get_stress() == again.stress).all() and result.model_sha256 == again.model_sha256


def test_a_trajectory_ends_where_a_resumed_relaxation_does(client, tmp_path):
    options = {"trajectory": tmp_path / "a.traj", "checkpoint": tmp_path / "state", "checkpoint_interval": 3}
    client.relax(rattled(water()), MODEL, fmax=1e-9, until=lambda frame: frame.step == 5, **options)
    assert client.relax(rattled(water()), MODEL, fmax=10, **options).steps == 3
    assert len(ase.io.read(tmp_path / "a.traj", ":")) == 4


def test_a_constraint_that_the_server_lacks_is_refused(client):
    class Subclass(FixAtoms):
        pass

    for constraint in [FixBondLength(0, 1), Subclass([0])]:
        with pytest.raises(mlipd.InvalidRequestError, match=f"structure 1: .* {type(constraint).__name__}"):
            client.relax([water(), water(constraint=constraint)], MODEL)
    with pytest.raises(TypeError, match="cell=True"):
        client.relax([FrechetCellFilter(silicon())], MODEL)


def test_a_system_that_is_refused_ends_alone(client):
    structures = [water(), Atoms("Og"), Atoms("H2"), Atoms(), silicon()]
    with pytest.warns(UserWarning, match="3 of 5 simulations failed"):
        results = client.relax(structures, MODEL)
    assert [result.converged for result in results] == [True, False, False, False, True]
    assert "Og" in results[1].error and "atoms 0 and 1" in results[2].error and np.isnan(results[1].energy)
    assert results[1].atoms == structures[1]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fmax": 0}, ValueError, "fmax"),
        ({"fmax": float("nan")}, ValueError, "fmax"),
        ({"steps": 1.5}, TypeError, "steps"),
        ({"optimizer": "cg"}, ValueError, "lbfgs, bfgs, fire"),
        ({"pressure_gpa": 1}, ValueError, "cell=True"),
        ({"cell": True, "mask": [1, 1]}, ValueError, "six flags"),
        ({"cell": [1, 1, 0, 0, 0, 0]}, TypeError, "mask"),
        ({"fmx": 0.1}, TypeError, "no option 'fmx'"),
        ({"cell": True}, mlipd.InvalidRequestError, "no volume"),
        ({"model": "absent"}, mlipd.InvalidRequestError, "absent"),
    ],
)
def test_bad_options_are_named(client, options, error, words):
    with pytest.raises(error, match=words):
        client.relax([water()], **{"model": MODEL, **options})
