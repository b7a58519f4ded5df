"""The ASE calculator."""

import copy
import multiprocessing
import pickle
import socket
import time
import warnings
from unittest import mock

import ase.io
import pytest
from ase.constraints import FixAtoms
from samples import silicon, water

import mlipd


@pytest.fixture
def calculator(servers):
    return mlipd.RemoteCalculator(servers.address("float64"), model="mace-heads", head="pbe")


@pytest.fixture
def calls():
    with mock.patch.object(mlipd.Client, "_complete", autospec=True, side_effect=mlipd.Client._complete) as spy:
        yield spy


def test_one_call_gives_every_property(calculator, calls):
    atoms = silicon()
    atoms.calc = calculator
    energy = atoms.get_potential_energy()
    assert atoms.get_forces().shape == (2, 3)
    assert atoms.get_stress().shape == (6,)
    assert atoms.get_potential_energy(force_consistent=True) == energy
    assert atoms.get_potential_energies().sum() == pytest.approx(energy, rel=1e-14)
    assert calls.call_count == 1


def test_a_molecule_has_no_stress(calculator, calls):
    atoms = water(calculator=calculator)
    for _ in range(2):
        with pytest.raises(NotImplementedError, match="stress"):
            atoms.get_stress()
    assert atoms.get_forces().any()
    assert calls.call_count == 1


@pytest.mark.filterwarnings("ignore:model .* takes no")
@pytest.mark.parametrize(
    "change",
    [
        lambda atoms: atoms.info.update(charge=1),
        lambda atoms: atoms.info.update(spin=3),
        lambda atoms: atoms.calc.set(head="hse"),
        lambda atoms: setattr(atoms.calc, "head", "hse"),
        lambda atoms: atoms.calc.parameters.update(head="hse"),
        lambda atoms: atoms.calc.set(model="7net-0", head=None),
        lambda atoms: atoms.calc.reset(),
        lambda atoms: atoms.translate([1e-14, 0, 0]),
        lambda atoms: atoms.set_cell(atoms.cell * 1.01),
        lambda atoms: atoms.set_pbc([True, True, False]),
        lambda atoms: atoms.set_atomic_numbers([6, 14]),
        lambda atoms: atoms.pop(),
    ],
)
def test_any_change_of_the_request_is_a_new_evaluation(calculator, calls, change):
    atoms = silicon()
    atoms.calc = calculator
    atoms.get_forces()
    change(atoms)
    atoms.get_forces()
    atoms.get_potential_energy()
    assert calls.call_count == 2


def test_an_ignored_charge_is_mentioned_once(calculator):
    atoms = water(calculator=calculator)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for charge in [-1, 1, 2]:
            atoms.info["charge"] = charge
            atoms.get_potential_energy()
    assert ["takes no total charge" in str(warning.message) for warning in caught] == [True]


def test_a_failure_leaves_no_results_behind(calculator):
    atoms = water(calculator=calculator)
    energy = atoms.get_potential_energy()
    atoms.symbols[0] = "Mo"
    for _ in range(2):
        with pytest.raises(mlipd.InvalidRequestError, match="Mo"):
            atoms.get_potential_energy()
    atoms.symbols[0] = "O"
    assert atoms.get_potential_energy() == energy


def test_a_misspelt_parameter_is_refused(calculator):
    with pytest.raises(TypeError, match="haed"):
        calculator.set(haed="hse")


def test_an_endless_timeout(servers):
    assert mlipd.Client(servers.address("float64"), timeout=float("inf")).models()


def energy_of(atoms):
    atoms.calc.reset()
    return atoms.get_potential_energy()


def test_it_survives_copying_and_other_processes(calculator):
    atoms = water(calculator=calculator)
    energy = atoms.get_potential_energy()
    assert energy_of(copy.deepcopy(atoms)) == energy_of(pickle.loads(pickle.dumps(atoms))) == energy
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(energy_of, [atoms]).get(60) == energy


@pytest.mark.parametrize("name", ["out.traj", "out.extxyz", "out.db"])
def test_ase_stores_its_results(calculator, tmp_path, name):
    atoms = water(calculator=calculator)
    forces = atoms.get_forces()
    ase.io.write(tmp_path / name, atoms)
    assert ase.io.read(tmp_path / name).get_forces() == pytest.approx(forces, abs=1e-7)


@pytest.mark.parametrize("listening", [False, True])
def test_a_server_that_does_not_answer_is_named_in_time(listening):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        start = time.monotonic()
        with pytest.raises(mlipd.UnavailableError, match=address):
            water(calculator=mlipd.RemoteCalculator(address, timeout=1)).get_forces()
        with pytest.raises(mlipd.UnavailableError, match=address):
            mlipd.Client(address, timeout=1).evaluate([water(), water()])
    assert time.monotonic() - start < 15


def test_its_atoms_are_those_that_the_results_are_for(servers):
    atoms = water(
        cell=[5, 6, 7], pbc=[True, False, True], info={"label": [1]}, constraint=FixAtoms([0]), tags=[1, 2, 3]
    )
    atoms.calc, before = mlipd.RemoteCalculator(servers.address("float64"), "mace-l2"), atoms.copy()
    atoms.get_forces()
    atoms.positions[1], atoms.cell[0, 0], atoms.pbc[1], atoms.info["label"], atoms.constraints = 9, 8, True, [2], []
    for kept in (pickle.loads(pickle.dumps(atoms.calc)).atoms, atoms.calc.atoms):
        assert (kept, kept.info, list(kept.get_tags())) == (before, before.info, [1, 2, 3])
        assert (kept.constraints[0].index, kept.calc) == ([0], None)
