"""EMLE through the calculator and the client, and ASE's QM/MM around it."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from known_models import ANI, FIXTURES, SHARED, TINY, needs_shared
from running import INSTRUCTION_SETS, run, serve
from samples import assert_same, rattled, water
from scipy.spatial.transform import Rotation
from test_contract import assert_close

import mlipd
from mlipd import D3, EMLE, Coulomb

SMALL = FIXTURES / "emle/tiny-compressed.mat"
REAL = SHARED / "data/ani/emle"
METHODS = ["electrostatic", "nonpol", "mechanical", "mm"]

pytestmark = pytest.mark.filterwarnings("ignore:.*(per-atom charges|only the embedding reads it)")


def ethanol():
    return rattled(Atoms(molecule("CH3CH2OH"), charges=np.linspace(-0.4, 0.4, 9)))


def surroundings(count=11, seed=0):
    random = np.random.default_rng(seed)
    directions = random.normal(size=(count, 3))
    distances = random.uniform(4, 7, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
    return directions * distances, random.uniform(-0.8, 0.8, count)


def start(*arguments):
    return serve(
        f"--model=tiny={TINY}", "--dtype=float64", "--batch-time=1000", f"--embedding=small={SMALL}", *arguments
    )


@pytest.fixture(scope="module")
def address():
    with start(f"--embedding=species={SMALL}#alpha_mode=species") as server:
        yield server.address


@pytest.fixture(scope="module")
def client(address):
    return mlipd.Client(address)


def embedded(client, cases, model="none", terms=None, **options):
    terms = [EMLE("small")] if terms is None else terms
    return client.evaluate([c[0] for c in cases], model, terms=terms, point_charges=[c[1:] for c in cases], **options)


@needs_shared
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_is_that_of_emle_engine(dtype):
    files = [f"--embedding={path}" for path in REAL.glob("*.mat")]
    with serve(f"--model=ani={ANI}", f"--model=tiny={TINY}", f"--dtype={dtype}", *files) as server:
        for row in map(json.loads, (SHARED / "reference/emle.jsonl").read_text().splitlines()):
            term = EMLE(row["model_file"].removesuffix(".mat"), row["method"])
            # ANI-2x hands over its descriptors, and with the others EMLE has its own.
            for model in ["ani", "none", *["tiny"] * (7 not in row["numbers"])]:
                atoms = Atoms(row["numbers"], row["positions"], charges=row["qm_mm_charges"])
                atoms.calc = calc = mlipd.RemoteCalculator(server.address, model, terms=[term])
                field = calc.embed(row["mm_charges"])
                field.set_positions(row["mm_positions"])
                np.testing.assert_allclose(field.get_forces(calc), row["mm_forces"], rtol=0, atol=1e-5)
                for part in ["static", "induced"]:
                    assert calc.results["terms"][f"emle_{part}"] == pytest.approx(row[f"energy_{part}"], abs=1e-6)
                vacuum = calc.results["term_forces"].get("model", 0)
                np.testing.assert_allclose(atoms.get_forces() - vacuum, row["forces"], rtol=0, atol=1e-5)
                assert "embeddings" not in calc.results
                np.testing.assert_allclose(calc.get_property("valence_charges"), row["q_val"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["small", "species"])
def test_forces_are_the_gradient(client, method, name):
    atoms, (positions, charges) = ethanol(), surroundings()
    atoms.info["charge"], terms = -1, [EMLE(name, method), D3("pbe"), Coulomb()]

    def moved(index, step):
        both = np.vstack([atoms.positions, positions])
        both.flat[index] += step
        return Atoms(atoms, positions=both[:9]), both[9:], charges

    [found] = embedded(client, [moved(0, 0)], "tiny", terms)
    results = embedded(client, [moved(index, step) for index in range(60) for step in (1e-5, -1e-5)], "tiny", terms)
    slopes = {
        part: np.diff(np.reshape([r.terms[part].energy for r in results], (20, 3, 2)))[..., 0] / 2e-5
        for part in found.terms
    }
    for part, share in found.terms.items():
        np.testing.assert_allclose(share.forces, slopes[part][:9], rtol=0, atol=2e-6, err_msg=part)
    assert_close(found.outputs["point_charge_forces"], sum(slopes.values())[9:], 1e-5)
    assert (found.terms["emle_induced"].energy != 0) == (method == "electrostatic")
    assert found.energies.sum() == pytest.approx(found.energy, rel=1e-13)
    assert found.stress is None


@pytest.mark.parametrize("hand", [1, -1])
def test_results_turn_move_and_permute(client, hand):
    atoms, (positions, charges), order = ethanol(), surroundings(), [3, 0, 8, 1, 2, 7, 6, 4, 5]
    matrix = hand * Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()
    turned = Atoms(atoms, positions=atoms.positions @ matrix.T + 5000)[order]
    first, second = embedded(
        client, [(atoms, positions, charges), (turned, positions[::-1] @ matrix.T + 5000, charges[::-1])]
    )
    assert_close(second.energies, first.energies[order], 1e-8)
    assert_close(second.forces, first.forces[order] @ matrix.T, 1e-8)
    assert_close(second.outputs["point_charge_forces"], first.outputs["point_charge_forces"][::-1] @ matrix.T, 1e-8)


def test_the_hessian_holds_the_point_charges_still(client):
    atoms, around, vector = ethanol(), surroundings(), np.random.default_rng(0).uniform(-1, 1, (9, 3))
    [found] = embedded(client, [(atoms, *around)], "tiny", hessian_vectors=[vector])
    moved = [(Atoms(atoms, positions=atoms.positions + step * vector), *around) for step in (-1e-5, 1e-5)]
    expected = np.subtract(*(each.forces for each in embedded(client, moved, "tiny"))) / 2e-5
    assert_close(found.outputs["hessian_products"][0], expected, 1e-6)


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
def test_neither_batch_nor_threads_change_a_bit_and_charge_is_the_requests(isa):
    hydroxide = Atoms("OH", [(0, 0, 0), (0, 0, 0.97)], info={"charge": -1})
    cases = [(ethanol(), *surroundings(5000)), (hydroxide, *surroundings()), (water(), *surroundings(3))]
    with (
        start(f"--instruction-set={isa}", "--threads=1") as one,
        start(f"--instruction-set={isa}", "--threads=2") as two,
    ):
        outputs = ["valence_charges", "core_charges"]
        expected = [embedded(mlipd.Client(one.address), [case], "tiny", outputs=outputs)[0] for case in cases]
        for found, lone in zip(embedded(mlipd.Client(two.address), cases * 8, "tiny"), expected * 8, strict=True):
            assert_same(found, lone)
            np.testing.assert_array_equal(found.outputs["point_charge_forces"], lone.outputs["point_charge_forces"])
    assert [sum(each.outputs[name].sum() for name in outputs) for each in expected] == pytest.approx(
        [0, -1, 0], abs=1e-9
    )


def test_without_point_charges_it_is_the_vacuum(address):
    atoms = water(calculator=mlipd.RemoteCalculator(address, "tiny", terms=[EMLE("small")]))
    vacuum = mlipd.RemoteCalculator(address, "tiny")
    assert atoms.get_potential_energy() == vacuum.get_potential_energy(water())
    assert atoms.calc.embed([]).get_forces(atoms.calc).shape == (0, 3)
    for terms in [atoms.calc.terms, []]:
        atoms.calc.terms = terms
        np.testing.assert_array_equal(atoms.get_forces(), vacuum.get_forces(water()))


def test_any_change_is_a_new_evaluation_and_none_is_no_call(address, monkeypatch):
    calls, complete, (positions, charges) = [], mlipd.Client._complete, surroundings()
    monkeypatch.setattr(mlipd.Client, "_complete", lambda *arguments: calls.append(complete(*arguments)))
    atoms = water(calculator=(calc := mlipd.RemoteCalculator(address, "tiny", terms=[EMLE("small")])))
    field, seen = calc.embed(charges), set()
    for count, change in enumerate(
        [
            lambda: field.set_positions(positions),
            lambda: field.set_positions(positions + 1e-6),
            lambda: field.set_charges(charges / 2),
            lambda: atoms.translate([0.1, 0, 0]),
            lambda: atoms.info.update(charge=1),
            lambda: calc.set(terms=[EMLE("small", "nonpol")]),
            lambda: calc.set(terms=[EMLE("species")]),
        ],
        start=1,
    ):
        change()
        seen.add((field.get_forces(calc).tobytes(), atoms.get_potential_energy(), calc.get_potential_energy()))
        assert len(seen) == len(calls) == count
    field.set_positions(positions - 1)
    assert calc.get_potential_energy() not in {energy for _, energy, _ in seen}
    calc.embed(charges)
    with pytest.raises(ValueError, match="latest `embed`"):
        field.get_forces(calc)
    with pytest.raises(mlipd.InvalidRequestError, match="call set_positions"):
        atoms.get_forces()


ONE = [(0, 0, 4)], [1.0]


@pytest.mark.parametrize(
    ("case", "terms", "message"),
    [
        ((water(cell=[9] * 3, pbc=[True, False, False]), *ONE), [EMLE("small")], "periodic"),
        ((Atoms("H"), *ONE), [EMLE("small")], "atom 0.*neighbour"),
        ((water() + Atoms("H", [(20, 0, 0)]), *ONE), [EMLE("small")], "atom 3.*neighbour"),
        ((molecule("SiH4"), *ONE), [EMLE("small")], "Si"),
        ((water(), [(0, 0, 0.119)], [1.0]), [EMLE("small")], "point charge 0"),
        ((water(), [(0, 0, np.nan)], [1.0]), [EMLE("small")], "point charge 0 is at"),
        ((water(), [(0, 0, 4)], [np.inf]), [EMLE("small")], "point charge 0 is inf"),
        ((water(), [(0, 0, 4)], [1.0, 2.0]), [EMLE("small")], "shapes"),
        ((water(), *ONE), [EMLE("small", "mm")], "needs a charge for each atom"),
        ((water(), *ONE), [EMLE("small", "polar")], "must be one of electrostatic"),
        ((water(), *ONE), [EMLE("large")], 'no embedding "large"'),
        ((water(), *ONE), [EMLE()], "several embeddings"),
        ((water(), *ONE), [EMLE("small"), EMLE("species")], "two EMLE terms"),
        ((water(), *ONE), [D3("pbe")], "no EMLE term"),
        ((water(), *ONE), [], "no EMLE term"),
    ],
)
def test_refusals(client, case, terms, message):
    with pytest.raises(mlipd.InvalidRequestError, match=message):
        embedded(client, [case], "tiny", terms)


def test_a_calculator_notices_another_embedding(tmp_path):
    shutil.copy(SMALL, tmp_path / "e.mat")
    (config := tmp_path / "mlipd.toml").write_text('embedding = ["emle=e.mat"]\n[models]\nnone = "none"')
    address = f"unix:{tmp_path}/socket"
    calc = mlipd.RemoteCalculator(address, terms=[EMLE("emle")], timeout=30)
    with serve("--config", config, f"--listen={address}"):
        calc.get_potential_energy(water())
    with (
        serve("--model=none", f"--embedding=emle={SMALL}#alpha_mode=species", f"--listen={address}"),
        pytest.raises(mlipd.ModelChangedError, match=r"embedding was .*reference, and is now .*species"),
    ):
        calc.get_potential_energy(ethanol())


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["absent.mat"], "absent.mat"),
        ([TINY], "MATLAB"),
        ([SMALL, SMALL], "another is named"),
        ([f"{SMALL}#alpha_mode=x"], "species or reference"),
    ],
)
def test_a_server_does_not_start_with_a_wrong_embedding(files, message):
    result = run("serve", "--listen=127.0.0.1:0", "--model=none", *(f"--embedding={file}" for file in files))
    assert result.returncode in (1, 2)
    assert message in result.stderr


@needs_shared
def test_the_example_conserves_energy():
    example = Path(__file__).parents[1] / "examples/qmmm_water.py"
    result = run(example, REAL / "emle_qm7_aev_species.mat", f"--model={ANI}", "--radius=6", program=sys.executable)
    assert re.search(r"(?m)^ +1000 ", result.stdout), result.stderr
    assert all(abs(float(re.search(rf"{word}: (\S+)", result.stdout)[1])) < 1 for word in ["drift", "range"])
