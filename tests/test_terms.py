"""Terms through the calculator, the client and the command: how they combine, and what is refused."""

import copy
import json
import pickle
import re
import sys
import warnings

import ase.db
import ase.io
import numpy as np
import pytest
from adapters.python_models import configuration
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.mixing import SumCalculator
from known_models import FIXTURES, SHARED, TINY, atoms_of, needs_shared
from running import run, serve
from samples import assert_same, copper, rattled, water

import mlipd
from mlipd import D3, Coulomb

COULOMB = 14.399645351950548


def salt():
    return rattled(Atoms(bulk("SiO", "rocksalt", 4.5, cubic=True), charges=[1, -1] * 4))


def polar():
    return water(charges=[-0.8, 0.4, 0.4])


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("terms")
    (folder / "MACE-OFF23_small.model").write_bytes(TINY.read_bytes())
    (folder / "awkward.py").write_bytes((FIXTURES.parent / "adapters/awkward.py").read_bytes())
    worker = {"python": sys.executable, "adapter": "ase"}
    config = configuration(
        folder,
        tiny=str(TINY),
        both={"source": str(TINY), "terms": ["d3:PBE", "coulomb:ewald,accuracy=1e-8"]},
        off="MACE-OFF23_small.model",
        told={"source": "MACE-OFF23_small.model", "includes": ["coulomb"]},
        ions={"source": "none", "terms": ["coulomb"]},
        predicts={**worker, "options": {"calculator": "awkward:Forgetful", "conditions": ["charge"]}},
        aimnet={**worker, "options": {"calculator": "awkward:AIMNet2Like"}},
    )
    with serve("--config", config) as server:
        yield server.address


@pytest.fixture(scope="module")
def client(address):
    return mlipd.Client(address)


@needs_shared
@pytest.mark.parametrize("name", ["pbe.d3bj", "pbe.d3zero", "r2scan.d3bj"])
def test_d3_is_that_of_simple_dftd3(client, name):
    rows = [json.loads(line) for line in (SHARED / f"reference/d3/{name}.jsonl").read_text().splitlines()]
    term = D3(rows[0]["functional"].upper(), damping=rows[0]["damping"].removeprefix("d3"))
    for row, found in zip(rows, client.evaluate(map(atoms_of, rows), "none", terms=[term]), strict=True):
        assert found.energy == pytest.approx(row["energy"], abs=1e-7 * len(row["numbers"]), rel=0)
        np.testing.assert_allclose(found.forces, row["forces"], rtol=0, atol=1e-6)
        assert (found.stress is None) == (row["stress"] is None)
        assert found.stress is None or np.abs(found.stress - row["stress"]).max() < 1e-7


@pytest.mark.parametrize("method", ["ewald", "pme"])
@pytest.mark.parametrize(
    ("kind", "bond", "constant"),
    [
        ("rocksalt", 1 / 2, 1.747564594633),
        ("cesiumchloride", 3**0.5 / 2, 1.762674773071),
        ("zincblende", 3**0.5 / 4, 1.638055053389),
    ],
)
def test_madelung_constants(client, method, kind, bond, constant):
    crystal = Atoms(bulk("NaCl", kind, 5.0), charges=[1, -1])
    for cells, found in zip(
        [1, 27], client.evaluate([crystal, crystal * 3], "none", terms=[Coulomb(method)]), strict=True
    ):
        assert -found.energy / cells * 5.0 * bond / COULOMB == pytest.approx(constant, abs=1e-6, rel=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"mesh_spacing": 1.0, "spline_order": 4},
        {"spline_order": 3},
        {"alpha": 3.12, "cutoff": 9, "mesh_spacing": 1.2, "spline_order": 4},
        {"alpha": 0.2, "cutoff": 8},
    ],
    ids=str,
)
def test_settings_that_cost_accuracy_are_served_with_a_warning(address, settings):
    client = mlipd.Client(address)
    [exact] = client.evaluate([salt()], "none", terms=[Coulomb("ewald", cutoff=9)])
    with pytest.warns(UserWarning, match="relative error may be as large as") as caught:
        [found] = client.evaluate([salt()], "none", terms=[Coulomb(**settings)])
    bound = float(re.search(r"as large as (\S+);", str(caught[0].message))[1])
    assert found.energy == pytest.approx(exact.energy, rel=bound)


