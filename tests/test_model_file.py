"""`mlipd convert`, `mlipd inspect`, and the files that they write and read."""

import hashlib
import json
from functools import partial

import numpy as np
import pytest
from known_models import FIXTURES, MODELS, TINY, atoms_of
from model_files import convert, edited
from running import run, serve
from safetensors.numpy import load_file, save_file
from samples import assert_same, water

import mlipd

STORED = sorted(FIXTURES.glob("versions/*/*.mlipd"))


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return convert(TINY, tmp_path_factory.mktemp("converted") / "tiny.mlipd")


def assert_same_model(first, second, model):
    for row in model.rows():
        outputs = ["embeddings", "interaction_energy"]
        [one], [other] = (
            each.evaluate([atoms_of(row)], model.name, row.get("head"), outputs=outputs) for each in (first, second)
        )
        assert_same(one, other)
        np.testing.assert_equal(one.outputs, other.outputs)


def test_every_checkpoint_gives_the_same_bits_after_conversion(servers, tmp_path):
    paths = [convert(model.source, tmp_path / f"{model.name}.mlipd") for model in MODELS]
    with serve(*(f"--model={path}" for path in paths)) as server:
        clients = mlipd.Client(server.address), servers.client("float32")
        for model in MODELS:
            assert_same_model(*clients, model)
        cards = [[{**vars(card), "sha256": None} for card in client.models()] for client in clients]
        assert cards[0] == cards[1]


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_version_open(client, path):
    with mlipd.local_server(path, "float64") as server:
        assert_same_model(mlipd.Client(server.address), client, next(each for each in MODELS if each.name == path.stem))


def test_the_format_is_still_that_of_its_version(tmp_path):
    """A change that fails this takes a new version, a migration, and a folder of files in that version."""
    latest = [path for path in STORED if path.parent == STORED[-1].parent]
    assert len(latest) >= 4
    for path in latest:
        assert convert(path, tmp_path / path.name).read_bytes() == path.read_bytes()


def test_it_is_safetensors_with_the_names_of_the_checkpoint(tiny, tmp_path):
    assert load_file(tiny)["products.0.symmetric_contractions.contractions.0.weights_max"].shape[::2] == (4, 4)
    assert convert(TINY, tmp_path / "again").read_bytes() == tiny.read_bytes()


def test_inspect(tiny):
    lines = [" ".join(line.split()) for line in run("inspect", tiny).stdout.splitlines()]
    assert {"architecture MACE", "elements H C O Si", "cutoff 4 Å", "network 0 6 > 12 > 12 > 16"} <= {*lines}
    assert f"converted from {hashlib.sha256(TINY.read_bytes()).hexdigest()}" in lines
    assert sum("polynomial of degree 3" in line for line in lines) == 4
    for model in MODELS:
        assert run("inspect", model.source).returncode == 0


def test_text_from_a_file_does_not_reach_the_terminal_as_commands(tiny, tmp_path):
    (tmp_path / "odd").write_bytes(edited(tiny, lambda file: file["definition"]["program"].update(heads=["\x1b[2J"])))
    assert "\\u{1b}[2J" in run("inspect", tmp_path / "odd").stdout


def test_convert_spares_checkpoints(tmp_path):
    source = tmp_path / "mine"
    source.write_bytes(TINY.read_bytes())
    for target, cause in [
        (source, "is an input"),
        (tmp_path / "a.model", "not .model"),
        (tmp_path / "a/b", "cannot write"),
    ]:
        assert cause in run("convert", source, "-o", target).stderr
    assert "no such file" in run("convert", "absent", "-o", tmp_path / "out").stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [TINY.read_bytes()]


