"""The tests of `RemoteModel`, which `check_torchsim.py` runs with another interpreter."""

import copy
import sys

import numpy as np
import pytest
import torch
import torch_sim as ts
from adapters.python_models import configuration
from ase import Atoms
from ase.build import bulk, fcc111
from ase.stress import voigt_6_to_full_3x3_stress
from known_models import FIXTURES, TINY
from running import serve
from samples import rattled, silicon, water
from torch_sim.models.interface import validate_model_outputs

import mlipd
from mlipd.torchsim import RemoteModel

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def client():
    models = ["7net-0", "7net-mf-0", f"charged={FIXTURES / 'mace/omol-like.model'}"]
    with serve("--dtype=float64", *(f"--model={model}" for model in models)) as server:
        yield mlipd.Client(server.address)


def triclinic(element="Si"):
    """Its cell is neither symmetric nor triangular."""
    atoms = bulk(element, cubic=True)
    atoms.set_cell(atoms.cell @ np.array([(1.02, 0.06, -0.03), (0.01, 0.97, 0.05), (0.08, -0.02, 1)]), scale_atoms=True)
    return rattled(atoms)


def state_of(structures, dtype=torch.float64, **maps):
    return ts.io.atoms_to_state(structures, CPU, dtype, **maps)


def assert_agrees(found, predictions):
    """Bit for bit."""
    stresses = [np.zeros(6) if each.stress is None else each.stress for each in predictions]
    np.testing.assert_array_equal(found["energy"], [each.energy for each in predictions])
    np.testing.assert_array_equal(found["forces"], np.concatenate([each.forces for each in predictions]))
    np.testing.assert_array_equal(found["stress"], voigt_6_to_full_3x3_stress(np.array(stresses)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_passes_torchsims_validation(client, dtype):
    model = RemoteModel(client, "7net-0", dtype=dtype)
    validate_model_outputs(model, CPU, dtype)
    assert {values.dtype for values in model(state_of([silicon()], dtype)).values()} == {dtype}


def test_a_mixed_batch_is_as_a_direct_evaluation(client):
    slab = rattled(fcc111("Cu", (2, 2, 2), vacuum=1))
    structures = [triclinic(), water(), slab, Atoms("H"), water(cell=[2, 2, 2]), triclinic("Cu")]
    options = {"head": "R2SCAN", "terms": [mlipd.D3("r2scan")]}
    found = RemoteModel(client, "7net-mf-0", **options)(state_of(structures))
    assert_agrees(found, client.evaluate(structures, "7net-mf-0", **options))


def test_the_stress_is_the_derivative_in_torchsims_own_terms(client):
    model, strain = RemoteModel(client, "7net-0"), torch.tensor([(1, 2, 3), (2, -4, 5), (3, 5, 6)]).double()

    def strained(size):
        state, deformation = state_of([triclinic()]), torch.eye(3) + size * strain
        state.cell, state.positions = deformation @ state.cell, state.positions @ deformation
        return state

    slope = (model(strained(1e-6))["energy"] - model(strained(-1e-6))["energy"]) / 2e-6
    assert float(slope) == pytest.approx(float((model(strained(0))["stress"] * strain).sum() * strained(0).volume))


@pytest.mark.parametrize("prefix", ["", "total_"])
def test_the_charges_and_the_spin_reach_the_server(client, prefix):
    structures = [water(info={"charge": q, "spin": spin}, charges=[q - 0.8, 0.4, 0.4]) for q, spin in [(0, 3), (1, 2)]]
    system, atom = {prefix + key: key for key in ["charge", "spin"]}, {"partial_charges": "initial_charges"}
    state, terms = state_of(structures, system_extras_map=system, atom_extras_map=atom), [mlipd.Coulomb()]
    assert_agrees(
        RemoteModel(client, "charged", terms=terms)(state), client.evaluate(structures, "charged", terms=terms)
    )


def test_a_charge_that_torchsim_has_dropped_gets_a_warning(client):
    with pytest.warns(UserWarning, match="system_extras_map"):
        RemoteModel(client, "charged")(state_of([water(info={"charge": 1, "spin": 2})]))


def test_two_charges_that_differ_are_refused(client):
    state = state_of([water(info={"a": 0, "b": 1})], system_extras_map={"charge": "a", "total_charge": "b"})
    with pytest.raises(mlipd.InvalidRequestError, match="charge and total_charge differ"):
        RemoteModel(client, "charged")(state)


def test_the_systems_share_the_servers_batches(client, monkeypatch):
    seen, predictions = [], mlipd._evaluation.Evaluation.predictions
    monkeypatch.setattr(
        "mlipd._evaluation.Evaluation.predictions", lambda self: seen.append(predictions(self)) or seen[-1]
    )
    RemoteModel(client, "7net-0")(state_of([triclinic()] * 64))
    [together] = seen
    assert len(together) == 64 and max(each.batch_size for each in together) > 1


def test_an_error_names_the_system(client):
    with pytest.raises(mlipd.InvalidRequestError, match=r"structure 1: .*Po"):
        RemoteModel(client, "7net-0")(state_of([water(), Atoms("Po")]))


def test_a_crystal_never_gets_a_made_up_stress(tmp_path):
    options = {"calculator": "ase.calculators.emt:EMT", "outputs": ["energy", "forces"]}
    file = configuration(tmp_path, emt={"python": sys.executable, "adapter": "ase", "options": options})
    with serve(f"--config={file}") as server:
        with pytest.raises(mlipd.InvalidRequestError, match="compute_stress=False"):
            RemoteModel(server.address)(state_of([triclinic("Cu")]))
        assert set(RemoteModel(server.address, compute_stress=False)(state_of([triclinic("Cu")]))) == {
            "energy",
            "forces",
        }


def test_it_and_its_copies_stay_with_one_model(tmp_path):
    address, state = f"unix:{tmp_path}/socket", state_of([silicon(), water()])
    model = RemoteModel(address)
    with serve(f"--listen={address}", f"--model=main={TINY}"):
        before = model(state)["energy"]
    with serve(f"--listen={address}", f"--model=main={FIXTURES / 'mace/one-layer.model'}"):
        for each in [model, copy.deepcopy(model)]:
            with pytest.raises(mlipd.ModelChangedError, match="new RemoteModel"):
                each(state)
        assert not torch.equal(RemoteModel(address)(state)["energy"], before)


@pytest.mark.parametrize("batched", [False, True])
def test_dynamics_conserve_the_energy(client, batched):
    model, structures = RemoteModel(client, "7net-0"), [triclinic(element) for element in ["Si", "Cu", "Ge"]]
    batcher = batched and ts.BinningAutoBatcher(model, memory_scales_with="n_atoms", max_memory_scaler=12)
    end = ts.integrate(
        structures, model, integrator=ts.Integrator.nve, n_steps=40, temperature=0, timestep=5e-4, autobatcher=batcher
    )
    kinetic = ts.calc_kinetic_energy(masses=end.masses, momenta=end.momenta, system_idx=end.system_idx)
    assert kinetic.min() > 0.02
    np.testing.assert_allclose(model(state_of(structures))["energy"] - end.energy, kinetic, rtol=2e-3)


@pytest.mark.parametrize("batched", [False, True])
def test_cells_relax_to_the_servers_own_minimum(client, batched):
    model, structures = RemoteModel(client, "7net-0"), [triclinic(element) for element in ["Si", "Cu", "Al"]]
    end = ts.optimize(
        structures,
        model,
        optimizer=ts.Optimizer.lbfgs,
        cell_filter=ts.CellFilter.frechet,
        convergence_fn=ts.generate_force_convergence_fn(1e-3, include_cell_forces=True),
        max_steps=300,
        autobatcher=batched and ts.InFlightAutoBatcher(model, memory_scales_with="n_atoms", max_memory_scaler=12),
    )
    expected = client.relax(structures, "7net-0", cell=True, fmax=1e-3)
    np.testing.assert_allclose(end.energy, [each.energy for each in expected], rtol=0, atol=1e-4)
    assert max(np.abs(each.stress).max() for each in client.evaluate(end.to_atoms(), "7net-0")) < 1e-4