def test_each_share_is_counted_once(client):
    terms, structures = [D3("pbe"), Coulomb("ewald", accuracy=1e-8)], [salt(), polar()]
    together = client.evaluate(structures, "tiny", terms=terms)
    for atoms, total, served in zip(structures, together, client.evaluate(structures, "both"), strict=True):
        assert_same(total, served)
        bare = Atoms(atoms, charges=np.zeros(len(atoms)))
        apart = {"model": client.evaluate([bare], "tiny")[0]}
        apart["d3"], apart["coulomb"] = (
            client.evaluate([bare], "none", terms=terms[:1])[0],
            client.evaluate([atoms], "none", terms=terms[1:])[0],
        )
        assert list(total.terms) == list(apart)
        for name in ["energy", "forces", "stress"][: 2 + int(atoms.pbc.any())]:
            for term, alone in apart.items():
                np.testing.assert_array_equal(getattr(total.terms[term], name), getattr(alone, name))
            np.testing.assert_allclose(
                getattr(total, name), sum(getattr(each, name) for each in apart.values()), rtol=0, atol=1e-12
            )
        assert total.energies.sum() == pytest.approx(total.energy, rel=1e-13)


def test_a_combination_has_a_card_and_a_hash_of_its_own(client):
    cards = {card.name: card for card in client.models()}
    assert cards["both"].terms == ("d3:PBE", "coulomb:ewald,accuracy=1e-8")
    assert cards["both"].sha256 != cards["tiny"].sha256
    assert set(cards["both"].outputs) - set(cards["tiny"].outputs) == {"charge_gradients"}
    assert "none" not in cards
    assert list(client.evaluate([salt()], "ions", terms=[D3("pbe")])[0].terms) == ["d3", "coulomb"]


def test_charge_gradients_are_the_slope_of_the_energy(address):
    for atoms in [salt(), polar()]:
        atoms.calc, charges = mlipd.RemoteCalculator(address, "both"), atoms.get_initial_charges()
        gradients, energies = atoms.calc.get_property("charge_gradients", atoms), []
        for step in (1e-4, -1e-4):
            atoms.set_initial_charges(charges + step * np.eye(len(atoms))[1])
            energies.append(atoms.get_potential_energy())
        assert gradients[1] == pytest.approx(np.subtract(*energies) / 2e-4, abs=1e-6)


def test_the_calculator_calls_once_and_has_the_same_keys_with_d3(address, monkeypatch):
    calls, complete, keys = [], mlipd.Client._complete, []
    monkeypatch.setattr(mlipd.Client, "_complete", lambda *arguments: calls.append(complete(*arguments)))
    for terms in [[], [D3("pbe")]]:
        atoms = Atoms(salt(), charges=np.zeros(8), calculator=mlipd.RemoteCalculator(address, "tiny", terms=terms))
        energy, forces, stress = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress()
        keys.append(set(results := atoms.calc.results))
        for total, key in [(energy, "terms"), (forces, "term_forces"), (stress, "term_stress")]:
            np.testing.assert_allclose(sum(results[key].values()), total, rtol=1e-14)
    assert len(calls) == 2
    assert keys[0] == keys[1] >= {"free_energy", "terms"}


