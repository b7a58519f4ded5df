"""The models' contract, for each term alone and for combinations. EMLE's own is in `test_embedding.py`."""

import contextlib
import functools

import numpy as np
import pytest
import test_contract as contract
from known_models import TINY
from running import GPU, INSTRUCTION_SETS, needs_gpu, serve
from samples import assert_same, rattled

import mlipd

# A sharp cutoff has no derivative. The sums are converged to below the contract's tolerances.
SMOOTH = "cutoff=14,smoothing=2"
COMBINATIONS = {
    "d3-bj": ["none", "d3:pbe,smoothing=2"],
    "d3-zero": ["none", f"d3:b3lyp,damping=zero,{SMOOTH}"],
    "d3-three-body": ["none", f"d3:r2scan,three_body=true,three_body_cutoff=7,{SMOOTH}"],
    "dsf": ["none", "coulomb:dsf"],
    "ewald": ["none", "coulomb:ewald,accuracy=1e-11"],
    "pme": ["none", "coulomb:pme,accuracy=1e-11"],
    "all": [TINY, f"d3:pbe,{SMOOTH}", "coulomb:pme,accuracy=1e-11"],
}
DEFAULTS = {
    "sharp-d3": ["none", "d3:pbe"],
    "default-pme": ["none", "coulomb"],
    "default-ewald": ["none", "coulomb:ewald"],
}

every_combination = pytest.mark.parametrize("name", COMBINATIONS)


@pytest.fixture(scope="module")
def subjects():
    served = (COMBINATIONS | DEFAULTS).items()
    flags = [f"--model={name}={source}" for name, (source, *_) in served]
    flags += [f"--term={name}={term}" for name, (_, *terms) in served for term in terms]
    with contextlib.ExitStack() as stack:

        @functools.cache
        def client(engine, threads):
            device = f"--device={GPU}" if engine == GPU else f"--instruction-set={engine}"
            server = serve("--dtype=float64", device, f"--threads={threads}", "--batch-time=1000", *flags)
            return mlipd.Client(stack.enter_context(server).address)

        def subject(name, engine=INSTRUCTION_SETS[0], threads=2):
            made = contract.Subject(client(engine, threads), name)
            if any(term.startswith("coulomb") for term in made.card.terms):
                for atoms, last in [(made.crystal, 0.3), (made.slab, -0.1), (made.cluster, 0.9)]:
                    atoms.set_initial_charges([0.5, -0.8, 0.4, last])
            return made

        yield subject


def check_derivatives_and_symmetries(subject):
    for kind in ["crystal", "slab", "cluster"]:
        contract.test_forces_are_the_gradient(subject, kind)
    for kind in ["crystal", "slab"]:
        contract.test_stress_is_the_gradient(subject, kind)
    for hand in [1, -1]:
        contract.test_results_turn_with_the_structure(subject, hand)
    contract.test_translation_permutation_and_supercells(subject)


@every_combination
@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
def test_derivatives_and_symmetries(subjects, name, isa):
    check_derivatives_and_symmetries(subjects(name, isa))


@needs_gpu
def test_terms_beside_a_model_on_a_gpu(subjects):
    check_derivatives_and_symmetries(subjects("all", GPU))


@every_combination
def test_per_atom_stresses_sum_to_the_stress(subjects, name):
    subject = subjects(name)
    *periodic, cluster = subject(subject.crystal, subject.slab, subject.cluster, outputs=["stresses"])
    assert "stresses" not in cluster.outputs
    for found, plain in zip(periodic, subject(subject.crystal, subject.slab), strict=True):
        assert_same(found, plain)
        contract.assert_close(found.outputs["stresses"].sum(axis=0), found.stress, 1e-10)


@pytest.mark.parametrize("name", [*COMBINATIONS, *DEFAULTS])
def test_the_hessian_is_the_derivative_of_the_forces(subjects, name):
    """The forces are those of the converged sum, over a step in which no pair crosses a sharp cutoff."""
    exact = subjects("ewald" if name.startswith("default") else name)
    vector, atoms = np.random.default_rng(0).uniform(-1, 1, size=(4, 3)), exact.crystal
    [found] = subjects(name)(atoms, outputs=["hessian"])
    after, before = atoms.copy(), atoms.copy()
    after.positions, before.positions = atoms.positions + 1e-6 * vector, atoms.positions - 1e-6 * vector
    expected = np.subtract(*(each.forces for each in exact(before, after))) / 2e-6
    np.testing.assert_allclose(found.outputs["hessian"] @ vector.ravel(), expected.ravel(), rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", ["d3-three-body", "dsf", "all", *DEFAULTS])
@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
def test_neither_batch_nor_threads_change_a_bit(subjects, name, isa):
    alone, together = (subjects(name, isa, threads) for threads in (1, 2))
    structures = [rattled(alone.crystal * (3, 3, 4)), alone.cluster, alone.crystal[:1], alone.slab, alone.crystal]
    expected = [alone(atoms)[0] for atoms in structures]
    for _ in range(50):
        results = together(*structures, *structures[1:] * 4)
        for found, lone in zip(results, [*expected, *expected[1:] * 4], strict=True):
            assert_same(found, lone)
        if max(result.batch_size for result in results) > 1:
            return
    pytest.fail("no structures were evaluated together")


@pytest.mark.parametrize("name", ["default-pme", "default-ewald"])
def test_the_default_accuracy_is_reached(subjects, name):
    subject, exact = subjects(name), subjects("ewald")
    structures = [subject.crystal, subject.slab, subject.cluster, rattled(subject.crystal * (3, 2, 4), 0.2)]
    for found, expected in zip(subject(*structures), exact(*structures), strict=True):
        assert found.energy == pytest.approx(expected.energy, rel=1e-6)
        assert np.linalg.norm(found.forces - expected.forces) <= 1e-6 * np.linalg.norm(expected.forces)
