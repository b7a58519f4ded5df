"""Requests that share a server do not affect one another."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from known_models import MODELS, TINY, atoms_of, edited
from running import serve
from samples import assert_same, copper, rattled, silicon, water

import mlipd


def at_once(address, calls):
    """Each call's results, from a client of its own."""
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(lambda call: mlipd.Client(address).evaluate(*call), calls))


def test_overlapping_structures_from_many_clients(servers):
    structures = [water(), water(), water(), copper(), fcc111("Cu", (2, 2, 3)), rattled(copper() * 4)]
    structures[1].translate([0.1, 0, 0])
    structures[2].translate([0.2, 0, 0])
    address = servers.address("float32")
    results = at_once(address, [([atoms], "7net-0") for atoms in structures * 8])
    assert max(result.batch_size for [result] in results) > 1
    for [result], atoms in zip(results, structures * 8, strict=True):
        assert_same(result, *mlipd.Client(address).evaluate([atoms], "7net-0"))
        assert (result.stress is not None) == atoms.pbc.all()


def test_thousands_of_structures_are_split_and_served(servers):
    client, atoms = servers.client("float32"), rattled(bulk("Cu", cubic=True) * 2)
    [expected] = client.evaluate([atoms], "7net-0")
    results = client.evaluate([atoms] * 5000, "7net-0")
    assert len(results) == 5000
    assert 1 < max(result.batch_size for result in results) < 100
    assert all(result.energy == expected.energy and (result.forces == expected.forces).all() for result in results)


def line(count):
    return Atoms(np.ones(count, int), np.arange(count)[:, None] * [1.0, 0, 0])


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (lambda: line(250_001), mlipd.LimitError, "250001 atoms.*limit of 250000"),
        (lambda: line(2_700_000), mlipd.LimitError, r"limit is: \d+ bytes"),
        (lambda: Atoms("H2"), mlipd.InvalidRequestError, "same point"),
        (lambda: Atoms("Mo"), mlipd.InvalidRequestError, "atom 0 is Mo"),
        (lambda: Atoms([1, -6]), mlipd.InvalidRequestError, "atom 1 has the atomic number -6"),
        (lambda: water(info={"charge": "none"}), mlipd.InvalidRequestError, "charge"),
        (lambda: water(info={"spin": np.nan}), mlipd.InvalidRequestError, "spin"),
    ],
)
def test_a_bad_structure_fails_alone(client, bad, error, message):
    structures = [water()] * 5 + [bad()] + [water()] * 5
    results = client.evaluate(structures, "mace-l2", return_exceptions=True)
    with pytest.raises(error, match=message):
        raise results.pop(5)
    for result in results:
        assert_same(result, *client.evaluate([water()], "mace-l2"))
    with pytest.raises(error, match=f"^structure 5: .*{message}"):
        client.evaluate(structures, "mace-l2")


def test_the_limits_can_be_set():
    with serve("--model", TINY, "--max-atoms=10", "--max-edges=20") as server:
        results = mlipd.Client(server.address).evaluate([line(11), line(10), water()], return_exceptions=True)
    assert [type(result) for result in results] == [mlipd.LimitError, mlipd.LimitError, mlipd.Prediction]
    assert "limit of 10" in str(results[0])
    assert "limit of 20 edges" in str(results[1])


def test_a_result_that_overflows_fails_alone(tmp_path):
    # The last of the embedding's four rows is silicon's.
    path = edited(tmp_path / "huge.model", "data/3", lambda weights: weights[:-8] + np.float64(1e35).tobytes())
    with mlipd.local_server(path) as server:
        results = mlipd.Client(server.address).evaluate([water(), silicon(), water()], return_exceptions=True)
    assert isinstance(results[1], mlipd.InvalidRequestError)
    assert "not finite" in str(results[1])
    assert_same(results[0], results[2])


def test_each_request_gets_its_own_head(servers):
    rows = next(model for model in MODELS if model.name == "mace-heads").rows() * 5
    results = at_once(servers.address("float64"), [([atoms_of(row)] * 4, "mace-heads", row["head"]) for row in rows])
    for row, copies in zip(rows, results, strict=True):
        assert [result.energy for result in copies] == pytest.approx([row["energy"]] * 4, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "head", "message"),
    [
        ("7net-mf-0", None, "name one of.*R2SCAN.*PBE"),
        ("7net-mf-0", "LDA", 'no head "LDA".*R2SCAN.*PBE'),
        (None, None, "several models.*7net-0"),
        ("7net-1", None, 'no model "7net-1".*7net-0'),
        ("é\n" * 100_000, None, "no model.*7net-0"),
    ],
    ids=range(5),
)
def test_a_wrong_name_is_answered_with_the_right_ones(client, model, head, message):
    with pytest.raises(mlipd.InvalidRequestError, match=message):
        client.evaluate([water()], model, head)


@pytest.mark.parametrize(
    ("model", "number", "message"),
    [("mace-l2", 42, "Mo.*H C O Si"), ("7net-0", 0, "0.*H-Bi"), ("7net-0", 119, "119.*H-Bi"), ("7net-0", 84, "Po.*Bi")],
)
def test_an_element_that_the_model_lacks(client, model, number, message):
    with pytest.raises(mlipd.InvalidRequestError, match=f"atom 1 is .*{message}"):
        client.evaluate([Atoms([1, number], [(0, 0, 0), (2, 0, 0)])], model)