def test_a_molecule_has_no_stress_beside_a_crystal(client):
    outputs = ["stresses", "interaction_energy", "binding_energy", "hessian", "graph"]
    for terms in [[], [D3("pbe")]]:
        molecule, crystal = client.evaluate([water(), rattled(bulk("Si"))], "tiny", terms=terms, outputs=outputs)
        assert molecule.stress is None and all(share.stress is None for share in molecule.terms.values())
        assert set(crystal.outputs) - set(molecule.outputs) == {"stresses"}
    [plain] = client.evaluate([water()], "tiny", outputs=outputs)
    for name in outputs[1:3]:
        assert molecule.outputs[name] - plain.outputs[name] == pytest.approx(molecule.terms["d3"].energy, abs=1e-12)


@pytest.mark.parametrize(
    "term",
    [D3("pbe"), D3("pbe", "zero", three_body=True, three_body_cutoff=8), *map(Coulomb, ["pme", "ewald", "dsf"])],
    ids=repr,
)
def test_copper_under_each_strain(client, term):
    """With the default cutoffs, which are sharp, so the step is too short for a pair to cross one."""
    atoms, step, energies = Atoms(copper(), charges=[isinstance(term, Coulomb)]), 1e-7, []
    atoms.set_cell(atoms.cell.array @ [[1.01, 0.02, 0], [0, 0.99, 0.03], [0.01, 0, 1]])
    for a, b in [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]:
        strain = step * (np.outer(*np.eye(3)[[a, b]]) + np.outer(*np.eye(3)[[b, a]])) / 2
        strained = [Atoms(atoms, cell=atoms.cell.array @ (np.eye(3) + sign * strain)) for sign in (1, -1)]
        energies.append([each.energy for each in client.evaluate(strained, "none", terms=[term])])
    [found] = client.evaluate([atoms], "none", terms=[term])
    np.testing.assert_allclose(
        found.stress, -np.diff(energies)[:, 0] / (2 * step * atoms.get_volume()), rtol=0, atol=1e-7
    )


def test_a_change_of_the_terms_or_the_charges_is_a_new_evaluation(address):
    atoms = polar()
    atoms.calc = calc = mlipd.RemoteCalculator(address, "none", terms=[Coulomb("direct")])
    energy = atoms.get_potential_energy()
    atoms.arrays["initial_charges"] *= 2
    assert atoms.get_potential_energy() == pytest.approx(4 * energy)
    calc.terms = [*calc.terms, D3("pbe")]
    assert atoms.get_potential_energy() < 4 * energy - 1e-3
    assert calc.set(terms=[Coulomb("direct"), D3("pbe")]) == {}
    for other in (copy.deepcopy(calc), pickle.loads(pickle.dumps(calc))):
        assert other.get_potential_energy(polar()) == calc.get_potential_energy(polar())


def test_ase_can_write_what_has_terms(address, tmp_path):
    atoms = salt()
    atoms.calc = mlipd.RemoteCalculator(address, "tiny", terms=[D3("pbe"), Coulomb(mesh_dimensions=np.array([24] * 3))])
    energy = atoms.get_properties(["energy", "forces"])["energy"]
    for name in ["a.traj", "a.extxyz", "a.db"]:
        ase.io.write(tmp_path / name, atoms)
        assert ase.io.read(tmp_path / name).get_potential_energy() == pytest.approx(energy)
    assert ase.db.connect(tmp_path / "a.db").get(1).calculator_parameters["terms"][0]["functional"] == "pbe"


def test_ase_can_add_calculators(address):
    atoms, term = water(), D3("pbe")
    apart = [mlipd.RemoteCalculator(address, "tiny"), mlipd.RemoteCalculator(address, "none", terms=[term])]
    together = mlipd.RemoteCalculator(address, "tiny", terms=[term])
    np.testing.assert_array_equal(SumCalculator(apart).get_forces(atoms), together.get_forces(atoms))


def slab_with_strays(heights):
    """Its mean density is next to nothing."""
    sites = [(*np.multiply(site, 1.4), height) for height in heights for site in np.ndindex(7, 7)]
    return Atoms(f"H{len(sites) + 1}", [*sites, (0, 0, 1e6)], cell=[10, 10, 0], pbc=(True, True, False))


