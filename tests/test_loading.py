"""Checkpoints that must load, and files that must be refused by their cause."""

import zipfile

import pytest
from known_models import FIXTURES, SHARED, TINY, edited, needs_shared
from running import run, serve
from samples import assert_same, water

import mlipd


def replaced(path, old, new):
    return edited(path, "data.pkl", lambda pickle: pickle.replace(old, new, 1))


def refusal(path):
    with pytest.raises(mlipd.ServerError) as caught:
        mlipd.local_server(path)
    assert path.name in str(caught.value)
    return str(caught.value)


def test_storages_that_were_on_a_gpu(tmp_path):
    path = replaced(tmp_path / "gpu.model", b"X\x03\0\0\0cpu", b"X\x06\0\0\0cuda:0")
    with serve("--model", path, "--model", TINY) as server:
        client = mlipd.Client(server.address)
        assert_same(*client.evaluate([water()], "gpu"), *client.evaluate([water()], "l2"))


@pytest.mark.parametrize(
    "block",
    [
        "ScaleShiftMACE",
        "RealAgnosticResidualInteractionBlock",
        "EquivariantProductBasisBlock",
        "NonLinearReadoutBlock",
        "BesselBasis",
        "PolynomialCutoff",
        "ScaleShiftBlock",
    ],
)
def test_an_unknown_block_is_refused_by_name(tmp_path, block):
    path = replaced(tmp_path / "new.model", f"\n{block}\n".encode(), f"\nNovel{block}\n".encode())
    assert f"Novel{block}" in refusal(path)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("attention", "AttResidual"), ("temperature", "elec_temp"), ("biased-heads-2025", "before mace-torch 0.3.15")],
)
def test_a_known_part_that_is_not_supported(name, cause):
    assert cause in refusal(FIXTURES / f"mace/refused/{name}.model")


@needs_shared
def test_torchscript():
    assert "TorchScript" in refusal(SHARED / "data/models/mace/tutorial2024_mace02_com1_swa_compiled.model")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TINY.read_bytes()[:-5000], "truncated"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n", "Git LFS pointer"),
        (b"\n<!DOCTYPE html>\n<title>404</title>", "HTML page"),
        (b"", "empty"),
        (b"3\n\nO 0 0 0\n", "not a PyTorch checkpoint"),
    ],
    ids=range(5),
)
def test_a_file_that_is_no_checkpoint(tmp_path, content, cause):
    path = tmp_path / "saved.model"
    path.write_bytes(content)
    assert cause in refusal(path)


def test_a_pickle_runs_no_code(tmp_path):
    path, trace = tmp_path / "call.model", tmp_path / "trace"
    name = bytes(trace)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a/data.pkl", b"\x80\x02cos\nmkdir\nX" + len(name).to_bytes(4, "little") + name + b"\x85R.")
    assert "mkdir" in refusal(path)
    assert not trace.exists()


def test_names_and_paths_with_an_equals_sign(tmp_path):
    path = tmp_path / "epoch=3 é.model"
    path.write_bytes(TINY.read_bytes())
    with serve("--model", path, "--model", f"mine={path}") as server:
        assert [card.name for card in mlipd.Client(server.address).models()] == ["epoch=3 é", "mine"]


def test_two_models_of_one_name():
    result = run("serve", "--listen=127.0.0.1:0", "--model", TINY, "--model", TINY)
    assert result.returncode == 1
    assert 'two models are named "l2"' in result.stderr
