"""Starting and stopping."""

import json
import os
import signal
import subprocess

import ase.io
import grpc
import pytest
from known_models import FIXTURES, TINY
from replicas import Replica, accepts, free_port, paced
from running import MLIPD, until
from samples import rattled, water
from service import WATER, Service, bearer, failure


def test_while_it_loads_it_is_alive_and_says_why_it_does_not_serve(tmp_path):
    os.mkfifo(model := tmp_path / "slow.model")
    with Service(model=model, listen=f"127.0.0.1:{free_port()}", wait=False) as service:
        until(lambda: accepts(service.address))
        stub = service.stub()
        assert (stub.health(), stub.health("liveness")) == ("NOT_SERVING", "SERVING")
        assert failure(stub.evaluate, WATER) == ("UNAVAILABLE", "the server is still loading its models")
        model.write_bytes(TINY.read_bytes())
        service.announced("listening on ")
        assert stub.health() == "SERVING"


def test_it_can_be_stopped_while_it_loads(tmp_path):
    os.mkfifo(model := tmp_path / "slow.model")
    with Service(model=model, listen=f"127.0.0.1:{free_port()}", wait=False) as service:
        until(lambda: accepts(service.address))
        service.process.terminate()
        assert service.process.wait(60) == 0


def test_during_the_delay_it_serves_with_readiness_off():
    with Service("--shutdown-delay=600") as service:
        service.process.terminate()
        until(lambda: service.stub().health() == "NOT_SERVING")
        assert (service.stub().health("liveness"), service.metric("ready")) == ("SERVING", 0)
        assert service.stub().evaluate(WATER).forces
        service.process.send_signal(signal.SIGINT)
        assert service.process.wait(60) == 0


def test_it_answers_what_it_has_taken_and_waits_for_no_idle_client(tmp_path):
    option, token = paced(tmp_path, 1)
    with Service(option, "--shutdown-grace=600") as service:
        stub, idle, headers = service.stub(), service.stub(), bearer(token)
        assert idle.health() == "SERVING"
        (send, responses), call = stub.open(metadata=headers), stub.evaluate.future(WATER, metadata=headers)
        send(WATER, 7)
        until(lambda: service.metric("held_bytes", headers) > 2048)
        service.process.terminate()
        assert call.result().forces
        assert next(responses).response.forces == call.result().forces
        with pytest.raises(grpc.RpcError, match="the server is stopping"):
            next(responses)
        assert service.process.wait(60) == 0


@pytest.mark.parametrize(("then", "status"), [(TINY, 0), (FIXTURES / "mace/one-layer.model", 1)])
def test_the_command_line_rides_out_a_restart_but_keeps_to_its_model(tmp_path, then, status):
    ase.io.write(frames := tmp_path / "frames.xyz", [rattled(water(), seed=seed) for seed in range(200)])
    option, token = paced(tmp_path, 30)
    with Replica(option, token=token) as first:
        command = [MLIPD, "eval", frames, "--json", f"--server={first.address}"]
        client = subprocess.Popen(command, stdout=subprocess.PIPE, env={**os.environ, "MLIPD_TOKEN": token})
        until(lambda: first.answered() > 15)
    with Replica(address=first.address, model=then), client:
        numbers = [json.loads(line)["frame"] for line in client.stdout]
        assert client.wait(60) == status
    assert numbers == list(range(len(numbers)))
    assert (len(numbers) == 200) == (status == 0)
