"""What `mlipd train` learns, beside mace-torch and PyTorch and on real data."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from known_models import FIXTURES, MODELS, TINY, needs_shared
from model_files import convert
from running import GPU, needs_gpu, serve
from safetensors.numpy import load_file
from trainings import DFT, FRAMES, SMALL, alloys, description, errors, refused, succeed, train, written

import mlipd

# As in `fixtures/generate_training.py`.
AS_UPSTREAM = [
    f"data.validation={FRAMES}",
    "references.source=keep",
    "loss={energy: {weight: 2}, stress: {weight: 40}}",
    "optimizer={learning_rate: 1e-3, weight_decay: 0.1, amsgrad: true, betas: [0.8, 0.6], clip: 0.5, average: 0.3}",
    "schedule={kind: constant, warmup_epochs: 0}",
]
HUBER = [f"loss.{name}.{setting}" for name in ["energy", "forces", "stress"] for setting in ["kind=huber", "delta=0.3"]]
UPSTREAM = {"l2": [], "mh-1-like": ["--head=omat_pbe", *HUBER], "options": ["--head=a"]}


def first_gradient(folder, name, *options):
    """The loss, and each parameter's gradient. After one step Adam's first moment is a fifth of that."""
    output, model = folder / "one.mlipd", f"--model={FIXTURES}/mace/{name}.model"
    records = train(
        output, FRAMES, model, "--restart", *AS_UPSTREAM, *UPSTREAM[name], "epochs=1", "optimizer.clip=", *options
    )
    moments = load_file(output.with_suffix(".checkpoint"))["optimizer"].reshape(-1, 5)[:, 2]
    names, tensors, gradients = description(output)["tensors"], load_file(output), {}
    for parameter, run in description(output.with_suffix(".checkpoint"), "mlipd.training")["trainable"]:
        own, moments = np.split(moments, [run["end"] - run["start"]])
        gradient = gradients.setdefault(names[parameter], np.zeros(tensors[names[parameter]].shape))
        gradient.flat[run["start"] : run["end"]] = 5 * own
    return records[1]["train_loss"], gradients


def assert_upstream_gradient(name, found, tolerance):
    (loss, gradients), expected = found, np.load(FIXTURES / f"training/{name}.npz")
    assert loss == pytest.approx(expected["loss"], rel=tolerance)
    keys = [key for key in expected if key.startswith("gradient ")]
    assert gradients.keys() <= {key.split()[1] for key in keys} and len(gradients) > 20
    for key in keys:
        size = max(np.abs(expected[key]).max(), 1e-12)
        np.testing.assert_allclose(gradients.get(key.split()[1], 0), expected[key], 0, tolerance * size, err_msg=key)


@pytest.mark.parametrize("name", UPSTREAM)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_gradient_is_mace_torchs(name, dtype, tolerance, tmp_path):
    assert_upstream_gradient(name, first_gradient(tmp_path, name, f"--dtype={dtype}"), tolerance)


@needs_gpu
def test_a_gpu_and_the_cpu_split_a_batch(tmp_path):
    assert_upstream_gradient("options", first_gradient(tmp_path, "options", f"--device=cpu,{GPU}"), 1e-4)


def test_the_steps_are_pytorchs(tmp_path):
    output, expected = tmp_path / "out.mlipd", np.load(FIXTURES / "training/l2.npz")
    train(output, FRAMES, f"--model={TINY}", "--dtype=float64", *AS_UPSTREAM, "epochs=4")
    found, keys = load_file(output), [key for key in expected if key.startswith("average ")]
    assert len(keys) > 20
    for key in keys:
        np.testing.assert_allclose(found[key.split()[1]], expected[key], 0, 1e-9, err_msg=key)


@pytest.mark.parametrize("model", [each for each in MODELS if not each.cpu_only], ids=lambda model: model.name)
def test_every_model_starts_from_what_it_serves(model, tmp_path):
    """With its authors' values as labels, the trainer's own forces must leave no loss."""
    if not model.references:
        pytest.skip("the reference data in ../shared is absent")
    rows = model.rows()
    rows = [row for row in rows if row.get("head") == rows[-1].get("head") and 1 < len(row["numbers"]) < 20][:4]
    frames = [Atoms(row["numbers"], row["positions"], cell=row["cell"], pbc=row["pbc"]) for row in rows]
    for atoms, row in zip(frames, rows, strict=True):
        atoms.info = {
            key: np.array(row[key])[()] for key in ["energy", "stress", "charge", "spin"] if row.get(key) is not None
        }
        atoms.arrays["forces"] = np.array(row["forces"])
    data, head = (
        written(tmp_path / "data.xyz", frames),
        [f"--head={row['head']}" for row in rows[:1] if row.get("head")],
    )
    options = [
        "--dtype=float64",
        "--energy-unit=eV",
        "--stress-unit=eV/A^3",
        "references.source=keep",
        "loss.stress.weight=25",
        "epochs=1",
    ]
    records = train(
        tmp_path / "out.mlipd", data, f"--model={model.source}", *head, *options, "data.validation_fraction=0"
    )
    assert records[1]["train_loss"] < 1e-9 * max(1, *(np.abs(row["forces"]).max() for row in rows)) ** 2


@needs_shared
def test_7net_0_learns_acetylacetone(tmp_path):
    frames, test = ase.io.read(DFT / "acac_train_300K.xyz", ":100"), DFT / "acac_test_MD_300K.xyz"
    data, validation = written(tmp_path / "train.xyz", frames[:90]), written(tmp_path / "valid.xyz", frames[90:])
    records = train(
        output := tmp_path / "tuned.mlipd", data, "--model=7net-0", f"data.validation={validation}", "epochs=4"
    )
    before, after = errors("7net-0", test), errors(output, test)
    assert all(after[name] < before[name] / 3 for name in ["forces_mae", "forces_rmse"])
    with serve(f"--model={output}") as server:
        served = json.loads(succeed("test", f"--server={server.address}", f"--data={validation}", "--json").stdout)
    assert served == {**min(records, key=lambda record: record["validation_loss"])["validation"], "frames": 10}


@pytest.mark.parametrize("kind", ["MACE", "sevennet"])
def test_a_new_model_learns_and_keeps_the_symmetries(kind, tmp_path):
    data, test = written(tmp_path / "train.xyz", alloys(60)), written(tmp_path / "test.xyz", alloys(10, seed=1))
    options = [f"architecture.kind={kind}", "loss.stress.weight=300", "loss.energy.weight=200", "epochs=50"]
    first = train(output := tmp_path / "new.mlipd", data, *SMALL, *options)[0]["validation"]
    found = errors(output, test, "--md-ps=0.2")
    for name in ["energy_mae_per_atom", "forces_mae", "stress_mae"]:
        assert found[name] < first[name] / 4, name
    assert [(run["stable"], run["ps"]) for run in found["md"]] == [(True, 0.2)] * 4

    [atoms], mirror = alloys(1), -np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    image = Atoms(atoms.numbers, atoms.positions @ mirror, cell=atoms.cell @ mirror, pbc=True)
    with mlipd.local_server(output, "float64") as server:
        one, other = mlipd.Client(server.address).evaluate([atoms, image])
    assert np.linalg.det(mirror) < 0 and other.energy == pytest.approx(one.energy, abs=1e-9)
    np.testing.assert_allclose(other.forces, one.forces @ mirror, atol=1e-9)


def test_md_that_falls_apart_is_reported():
    result = refused("test", f"--model={TINY}", f"--data={FRAMES}", "--md-ps=1", "--md-temperature=3000")
    assert "not stable" in result


@pytest.mark.parametrize(
    ("source", "parts", "frozen"),
    [
        (TINY, "[embedding, layer0]", ["node_embedding", "interactions.0", "products.0"]),
        (TINY, "[radial, readout, '*.skip_tp.*']", ["conv_tp_weights", "readouts", "skip_tp"]),
        (FIXTURES / "sevennet/both-parities.pth", "[embedding, layer1, readout]", ["onehot", "^1_", "reduce_", "FCN"]),
    ],
)
def test_frozen_parts_do_not_move(source, parts, frozen, tmp_path):
    options = [f"--model={source}", f"freeze={parts}", "epochs=2", "optimizer.weight_decay=0.1"]
    train(tmp_path / "out.mlipd", FRAMES, *options, "--energy-unit=eV")
    before, after = load_file(convert(source, tmp_path / "before.mlipd")), load_file(tmp_path / "out.mlipd")
    weights = {name for name in before if "weight" in name and "bessel" not in name and before[name].size}
    moved = {name for name in weights if (before[name] != after[name]).any()}
    assert moved == {name for name in weights if not any(part in f"^{name}" for part in frozen)} != weights


def test_the_weights_of_absent_elements_do_not_move(tmp_path):
    data = written(tmp_path / "ethanol.xyz", ase.io.read(FRAMES, 0))
    train(tmp_path / "out.mlipd", data, f"--model={TINY}", "epochs=2", "optimizer.weight_decay=0.1")
    before, after = load_file(convert(TINY, tmp_path / "before.mlipd")), load_file(tmp_path / "out.mlipd")
    name = "products.0.symmetric_contractions.contractions.0.weights_max"
    assert (before[name] != after[name]).any(axis=(1, 2)).tolist() == [True, True, True, False]
    train(
        tmp_path / "out.mlipd",
        data,
        f"--model={TINY}",
        "--restart",
        "epochs=0",
        "references={source: keep, shift: true}",
    )
    shifts = load_file(tmp_path / "out.mlipd")["mlipd.shifts"]
    assert shifts[3] == before["scale_shift.shift"] != shifts[0]


def test_where_reference_energies_come_from(tmp_path):
    def references(*options, data=FRAMES):
        train(tmp_path / "out.mlipd", data, f"--model={TINY}", "--restart", "epochs=0", *options)
        return load_file(tmp_path / "out.mlipd")["mlipd.references"].tolist()

    own = load_file(convert(TINY, tmp_path / "own.mlipd"))["atomic_energies_fn.atomic_energies"].ravel().tolist()
    assert references("references.source=keep") == own != references()
    assert errors(tmp_path / "out.mlipd", FRAMES)["energy_mae"] < 1e-6
    (text := tmp_path / "e0.txt").write_text("# eV\nH -1.5\n6 -2  # carbon\nO\t-3e0\nSi: -4\nXe 1\n")
    (mapping := tmp_path / "e0.json").write_text('{"1": -1.5, "C": -2, "O": -3, "14": -4}')
    given = [-1.5, -2, -3, -4]
    lone = [Atoms([number], info={"REF_energy": energy}) for number, energy in zip([1, 6, 8, 14], given, strict=True)]
    for options in [
        f"references.source={text}",
        f"references.source={mapping}",
        f"--data={written(tmp_path / 'lone.xyz', lone)}",
    ]:
        assert references(options) == pytest.approx(given, abs=1e-12)

    # The labels are far below, so Adam's first step takes each down by the learning rate.
    trained = ["references={source: keep, trainable: true}", "freeze=all", "epochs=1", "optimizer.average=0"]
    step = np.subtract(references(*trained, "optimizer.learning_rate=0.25"), own)
    np.testing.assert_allclose(np.abs(step), 0.25, rtol=1e-5)
    text.write_text("H -1.5\n")
    problem = refused(
        "train", f"--model={TINY}", f"--data={FRAMES}", f"-o={tmp_path}/x.mlipd", f"references.source={text}"
    )
    assert "no reference energy for C O Si" in problem


def with_properties(frames):
    for atoms in frames:
        distances = atoms.get_all_distances(mic=True) + 9 * np.eye(len(atoms))
        gold = (atoms.numbers == 79).sum()
        atoms.info |= {
            "V": atoms.get_volume() + 100 * gold,
            "share": 40 + gold / len(atoms),
            "crowding": -distances.min(),
        }
    return frames


def test_extra_heads_learn_properties_and_the_server_returns_them(tmp_path):
    frames = with_properties(alloys(12, seed=1))
    data, test = written(tmp_path / "train.xyz", with_properties(alloys(120))), written(tmp_path / "test.xyz", frames)
    heads = "{volume: {key: V, reduction: sum}, share: {normalisers: [{rms: 2}, mean_std]}, crowding: {reduction: max}}"
    records = train(output := tmp_path / "out.mlipd", data, *SMALL, f"properties={heads}", "epochs=60")
    found = errors(output, test, "--property=volume=V", "--property=share", "--property=crowding")
    for name, gain in [("volume", 3), ("share", 10), ("crowding", 1.5)]:
        assert found[f"{name}_mae"] < records[0]["validation"][f"{name}_mae"] / gain
    stored = {each["name"]: each["normalisers"] for each in description(output)["definition"]["program"]["properties"]}
    assert stored["share"][0] == {"rms": 2} and stored["share"][1]["mean_std"]["mean"] == pytest.approx(20.2, abs=0.05)

    with serve(f"--model={output}") as server:
        client, atoms = mlipd.Client(server.address), frames[0].copy()
        assert client.models()[0].properties == ("crowding", "share", "volume")
        served = [result.outputs["properties"] for result in client.evaluate(frames, outputs=["properties"])]
        assert mlipd.RemoteCalculator(server.address).get_property("properties", atoms) == served[0]
    misses = [abs(each["volume"] - atoms.info["V"]) for each, atoms in zip(served, frames, strict=True)]
    assert np.mean(misses) == pytest.approx(found["volume_mae"], rel=1e-3)
    command = ["eval", test, f"--model={output}", "--outputs=properties"]
    assert json.loads(succeed(*command, "--json").stdout.splitlines()[0])["properties"] == pytest.approx(served[0])
    succeed(*command, f"--output={tmp_path}/out.xyz")
    assert ase.io.read(tmp_path / "out.xyz", 0).info["mlipd_property_share"] == pytest.approx(served[0]["share"])

    again = tmp_path / "again.mlipd"
    train(again, data, f"--model={output}", "properties.share=", "epochs=0")
    assert errors(again, test, "--property=share")["share_mae"] == found["share_mae"]
    assert not any("crowding" in name for name in load_file(again))
    assert 'no property "crowding"' in refused("test", f"--model={again}", f"--data={test}", "--property=crowding")


@pytest.mark.parametrize(
    ("source", "head"),
    [("mace/l2.model", ""), ("mace/three-layers.model", ""), ("mace/heads.model", "r2scan"), ("7net-0", "")]
    + [(f"mace/formats/{name}", "") for name in ["2024-lammps.pt", "cueq-reduced.model"]],
)
def test_an_export_is_the_same_model(source, head, tmp_path):
    """`make test-heavy` gives such files to mace-torch and sevenn."""
    output, exported, head = tmp_path / "tuned.mlipd", tmp_path / "exported", [f"--head={head}"] * bool(head)
    like = [] if source == "7net-0" else [f"--like={(source := FIXTURES / source)}"]
    train(output, FRAMES, f"--model={source}", *head, "epochs=2", "references.shift=true", "--energy-unit=eV")
    succeed("export", output, f"--output={exported}", *like)
    ours, theirs, before = (errors(each, FRAMES, *head, "--energy-unit=eV") for each in [output, exported, source])
    assert theirs == pytest.approx(ours, rel=1e-6, abs=1e-4) and ours["forces_rmse"] < before["forces_rmse"]
    other = FIXTURES / "mace/wide.model"
    assert "which is not the one given" in refused("export", output, f"--output={exported}", f"--like={other}")
