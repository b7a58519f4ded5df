"""Checkpoints that must load, and files that must be refused by their cause."""

import zipfile

import numpy as np
import pytest
from known_models import FIXTURES, SHARED, TINY, Model, atoms_of, edited, needs_shared
from running import run, serve
from samples import assert_same, water

import mlipd

# These differ from the models of the other suites only in how they are read, so the CPU is enough.
FORMATS = sorted(path for path in FIXTURES.glob("*/formats/*") if path.suffix != ".jsonl")
COMPILED = FIXTURES / "mace/formats/non-linear_compiled.model"


def replaced(path, old, new):
    return edited(path, "data.pkl", lambda pickle: pickle.replace(old, new, 1))


def rewritten(source, path, old, new):
    """Writes a copy of a checkpoint with a replacement in its pickle and in all of its code."""
    with zipfile.ZipFile(source) as original, zipfile.ZipFile(path, "w") as copy:
        contents = {name: original.read(name) for name in original.namelist()}
        assert any(old in content for content in contents.values())
        for name, content in contents.items():
            copy.writestr(name, content.replace(old, new) if name.endswith((".pkl", ".py")) else content)
    return path


def refusal(path):
    with pytest.raises(mlipd.ServerError) as caught:
        mlipd.local_server(path)
    assert path.name in str(caught.value)
    return str(caught.value)


@pytest.fixture(scope="module")
def formats():
    with serve("--dtype=float64", "--device=cpu", *(f"--model={path}" for path in FORMATS)) as server:
        yield mlipd.Client(server.address)


@pytest.mark.parametrize("path", FORMATS, ids=lambda path: path.name)
def test_another_format_gives_the_upstream_values(formats, path):
    rows = Model(path.stem, path, [path.with_suffix(".jsonl")]).rows()
    tolerance = 1e-8 * max(np.abs(row["forces"]).max() for row in rows)
    for row in rows:
        [found] = formats.evaluate([atoms_of(row)], path.stem, row["head"])
        assert found.energy == pytest.approx(row["energy"], rel=1e-13, abs=tolerance), row["name"]
        assert np.abs(found.forces - row["forces"]).max() <= tolerance, row["name"]
        if row["stress"] is not None:
            assert np.abs(found.stress - row["stress"]).max() <= tolerance, row["name"]


def test_a_file_for_lammps_has_only_the_head_that_it_is_bound_to(formats):
    heads = {card.name: list(card.heads) for card in formats.models()}
    assert heads["heads-lammps"] == heads["cueq-fused-mliap_lammps"] == ["b"]


def test_the_name_that_a_file_was_saved_under_does_not_matter(tmp_path, monkeypatch):
    """torch names the archive's folder after the file, and writes zip64 records where none are needed."""
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 0)
    for length in range(1, 40):
        with zipfile.ZipFile(TINY) as original, zipfile.ZipFile(tmp_path / "named.model", "w") as copy:
            for name in original.namelist():
                copy.writestr("n" * length + name[name.index("/") :], original.read(name))
        assert run("inspect", tmp_path / "named.model").returncode == 0, length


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
    [
        ("attention", "AttResidual"),
        ("temperature", "elec_temp"),
        ("biased-heads-2025", "before mace-torch 0.3.15"),
    ],
)
def test_a_known_part_that_is_not_supported(name, cause):
    assert cause in refusal(FIXTURES / f"mace/refused/{name}.model")


@needs_shared
def test_a_compiled_model_equals_the_one_that_it_was_compiled_from():
    name = "tutorial2024_mace02_com1_swa"
    paths = [SHARED / f"data/models/mace/{name}{ending}.model" for ending in ["", "_compiled"]]
    with serve(*(f"--model={path}" for path in paths)) as server:
        client = mlipd.Client(server.address)
        assert_same(*client.evaluate([water()], name), *client.evaluate([water()], f"{name}_compiled"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"torch.sigmoid(x)", b"torch.erf(x)", "torch.erf"),
        (b"torch.mul(torch.sigmoid(x)", b"torch.add(torch.sigmoid(x)", "code other than one function"),
        (b"add_1 = torch.add(", b"add_1 = torch.sub(", "code other than one matrix"),
        (b"eps : Final", b"tiny : Final", "states no epsilon"),
        (b"RadialMLP", b"NovelMLP", "NovelMLP"),
        (b"  __buffers__", b'  __forward_hooks__ = ["hook", ]\n  __buffers__', "a hook"),
    ],
    ids=range(6),
)
def test_torchscript_code_of_an_unknown_form(tmp_path, old, new, cause):
    assert cause in refusal(rewritten(COMPILED, tmp_path / "changed.model", old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("cueq-0.6.model", b".clone()", b".floor()", "code other than sums of products"),
        ("cueq-0.6.model", b"torch.add(", b"torch.sub(", "code other than sums of products"),
        ("cueq-0.6.model", b"slice(3, 12, None)", b"slice(2, 11, None)", "does not fit its operands"),
        ("cueq-0.9-fused.model", b"FromUniform1dJit", b"FromUniform2dJit", "FromUniform2dJit"),
    ],
    ids=range(4),
)
def test_a_compiled_polynomial_of_an_unknown_form(tmp_path, name, old, new, cause):
    assert cause in refusal(rewritten(FIXTURES / "mace/formats" / name, tmp_path / "changed.model", old, new))


def test_modules_that_disagree_on_the_layout(tmp_path):
    path = rewritten(FIXTURES / "mace/formats/cueq-reduced.model", tmp_path / "mixed.model", b"mul_ir", b"ir_mul")
    assert "a mixture of the layouts" in refusal(path)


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


@pytest.mark.parametrize(
    ("source", "hint"),
    [
        (f"{TINY},{TINY}", "committee"),
        (f"{TINY}#2", "#member=N"),
        ("ANI-2x", ".info"),
        ("uma-s-1p1", "worker"),
        (FIXTURES, "folder"),
    ],
    ids=range(5),
)
def test_a_source_that_was_meant_otherwise(source, hint):
    assert hint in run("inspect", source).stderr
