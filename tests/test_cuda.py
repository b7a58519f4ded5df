"""CUDA without a GPU: real NVRTC and ptxas, and a stand-in for the driver. `-s` prints the registers."""

import ctypes.util
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import grpc
import pytest
from ase.build import bulk
from grpc_health.v1 import health_pb2, health_pb2_grpc
from known_models import FIXTURES, edited
from running import logged, run
from samples import water

import mlipd

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CUDA is for Linux")
without_driver = pytest.mark.skipif(bool(ctypes.util.find_library("cuda")), reason="this machine has NVIDIA's driver")

PTXAS = Path(sysconfig.get_path("purelib")) / "nvidia/cu13/bin/ptxas"
MPA = FIXTURES / "mace/mpa-0-shape.model"
WIDE = FIXTURES / "mace/wide.model"
SMALL = FIXTURES / "mace/one-layer.model"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("architecture", ["80", "90"])
@pytest.mark.parametrize("source", ["7net-0", MPA], ids=["7net-0", "mpa-0-shape"])
def test_every_kernel_compiles_and_float32_spills_nothing(tmp_path, source, architecture, dtype):
    result = run("doctor", "--model", source, "--dtype", dtype, "--ptx", architecture, tmp_path / "new")
    assert result.returncode == 0, result.stderr
    worst = {}
    for path in sorted(tmp_path.glob("new/*.ptx")):
        assert not re.search(r"\b(atom|red)\.", path.read_text()), "an atomic"
        command = [PTXAS, "--verbose", f"--gpu-name=sm_{architecture}", path, "--output-file", path.with_suffix(".o")]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        found = [int(re.search(rf"(\d+) {what}", report)[1]) for what in ["registers", "bytes spill", "bytes stack"]]
        worst[path.stem[4:]] = list(map(max, found, worst.get(path.stem[4:], found)))
    print(f"\nregisters, spills and stack on sm_{architecture}: {worst}")
    assert {"convolution_forward", "convolution_backward", "forces"} <= worst.keys()
    assert ("polynomial_backward" in worst) == (source == MPA)
    assert dtype == "float64" or all(spills == stack == 0 for _, spills, stack in worst.values())


@without_driver
def test_no_driver_is_a_plain_message():
    result = run("serve", "--device=cuda")
    assert result.returncode == 1
    assert re.fullmatch(r"error: cannot use device cuda:0: there is no NVIDIA driver.*\n", result.stderr)


@without_driver
def test_auto_says_why_and_never_takes_software(tmp_path):
    with logged(tmp_path / "log", "--model", SMALL, MLIPD_DEVICE=""):
        log = (tmp_path / "log").read_text()
    assert re.search("device auto takes (the CPU|wgpu). CUDA: there is no NVIDIA driver", log)
    assert "llvmpipe" not in log


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    """The variables under which the stand-in is loaded."""
    folder = tmp_path_factory.mktemp("driver")
    subprocess.run(["cc", "-shared", "-fPIC", FIXTURES / "driver.c", "-o", folder / "libcuda.so"], check=True)
    return {"LD_LIBRARY_PATH": folder}


@pytest.mark.parametrize(
    ("device", "variables", "message"),
    [
        ("cuda", {"DRIVER_GPUS": 0}, "sees no GPU"),
        ("cuda:2", {"DRIVER_GPUS": 2}, "the last device of that kind is cuda:1"),
        ("cuda", {"DRIVER_VERSION": 12040}, "NVRTC 13.0 is newer than the driver, which runs CUDA 12.4"),
        ("cuda", {"DRIVER_MAJOR": 7}, "NVRTC 13.0 does not compile for sm_70"),
        pytest.param("cuda", {"CUDA_PATH": "/nowhere"}, 'CUDA_PATH is "/nowhere"', marks=without_driver),
    ],
)
def test_what_is_missing_is_named(driver, device, variables, message):
    result = run("serve", "--device", device, **driver, **variables)
    assert result.returncode == 1
    assert message in result.stderr
    assert "panicked" not in result.stderr


@pytest.mark.parametrize("option", ["--dtype=float32", "--dtype=float64", "--tf32"])
def test_wrong_results_are_refused_and_tf32_is_only_on_request(driver, option):
    result = run("serve", "--listen=127.0.0.1:0", "--model", WIDE, "--device=cuda", option, **driver)
    assert result.returncode == 1
    assert "on device cuda:0: it disagrees with the CPU" in result.stderr
    assert 0 < result.stderr.count("driver: a launch") <= 100
    assert ("a module with TF32" in result.stderr) == (option == "--tf32")
    # A launch that lacked memory would count as the loss of the device. The first one copies the table into place.
    _, before, during = result.stderr.split("driver: a launch", 2)
    assert "an allocation" in before
    assert "an allocation" not in during


def test_auto_takes_cuda_and_leaves_it_when_it_disagrees(driver, tmp_path):
    with logged(tmp_path / "log", "--model", SMALL, "--device=auto", **driver) as address:
        assert mlipd.Client(address).evaluate([water()])[0].forces.any()
    assert re.search("auto takes CUDA.*disagrees with the CPU.*The CPU takes it", (tmp_path / "log").read_text(), re.S)


@pytest.fixture
def model(tmp_path):
    """With an embedding of zeros, the stand-in's results are the right ones."""
    return edited(tmp_path / "zero.model", "data/3", lambda weights: bytes(len(weights)))


def test_auto_does_not_serve_a_model_from_a_device_that_the_next_has_lost(driver, model):
    options = ["--listen=127.0.0.1:0", "--device=auto", f"--model=first={model}", f"--model=second={model}"]
    result = run("serve", *options, **driver, DRIVER_READS=1)
    assert result.returncode == 1
    assert re.search('"first" on cuda:0: batches.*error: cannot run model "second"', result.stderr, re.S)


def test_the_driver_runs_out_of_memory_and_then_fails(driver, model, tmp_path):
    fault, statuses = tmp_path / "fault", health_pb2.HealthCheckResponse
    variables = {**driver, "DRIVER_LARGEST": 5_000_000, "DRIVER_FAULT": fault}
    with logged(tmp_path / "log", "--model", model, "--device=cuda", **variables) as address:
        client, channel = mlipd.Client(address, patience=0), grpc.insecure_channel(address)
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest(), timeout=60)
        results = client.evaluate([water(), bulk("Si") * 16, water()], return_exceptions=True)
        assert [type(result) for result in results] == [mlipd.Prediction, mlipd.LimitError, mlipd.Prediction]
        assert next(watch).status == statuses.SERVING
        fault.touch()
        for _ in range(3):
            with pytest.raises(mlipd.UnavailableError, match="has failed"):
                client.evaluate([water()])
        assert next(watch).status == statuses.NOT_SERVING
        channel.close()
