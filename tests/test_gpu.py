"""Choosing devices, their memory, and what can be counted on the software Vulkan device. `-s` prints the counts."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from known_models import FIXTURES, TINY
from model_files import convert, edited
from running import GPU, logged, needs_gpu, run, serve
from samples import assert_same, rattled, silicon, water

import mlipd

MPA = FIXTURES / "mace/mpa-0-shape.model"
SMALL = FIXTURES / "mace/one-layer.model"


def batches(text):
    """The fields of each line that the executor has logged for a batch."""
    lines = re.findall("ran a batch (.*)", text)
    return [{name: float(value) for name, value in re.findall(r"(\w+)=([\d.e-]+)", line)} for line in lines]


def dense(*repeats):
    """With the lattice of copper, and so its 78 edges an atom."""
    return rattled(bulk("Si", "fcc", 3.61, cubic=True) * repeats)


@pytest.mark.parametrize(
    ("devices", "status", "message"),
    [
        (["gpu"], 2, "use auto, cpu, cuda"),
        (["cuda:"], 2, "use auto, cpu, cuda"),
        (["cpu:0"], 2, "use auto, cpu, cuda"),
        (["cpu", "cpu"], 1, "cpu is named twice"),
        (["auto", "cpu"], 1, "auto cannot be combined"),
        pytest.param(["wgpu:99"], 1, "wgpu:99: the last device of that kind is wgpu:", marks=needs_gpu),
    ],
)
def test_a_wrong_device_is_refused(devices, status, message):
    result = run("serve", "--listen=127.0.0.1:0", f"--model={SMALL}", *(f"--device={each}" for each in devices))
    assert result.returncode == status
    assert message in result.stderr


def test_the_variable_is_the_default_and_the_flag_wins(tmp_path):
    assert "cpu is named twice" in run("serve", MLIPD_DEVICE="cpu,cpu").stderr
    with logged(tmp_path / "log", "--model", SMALL, "--device=cpu", MLIPD_DEVICE="wgpu:99") as address:
        assert mlipd.Client(address).models()


@pytest.mark.parametrize("size", ["6", "much", "-1GB", ""])
def test_memory_needs_a_number_and_a_unit(size):
    result = run("serve", f"--gpu-memory={size}")
    assert result.returncode == 2
    assert "such as 6GB" in result.stderr


def test_wgpu_without_a_driver(tmp_path):
    result = run("serve", "--device=wgpu", VK_ICD_FILENAMES=tmp_path / "none.json")
    assert result.returncode == 1
    assert "install the GPU's Vulkan driver" in result.stderr


@needs_gpu
def test_what_a_device_cannot_do_is_refused():
    for option, message in [("--tf32", "it has no TF32"), ("--gpu-memory=1kB", "it is out of memory.*--gpu-memory")]:
        with pytest.raises(mlipd.ServerError, match=f"{GPU}: {message}"):
            serve("--model", SMALL, "--device", GPU, option)


@needs_gpu
def test_a_device_without_float64_says_so(tmp_path):
    library, manifest = tmp_path / "single.so", tmp_path / "single.json"
    subprocess.run(["cc", "-shared", "-fPIC", FIXTURES / "single.c", "-o", library, "-ldl"], check=True)
    driver = {"library_path": str(library), "api_version": "1.1.0"}
    manifest.write_text(json.dumps({"file_format_version": "1.0.0", "ICD": driver}))
    options = ["--model", SMALL, "--device=wgpu"]
    refused = run("serve", "--listen=127.0.0.1:0", *options, "--dtype=float64", VK_ICD_FILENAMES=manifest)
    assert refused.returncode == 1
    assert "wgpu:0: it has no float64; use float32" in refused.stderr
    assert re.search("it has no float64.*agrees", run("doctor", *options, VK_ICD_FILENAMES=manifest).stdout, re.S)


@needs_gpu
def test_doctor():
    result = run("doctor", "--model", SMALL, "--device=auto")
    assert result.returncode == 0, result.stdout
    for line in [r"cpu +[\d.]+ µs an atom", f"{GPU} +agrees with the CPU", rf"{GPU} +[\d.]+ µs an atom", "NVRTC"]:
        assert re.search(f"^{line}", result.stdout, re.MULTILINE), result.stdout


@needs_gpu
def test_models_share_a_device():
    names = ["one-layer", "chebyshev"]
    options = [f"--model={name}={FIXTURES}/mace/{name}.model" for name in names]

    def evaluate(server, seed):
        atoms = rattled(silicon() * (1 + seed % 3), seed=seed)
        return mlipd.Client(server.address).evaluate([atoms], names[seed % 2])[0]

    with serve(*options, "--device", GPU) as both, ThreadPoolExecutor(8) as pool:
        found = list(pool.map(evaluate, [both] * 60, range(60)))
    for first, option in enumerate(options):
        with serve(option, "--device", GPU) as alone:
            for seed in range(first, 60, 2):
                assert_same(found[seed], evaluate(alone, seed))


@needs_gpu
def test_a_gpu_and_the_cpu_drain_one_queue(tmp_path):
    log, structures = tmp_path / "log", [rattled(silicon() * 2, seed=seed) for seed in range(2000)]
    with logged(log, "--model", SMALL, "--device=cpu", "--device", GPU, log="mlipd_engine::gpu=debug") as address:
        results = mlipd.Client(address).evaluate(structures)
    assert 0 < sum(batch["atoms"] for batch in batches(log.read_text())[1:]) < 16 * len(structures)
    with serve("--model", SMALL, "--device=cpu") as server:
        for found, expected in zip(results, mlipd.Client(server.address).evaluate(structures), strict=True):
            assert_same(found, expected, 1e-5)


@needs_gpu
def test_a_small_memory_splits_batches_and_refuses_only_what_is_too_large_alone(tmp_path):
    # These are so dense that a batch within the budget of atoms and edges is short of memory for its radial tables.
    squeezed = [rattled(Atoms("H8", np.indices((2, 2, 2)).reshape(3, 8).T * 0.2), 0.01, seed) for seed in range(40)]
    structures = [*squeezed[:20], dense(7, 7, 7), *squeezed[20:], water(), dense(2, 2, 2)]
    log, options = tmp_path / "log", ["--model", SMALL, "--device", GPU]
    with logged(log, *options, "--gpu-memory=2MB", "--batch-wait=1000", log="mlipd=debug") as address:
        results = mlipd.Client(address).evaluate(structures, return_exceptions=True)
    with pytest.raises(mlipd.LimitError, match=f"1372 atoms, does not fit.*{GPU}"):
        raise results.pop(20)
    del structures[20]
    assert max(int(count) for count in re.findall(r"out of memory.*structures=(\d+)", log.read_text())) > 1
    assert max(batch["bytes"] for batch in batches(log.read_text())) <= 2e6
    with serve(*options) as server:
        for found, expected in zip(results, mlipd.Client(server.address).evaluate(structures), strict=True):
            assert_same(found, expected)


@needs_gpu
def test_what_is_too_large_for_one_device_goes_to_another(tmp_path):
    log, options = tmp_path / "log", ["--model", SMALL, "--device", GPU, "--device=cpu", "--gpu-memory=2MB"]
    with logged(log, *options, log="mlipd=debug") as address:
        first, *others = mlipd.Client(address).evaluate([dense(7, 7, 7)] * 12)
    assert f'out of memory device="{GPU}"' in log.read_text()
    for other in others:
        assert_same(first, other)


@needs_gpu
def test_the_software_device_refuses_what_would_cut_its_loops_short():
    def crowded(side):
        return Atoms("H", cell=[side, side * 1.01, side * 0.99], pbc=True)

    with serve("--model", MPA, "--device", GPU) as gpu, serve("--model", MPA, "--device=cpu") as cpu:
        within, beyond = mlipd.Client(gpu.address).evaluate([crowded(0.632), crowded(0.6)], return_exceptions=True)
        [expected] = mlipd.Client(cpu.address).evaluate([crowded(0.632)])
    np.testing.assert_allclose(within.stress[:3], expected.stress[:3], rtol=1e-3)
    with pytest.raises(mlipd.LimitError, match=rf"{GPU}: an atom has 4\d+ neighbours, more than its limit of 3\d+"):
        raise beyond


@needs_gpu
def test_launches_waits_compilations_and_memory(tmp_path):
    # wgpu itself logs every dispatch, every read and every pipeline, which makes the counts independent of ours.
    log, counts = tmp_path / "log", []
    with logged(log, "--model", MPA, "--device", GPU, log="wgpu_core=trace,mlipd_engine::gpu=debug") as address:
        client, file = mlipd.Client(address), log.open()
        assert "create_compute_pipeline" in file.read()
        for atoms in [Atoms("H"), molecule("CH3CH2OH"), dense(1, 1, 1), dense(3, 3, 3), dense(5, 5, 5)]:
            # The first call also copies new pieces of the radial tables into place.
            for _ in range(2):
                client.evaluate([atoms])
                text = file.read()
                counts.append([text.count(call) for call in ["::dispatch ", "::map_async", "create_compute_pipeline"]])
        file.close()
    launches, waits, compilations = np.transpose(counts)
    [batch] = batches(text)
    print(f"launches {launches}, waits {waits}; {batch['bytes'] / batch['atoms'] / 1e3:.1f} kB an atom in all")
    print(f"{np.diff([each['bytes'] for each in batches(log.read_text())[-3::2]])[0] / 392e3:.1f} kB for each more")
    assert len(set(launches[1::2])) == 1
    assert 0 < launches.min() <= launches.max() <= 100
    assert (waits == 1).all()
    assert not compilations.any()
    assert batch["bytes"] / batch["atoms"] <= 100e3


@needs_gpu
def test_few_edges_are_padding(tmp_path):
    kinds = [molecule("CH3CH2OH"), water(), Atoms("H"), silicon(), silicon() * 2, dense(2, 2, 1), molecule("C6H6")]
    structures = [kinds[index] for index in np.random.default_rng(0).integers(len(kinds), size=500)]
    # Padding follows from the cutoff and the size of a batch, so a model that is quick to run will do.
    model = convert(SMALL, tmp_path / "model")
    model.write_bytes(edited(model, lambda file: file["definition"]["program"].update(cutoff=6.0)))
    log, options = tmp_path / "log", ["--model", model, "--device", GPU, "--gpu-memory=3MB"]
    with logged(log, *options, log="mlipd=debug") as address:
        mlipd.Client(address).evaluate(structures)
    budget = int(re.search(r"batches of (\d+) atoms", log.read_text())[1])
    full = [batch for batch in batches(log.read_text()) if batch["atoms"] > budget - 16]
    share = 1 - sum(batch["edges"] for batch in full) / sum(batch["edge_slots"] for batch in full)
    print(f"{share:.1%} of the edges are padding, in {len(full)} batches of {budget} atoms")
    assert len(full) >= 5
    assert share <= 0.15


@needs_gpu
def test_the_python_server_takes_a_device():
    with mlipd.local_server(SMALL, device=GPU) as server:
        assert np.isfinite(mlipd.Client(server.address).evaluate([water()])[0].energy)
    with pytest.raises(mlipd.ServerError, match="wgpu:99"):
        mlipd.local_server(TINY, device="wgpu:99")