@pytest.mark.parametrize("model", ["tiny", "predicts"])
def test_vacuum_hides_no_work(address, model):
    wire = Atoms("H20002", [*np.random.default_rng(0).uniform(0, 900, (20_000, 3)), [0, 1e9, 1e9], [0, -1e9, -1e9]])
    wire.cell, wire.pbc = [0.7, 0, 0], (True, False, False)
    cases = [
        (slab_with_strays([0, 2e6]), D3("pbe", three_body=True, three_body_cutoff=800)),
        (wire, D3("pbe", cutoff=1e4)),
    ]
    for atoms, term in cases:
        with pytest.raises(mlipd.LimitError, match="max_edges"):
            mlipd.Client(address, timeout=60).evaluate([atoms], model, terms=[term])


def test_terms_that_prove_long_move_to_a_lane(client):
    atoms, terms = slab_with_strays([0]), [D3("pbe", three_body=True, three_body_cutoff=40)]
    [alone], *others = (client.evaluate([atoms], model, terms=terms) for model in ["none", "tiny", "predicts"])
    for [other] in others:
        np.testing.assert_array_equal(other.terms["d3"].forces, alone.forces)


def test_charges_that_nothing_reads_are_a_warning(client):
    with pytest.warns(UserWarning, match="takes no per-atom charges"):
        client.evaluate([polar()], "tiny", terms=[D3("pbe")])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        client.evaluate([polar()], "both")
        client.evaluate([water(charges=[0, 0, 0])], "off")


def test_a_python_models_charges_and_dipole_pass_through(client):
    atoms, outputs = water(info={"charge": 3}), ["charges", "dipole"]
    [plain], [total] = (
        client.evaluate([atoms], "predicts", terms=terms, outputs=outputs) for terms in [[], [D3("pbe")]]
    )
    assert total.energy == plain.energy + total.terms["d3"].energy < plain.energy
    assert total.energies is None
    np.testing.assert_array_equal(total.outputs["charges"], [1, 1, 1])
    np.testing.assert_array_equal(total.outputs["dipole"], plain.outputs["dipole"])


@pytest.mark.parametrize(
    ("model", "terms", "message"),
    [
        ("tiny", [D3("pbe"), D3("b3lyp")], "two D3 terms"),
        ("tiny", [Coulomb("pme"), Coulomb("dsf")], "two Coulomb terms"),
        ("both", [D3("pbe")], 'two D3 terms.*served with \\["d3:PBE"'),
        ("off", [D3("pbe")], "includes dispersion already"),
        ("told", [Coulomb()], "includes long-range electrostatics already"),
        ("aimnet", [D3("pbe")], "includes dispersion already"),
        ("aimnet", [Coulomb()], "includes long-range electrostatics already"),
        ("none", [], "needs a term"),
        ("none", [D3("pbee")], '"pbee"'),
        ("none", [D3()], "functional"),
        ("none", [D3("pbe", damping="d3bj")], "must be one of bj, zero"),
        ("none", [D3("pbe", cutoff=float("nan"))], "cutoff"),
        ("none", [D3("pbe", cutoff="far")], "cutoff of D3.* will not do"),
        ("none", [Coulomb(spline_order=-1)], "spline_order of Coulomb.* will not do"),
        ("none", [Coulomb(mesh_dimensions=32)], "mesh_dimensions of Coulomb.* will not do"),
        ("none", [D3("pbe", smoothing=True)], "switch on or off"),
        ("none", [D3("wB97X-D3")], "names a whole method"),
        ("none", [Coulomb("direct")], "periodic"),
        ("none", [mlipd.EMLE()], "no embedding; start it with `mlipd serve --embedding"),
    ],
)
def test_refusals(client, model, terms, message):
    with pytest.raises(mlipd.InvalidRequestError, match=message):
        client.evaluate([salt()], model, terms=terms)