def test_files_that_are_damaged_or_not_ours(tiny, tmp_path):
    content, path = tiny.read_bytes(), tmp_path / "bad.mlipd"
    save_file({"weights": np.ones(3)}, path)
    for bad, cause in [
        (path.read_bytes(), "not one from `mlipd convert`"),
        (content[:-10], "truncated"),
        (content[:100], "truncated"),
        (content[:-10] + bytes([content[-10] ^ 1]) + content[-9:], "checksum"),
        (content.replace(b'cutoff\\":4.0', b'cutoff\\":5.0'), "checksum"),
        (edited(tiny, lambda file: file.update(version=2, novelty=1)), "newer mlipd"),
        (edited(tiny, lambda file: file["definition"]["program"].update(novelty=1)), "novelty"),
        (edited(tiny, lambda file: file["tensors"].append(file["tensors"][0])), "repeats"),
    ]:
        path.write_bytes(bad)
        result = run("inspect", path)
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr


def test_a_description_with_any_number_changed_is_refused_or_runs(tmp_path):
    """The checksum is no guard against a file that another program has written."""
    random, source, path = np.random.default_rng(0), STORED[-1].parent / "mace-omol-like.mlipd", tmp_path / "odd"
    (tmp_path / "in.xyz").write_text("3\n\nO 0 0 0\nH 0.9 0 0\nSi 0 1.5 0\n")

    def places(value):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(inner, dict | list):
                yield from places(inner[:40] if key == "terms" else inner)
            elif type(inner) is int:
                yield value, key

    def change(file):
        found = list(places(file["definition"]))
        holder, key = found[random.integers(len(found))]
        holder[key] = [0, 1, holder[key] + 1, 2**31 - 1, 2**63, 2**64 - 1][random.integers(6)]

    codes = set()
    for _ in range(120):
        path.write_bytes(edited(source, change))
        result = run("eval", tmp_path / "in.xyz", "--model", path, "--json", "--outputs=embeddings")
        assert "panicked" not in result.stderr
        codes.add(result.returncode)
        assert result.returncode == 1 or json.loads(result.stdout)["energy"]
    assert codes == {0, 1}


def nodes(file):
    return file["definition"]["program"]["graph"]["nodes"]


def append(file, operation, channels=1):
    nodes(file).append({"degree": 0, "channels": channels, "operation": operation})
    return len(nodes(file)) - 1


def first(file, kind):
    return next(node["operation"][kind] for node in nodes(file) if kind in node["operation"])


def test_a_message_that_a_later_layer_reads(tiny, tmp_path):
    """A sum of one feature changes nothing, but keeps the executor from folding the message into a table."""

    def skip_connection(file, shielded):
        readouts, message = (
            file["definition"]["program"]["readouts"],
            append(file, {"convolution": first(file, "convolution")}, 4),
        )
        message = append(file, {"sum": [message]}, 4) if shielded else message
        weights = first(file, "polynomial")["orders"][-1]["weights"]
        terms = [
            {"input": each, "weights": {**weights, "rows": rows, "columns": 1}}
            for each, rows in [(message, 4), (readouts[-1], 1)]
        ]
        readouts[-1] = append(file, {"linear": terms})

    for shielded in [False, True]:
        (tmp_path / str(shielded)).write_bytes(edited(tiny, partial(skip_connection, shielded=shielded)))
    with serve("--dtype=float64", "--model", tmp_path / "True", "--model", tmp_path / "False") as server:
        assert_same(*(mlipd.Client(server.address).evaluate([water()], name)[0] for name in ["True", "False"]), 1e-7)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda file: [append(file, {"sum": [len(nodes(file)) - 1]}) for _ in range(5000)], "operations in a row"),
        (lambda file: first(file, "polynomial")["orders"][0]["terms"][0].update(factors=[0] * 10**5), "factors"),
        (lambda file: [append(file, {"linear": first(file, "linear") * 100}, 4) for _ in range(100)], "entries"),
        (
            lambda file: file["definition"]["program"]["graph"]["networks"][0]["layers"][0]["weights"][
                "strides"
            ].update(head=1),
            "kind of atom",
        ),
    ],
    ids=range(4),
)
def test_a_description_that_no_executor_should_get(tiny, tmp_path, edit, cause):
    (tmp_path / "odd").write_bytes(edited(tiny, edit))
    assert cause in run("inspect", tmp_path / "odd").stderr
