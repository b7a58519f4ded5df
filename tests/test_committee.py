"""Several checkpoints under one name."""

import numpy as np
import pytest
from known_models import FIXTURES, TINY
from model_files import convert, edited
from running import GPU, needs_gpu, run, serve
from samples import copper, silicon, water

import mlipd

# They differ in architecture, in cutoff and in the elements that they cover.
MEMBERS = {"mace-l2": TINY, "7net-0": "7net-0", "sevennet-both-parities": FIXTURES / "sevennet/both-parities.pth"}
OUTPUTS = ["stresses", "interaction_energy", "binding_energy", "hessian"]


def assert_mean_of(found, members, tolerance=1e-9):
    def close(value, expected, tolerance=tolerance):
        np.testing.assert_allclose(value, expected, rtol=0, atol=tolerance)

    for name in ["energy", "energies", "forces", *([] if found.stress is None else ["stress"])]:
        close(getattr(found, name), np.mean([getattr(each, name) for each in members], axis=0))
    for name in members[0].outputs:
        # One member with kinks gives the whole committee's Hessian the shorter step.
        close(
            found.outputs[name],
            np.mean([each.outputs[name] for each in members], axis=0),
            1e-6 if name == "hessian" else tolerance,
        )
    for name in ["energy", "forces"]:
        close(found.outputs[f"{name}_spread"], np.std([getattr(each, name) for each in members], axis=0))


def test_it_equals_its_members_one_by_one(client):
    structures = [water(), silicon()]
    with mlipd.local_server(list(MEMBERS.values()), "float64") as server:
        committee = mlipd.Client(server.address)
        alone = [client.evaluate(structures, name, outputs=OUTPUTS) for name in MEMBERS]
        for found, *members in zip(committee.evaluate(structures, outputs=OUTPUTS), *alone, strict=True):
            assert_mean_of(found, members)
        [card] = committee.models()
        assert (card.members, card.cutoff, card.elements) == (3, 5.0, (1, 6, 8, 14))
        assert (card.architecture, card.licence) == ("MACE, SevenNet", "MIT, unknown")
        with pytest.raises(mlipd.InvalidRequestError, match="Cu"):
            committee.evaluate([copper()])
        with pytest.raises(mlipd.InvalidRequestError, match='no output "embeddings"'):
            committee.evaluate([water()], outputs="embeddings")
        atoms = water(calculator=mlipd.RemoteCalculator(server.address))
        atoms.get_forces()
        assert atoms.calc.results["forces_spread"].shape == (3, 3)


@needs_gpu
def test_on_a_gpu(client):
    names = ["one-layer", "chebyshev"]
    with mlipd.local_server([FIXTURES / f"mace/{name}.model" for name in names], "float64", device=GPU) as server:
        [found] = mlipd.Client(server.address).evaluate([silicon()])
    assert_mean_of(found, [client.evaluate([silicon()], f"mace-{name}")[0] for name in names], 1e-7)


def test_heads_go_by_name(client, tmp_path):
    turned = convert(FIXTURES / "mace/heads.model", tmp_path / "turned.mlipd")
    turned.write_bytes(edited(turned, lambda file: file["definition"]["program"].update(heads=["hse", "other", "pbe"])))
    (tmp_path / "mlipd.toml").write_text(
        f'[models]\nboth = {{ source = ["{FIXTURES}/mace/heads.model", "{turned.name}"], dtype = "float64" }}'
    )
    with serve("--config", tmp_path / "mlipd.toml") as server:
        committee = mlipd.Client(server.address)
        assert committee.models()[0].heads == ("pbe", "hse")
        members = [client.evaluate([water()], "mace-heads", head)[0] for head in ["pbe", "hse"]]
        assert_mean_of(committee.evaluate([water()], head="pbe")[0], members)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (TINY, "the same"),
        (FIXTURES / "mace/heads.model", "no head in common"),
        (FIXTURES / "mace/omol-like.model", "charge"),
        ("absent.model", "absent.model"),
    ],
)
def test_members_that_make_no_committee(other, cause):
    result = run("serve", "--listen=127.0.0.1:0", f"--model=both={TINY},{other}")
    assert result.returncode == 1
    assert cause in result.stderr


def test_members_in_folders_that_are_named_by_their_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lr=0.01").mkdir()
    (tmp_path / "lr=0.01/first.model").write_bytes(TINY.read_bytes())
    with mlipd.local_server(["lr=0.01/first.model", FIXTURES / "mace/one-layer.model"]) as server:
        assert mlipd.Client(server.address).models()[0].members == 2
