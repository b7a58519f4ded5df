"""ANI from NeuroChem files. The contract and the references take it as they take every model."""

import shutil

import numpy as np
import pytest
from known_models import ANI, FIXTURES, needs_shared
from running import GPU, needs_gpu, run, serve
from samples import assert_same, water

import mlipd

TINY = FIXTURES / "ani/tiny.info"


def test_the_ensemble_is_the_mean_of_its_members(client):
    with mlipd.local_server([f"{TINY}#member={member}" for member in range(2)], "float64") as server:
        [found] = mlipd.Client(server.address).evaluate([water()])
    assert_same(found, client.evaluate([water()], "ani-tiny")[0], 1e-9)
    assert found.outputs["energy_spread"] > 1e-6


@needs_shared
def test_an_element_that_it_lacks():
    with (
        mlipd.local_server(ANI) as server,
        pytest.raises(mlipd.InvalidRequestError, match=r"atom 0 is Mo.*H C N O F S Cl"),
    ):
        atoms = water()
        atoms.numbers[0] = 42
        mlipd.Client(server.address).evaluate([atoms])


@needs_gpu
def test_a_gpu_server_runs_it_on_the_cpu(servers):
    with serve(f"--model={TINY}", f"--device={GPU}") as server:
        [found] = mlipd.Client(server.address).evaluate([water()])
    assert_same(found, servers.client("float32").evaluate([water()], "ani-tiny")[0])


def test_a_copy_has_the_same_hash_and_a_member_another(tmp_path):
    copy = shutil.copytree(TINY.parent, tmp_path / "copy") / TINY.name
    (tmp_path / "mlipd.toml").write_text('[models]\ncopy = "copy/tiny.info"\nfirst = "copy/tiny.info#member=0"')
    with serve("--config", tmp_path / "mlipd.toml", "--model", TINY, "--model", f"{copy}#member=1") as server:
        cards = mlipd.Client(server.address).models()
    assert [card.name for card in cards] == ["copy", "first", "tiny", "tiny-1"]
    assert np.unique([card.sha256 for card in cards]).size == 3
    assert cards[0].sha256 == cards[2].sha256


@pytest.mark.parametrize(
    ("source", "cause"), [(f"{TINY}#member=2", "0 to 1"), (f"{FIXTURES}/mace/l2.model#member=0", "ANI ensemble")]
)
def test_a_member_that_there_is_not(source, cause):
    assert cause in run("inspect", source).stderr
