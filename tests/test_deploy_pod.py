"""The real server, with the arguments, the files and the probes that the chart renders."""

import json
import re
import shutil
import socket
from pathlib import Path

import pytest
from chart import ANONYMOUS, CHART, EVERYTHING, render
from known_models import TINY
from pod import TOKEN, Pod
from running import needs, run, until
from samples import water

import mlipd

pytestmark = needs("helm")

PROBES = ["startup", "readiness", "liveness"]
TINY_VALUES = {**ANONYMOUS, "models": EVERYTHING["models"], "modelVolume": EVERYTHING["modelVolume"]}


def test_the_default_pod_serves_the_model_of_its_image(tmp_path):
    water().write(tmp_path / "water.xyz")
    expected = json.loads(run("eval", tmp_path / "water.xyz", "--model=7net-0", "--json").stdout)["energy"]
    cache = Path(re.search(r"kept in (.*);", run("models").stdout)[1])
    pod = Pod(tmp_path, ANONYMOUS, in_image=[cache / "7net-0"])
    (variable,) = pod.container["env"]
    assert variable == {"name": "MLIPD_CACHE", "value": "/cache"}
    assert (pod.volume("cache") / "7net-0").is_file()
    with pod.running(), mlipd.Client(pod.address()) as client:
        assert all(map(pod.passes, PROBES))
        assert client.evaluate([water()])[0].energy == expected


def test_with_tokens_and_mutual_tls_the_probes_pass_and_strangers_do_not(tmp_path):
    with Pod(tmp_path, EVERYTHING).running() as pod:
        assert all(map(pod.passes, PROBES))
        address = f"tls://{pod.address('Headless')}"
        with mlipd.Client(address, **pod.credentials()) as client:
            assert client.evaluate([water()])[0].forces.any()
        with pytest.raises(mlipd.AuthenticationError):
            mlipd.Client(address, **{**pod.credentials(), "token": TOKEN[::-1]}).evaluate([water()])
        with pytest.raises(mlipd.Error):
            mlipd.Client(address, token=TOKEN, ca=pod.credentials()["ca"], patience=0).evaluate([water()])


def test_the_server_takes_every_setting_that_the_schema_does(tmp_path):
    settings = {
        "dtype": "float64",
        "threads": 1,
        "instruction_set": "plain",
        "max_atoms": 3,
        "max_edges": 40_000_000,
        "gpu_memory": "6GB",
        "tf32": True,
        "batch_time": 20,
        "batch_wait": 0.5,
        "memory": "1.5GiB",
        "queue_memory": "256 MiB",
        "max_message": "8MB",
        "max_calls": 100,
        "max_connections": 100,
        "max_connection_age": 0,
        "log_format": "text",
    }
    schema = json.loads((CHART / "values.schema.json").read_text())
    with socket.create_server(("127.0.0.1", 0)) as collector:
        settings["otlp_endpoint"] = f"http://127.0.0.1:{collector.getsockname()[1]}"
        assert settings.keys() == schema["properties"]["settings"]["properties"].keys()
        with (
            Pod(tmp_path, {**TINY_VALUES, "settings": settings}).running() as pod,
            mlipd.Client(pod.address()) as client,
        ):
            assert [card.precision for card in client.models()] == ["float64"]
            with pytest.raises(mlipd.Error, match="4 atoms"):
                client.evaluate([water() + water()[0]])


def test_a_new_config_map_changes_the_models_of_a_running_pod(tmp_path):
    with Pod(tmp_path, TINY_VALUES).running() as pod, mlipd.Client(pod.address()) as client:
        shutil.copy(TINY, pod.volume("models") / 'a "b".model')
        models = {"v1.2": {"source": '/models/a "b".model', "dtype": "float64"}}
        pod.update(render({**TINY_VALUES, "models": models})["ConfigMap"])
        until(lambda: [(card.name, card.precision) for card in client.models()] == [("v1.2", "float64")])


def test_a_stopping_pod_is_not_ready_but_alive_and_serving(tmp_path):
    with Pod(tmp_path, {**TINY_VALUES, "shutdown": {"delay": 600}}).running() as pod:
        pod.process.terminate()
        until(lambda: not pod.passes("readiness"))
        assert pod.passes("liveness")
        with mlipd.Client(pod.address(), patience=0) as client:
            assert client.evaluate([water()])[0].forces.any()


def test_a_pod_that_finds_no_gpu_fails(tmp_path):
    pod = Pod(tmp_path, {**TINY_VALUES, "gpu": {"count": 2}})
    with pod.start() as process:
        try:
            assert process.wait(60) == 1
        finally:
            process.kill()
    assert "cuda:0" in pod.log.read_text()
