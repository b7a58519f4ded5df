"""A server that belongs to a Python process."""

import os
import select
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from known_models import TINY
from running import run
from samples import water

import mlipd


@pytest.mark.filterwarnings("error:waiting up to")
def test_it_serves_until_the_block_ends():
    with mlipd.local_server(TINY, dtype="float64", threads=1) as server:
        client = mlipd.Client(server.address)
        assert [(card.name, card.precision) for card in client.models()] == [("l2", "float64")]
        assert client.evaluate([water()])[0].forces.shape == (3, 3)
    with pytest.raises(ProcessLookupError):
        os.kill(server.pid, 0)
    with pytest.raises(mlipd.UnavailableError, match="nothing is listening"):
        client.evaluate([water()])


def test_it_ignores_the_variables_of_a_shared_server(monkeypatch):
    names = "CONFIG MODEL LISTEN PROBE_LISTEN TOKENS TLS_CERT TLS_KEY TLS_CLIENT_CA LOG_FORMAT SHUTDOWN_DELAY"
    for name in [*names.split(), "SHUTDOWN_GRACE", "OTLP_ENDPOINT"]:
        monkeypatch.setenv(f"MLIPD_{name}", "not valid")
    monkeypatch.setenv("MLIPD_MAX_ATOMS", "2")
    with mlipd.local_server(TINY) as server, pytest.raises(mlipd.LimitError, match="limit of 2"):
        mlipd.Client(server.address).evaluate([water()])


def test_it_outlives_the_thread_that_started_it():
    with ThreadPoolExecutor(1) as pool:
        server = pool.submit(mlipd.local_server, TINY).result()
    with server:
        assert mlipd.Client(server.address).models()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"model": "-no such"}, "-no such.*no such file"), ({"dtype": "float16"}, "float16"), ({"threads": 0}, "threads")],
)
def test_a_failed_start_raises_the_servers_message(options, message):
    with pytest.raises(mlipd.ServerError, match=message):
        mlipd.local_server(**options)


def test_it_ends_with_a_killed_parent_that_has_forked():
    script = """if True:
        import os, sys, mlipd
        server = mlipd.local_server(sys.argv[1])
        if os.fork():
            print(server.pid, server.address, flush=True)
        sys.stdin.read()
    """
    with subprocess.Popen(
        [sys.executable, "-c", script, TINY], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as parent:
        _, address = parent.stdout.readline().decode().split()
        client = mlipd.Client(address, patience=0)
        assert client.models()
        parent.send_signal(signal.SIGKILL)
        with pytest.raises(mlipd.UnavailableError):
            for _ in range(300):
                client.models()
                select.select([], [], [], 0.1)


def test_forked_workers_can_use_it():
    script = """if True:
        import multiprocessing, sys, ase, mlipd
        def energy(_):
            return client.evaluate([ase.Atoms("H")])[0].energy
        with mlipd.local_server(sys.argv[1]) as server:
            client = mlipd.Client(server.address, timeout=20)
            before = energy(0)
            with multiprocessing.get_context("fork").Pool(2) as pool:
                assert pool.map_async(energy, range(4)).get(40) == [before] * 4
            assert energy(0) == before
    """
    result = run("-c", script, TINY, program=sys.executable)
    assert result.returncode == 0, result.stderr


def test_the_package_needs_no_torch():
    assert run("-c", "import sys, mlipd; sys.exit('torch' in sys.modules)", program=sys.executable).returncode == 0