def test_the_operator_can_say_that_a_model_has_no_dispersion(client):
    assert client.evaluate([water()], "told", terms=[D3("pbe")])[0].terms["d3"].energy < 0


def test_one_structure_that_a_term_refuses_harms_no_other(client):
    twice, dense = Atoms("H2", charges=[1, -1]), Atoms("H", cell=[0.01] * 3, pbc=True, charges=[0])
    structures = [polar(), twice, water(), dense, Atoms("Am", charges=[0]), salt()]
    results = client.evaluate(structures, "none", terms=[D3("pbe"), Coulomb()], return_exceptions=True)
    for result, message in zip(
        results[1:5], ["atoms 0 and 1 are at the same point", "charges", "max_edges", "Am"], strict=True
    ):
        assert message in str(result)
    assert isinstance(results[3], mlipd.LimitError)
    for index in (0, 5):
        assert_same(results[index], client.evaluate([structures[index]], "none", terms=[D3("pbe"), Coulomb()])[0])


def test_an_output_of_a_term_needs_that_term(address):
    with pytest.raises(PropertyNotImplementedError, match="no output"):
        mlipd.RemoteCalculator(address, "tiny").get_property("charge_gradients", water())
    with pytest.raises(TypeError, match=r"terms must be mlipd\.D3"):
        mlipd.RemoteCalculator(address, terms=["d3"])


def test_eval_takes_terms_and_charges(client, tmp_path):
    ase.io.write(path := tmp_path / "in.extxyz", [salt(), polar()])
    arguments = ["eval", path, f"--model={TINY}", "--term=d3:pbe,damping=zero", "--term", "coulomb"]
    lines = [json.loads(line) for line in run(*arguments, "--json").stdout.splitlines()]
    expected = client.evaluate(ase.io.read(path, ":"), "tiny", terms=[D3("pbe", "zero"), Coulomb()])
    assert run(*arguments, "-o", path).returncode == 0
    for line, frame, result in zip(lines, ase.io.read(path, ":"), expected, strict=True):
        assert line["energy"] == frame.info["mlipd_energy"] == result.energy
        assert line["terms"]["coulomb"]["forces"] == result.terms["coulomb"].forces.tolist()
        assert frame.info["mlipd_term_d3"] == result.terms["d3"].energy
    assert run(*arguments[:3], "-o", path).returncode == 0
    assert "mlipd_term_d3" not in ase.io.read(path).info


def test_flags_serve_a_combination_or_terms_alone():
    with serve(f"--model=a={TINY}", f"--model=b={TINY}", "--term=b=d3:pbe,cutoff=12") as server:
        assert [card.terms for card in mlipd.Client(server.address).models()] == [(), ("d3:pbe,cutoff=12",)]
    with mlipd.local_server("none") as server:
        assert mlipd.RemoteCalculator(server.address, terms=[D3("pbe")]).get_potential_energy(water()) < 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--term=d4"], "a term is d3:FUNCTIONAL"),
        (["--term=d3:pbe,cutof=9"], "cutof: there is no such setting"),
        (["--term=d3:pbe,cutoff=9,cutoff=8"], "cutoff is given twice"),
        (["--term=d3:pbe,zero"], 'write "zero" as KEY=VALUE'),
        (["--term=coulomb:p3m"], "give pme, ewald, dsf or direct"),
        (["--term=d3:pbe", "--term=d3:hf"], "two D3 terms"),
        (["--term=other=d3:pbe"], "is for no model"),
        ([f"--model=none={TINY}"], "stands for no model"),
    ],
)
def test_a_server_does_not_start_with_a_wrong_term(arguments, message):
    result = run("serve", "--listen=127.0.0.1:0", f"--model={TINY}", *arguments)
    assert result.returncode in (1, 2)
    assert message in result.stderr
