"""Servers that are slow, frozen, loading, restarting or absent."""

import os
import signal
import socket
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from ase import Atoms
from known_models import FIXTURES, TINY
from replicas import Replica, free_port, paced
from running import until
from samples import assert_same, silicon, water

import mlipd


def line(count, spacing=1.5):
    return Atoms(np.ones(count, int), np.arange(count)[:, None] * [spacing, 0, 0])


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as pool:
        yield pool


@pytest.fixture
def loading(tmp_path):
    """A server that loads until its model is written to `loading.model`."""
    os.mkfifo(path := tmp_path / "slow.model")
    with Replica(model=path, wait=False) as server:
        server.model = path
        yield server


def test_a_call_of_a_minute_completes_and_one_to_a_frozen_server_fails(tmp_path, pool):
    tokens, token = paced(tmp_path, 1)
    with Replica(tokens) as healthy, Replica(tokens) as frozen:
        start = time.monotonic()
        # The first has no second try, so it is one call that lasts.
        long = pool.submit(mlipd.Client(healthy.address, token=token, patience=0).evaluate, [line(61)])
        lost = pool.submit(mlipd.Client(frozen.address, token=token, patience=1).evaluate, [line(61)])
        assert not wait([long, lost], timeout=30).done
        frozen.process.send_signal(signal.SIGSTOP)
        assert long.result(90)[0].forces.shape == (61, 3)
        assert time.monotonic() - start >= 60
        with pytest.raises(mlipd.UnavailableError, match=frozen.address):
            lost.result(60)


CALLS = {
    "one": lambda client: client.evaluate([water()]),
    "many": lambda client: client.evaluate([water(), water()]),
    "models": lambda client: client.models(),
}


def test_a_timeout_covers_connecting_and_says_what_was_wrong(loading):
    def fail(address, call):
        start = time.monotonic()
        with pytest.raises(mlipd.UnavailableError, match=f"{address}.*{reasons[address]}.*timeout of 2 s"):
            call(mlipd.Client(address, timeout=2))
        assert time.monotonic() - start > 1.9

    with socket.create_server(("127.0.0.1", 0)) as silent, ThreadPoolExecutor(9) as pool:
        reasons = {
            loading.address: "still loading",
            f"127.0.0.1:{free_port()}": "nothing is listening",
            f"127.0.0.1:{silent.getsockname()[1]}": "has not answered",
        }
        for attempt in [pool.submit(fail, address, call) for address in reasons for call in CALLS.values()]:
            attempt.result(30)


def test_with_no_timeout_an_address_that_never_answered_fails_soon(pool):
    address = f"127.0.0.1:{free_port()}"
    # The patience is for servers that have answered. It only keeps a failing test from taking ten minutes.
    for attempt in [pool.submit(call, mlipd.Client(address, patience=40)) for call in CALLS.values()]:
        with pytest.raises(mlipd.UnavailableError, match=f"{address}.*nothing is listening"):
            attempt.result(30)


def test_a_server_that_is_loading_is_waited_for(loading, pool, recwarn):
    call = pool.submit(mlipd.Client(loading.address, patience=60).evaluate, [water()])
    until(lambda: call.done() or recwarn.list)
    assert not call.done()
    assert "still loading" in str(recwarn.pop().message)
    loading.model.write_bytes(TINY.read_bytes())
    assert call.result()[0].forces.any()


def test_a_client_that_was_served_waits_through_a_restart_and_says_so_once(pool):
    with Replica() as server, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patient, hasty = mlipd.Client(server.address, patience=60), mlipd.Client(server.address, patience=0.5)
        [before], _ = patient.evaluate([water()]), hasty.models()
        server.stop()
        call = pool.submit(patient.evaluate, [water()])
        until(lambda: call.done() or caught)
        with pytest.raises(mlipd.UnavailableError, match="nothing is listening; gave up"):
            hasty.models()
        assert not wait([call], timeout=1).done
        server.start()
        assert_same(before, *call.result())
    [warning] = caught
    assert str(warning.message) == f"waiting up to 60 s for mlipd at '{server.address}': nothing is listening"


@pytest.mark.parametrize("structures", [1, 2])
def test_ctrl_c_interrupts_a_call_and_a_wait(loading, tmp_path, structures):
    script = """if True:
        import os, signal, sys, threading, ase, mlipd
        signal.signal(signal.SIGINT, signal.default_int_handler)
        structures = [ase.Atoms("H500", [(2 * x, 0, 0) for x in range(500)])] * int(sys.argv[2])
        for address in sys.argv[3:]:
            try:
                threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
                mlipd.Client(address, token=sys.argv[1]).evaluate(structures)
            except KeyboardInterrupt:
                print("interrupted")
    """
    tokens, token = paced(tmp_path, 1)
    with Replica(tokens) as slow:
        command = [sys.executable, "-c", script, token, str(structures), slow.address, loading.address]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.stdout.split() == ["interrupted"] * 2, result.stderr


def test_200_000_atoms_go_both_ways():
    with Replica(model=FIXTURES / "mace/one-layer.model") as server:
        client = mlipd.Client(server.address)
        _, large, _, small = client.evaluate([water(), line(200_000, 3), silicon(), line(11, 3)])
    assert large.energies.shape == (200_000,)
    assert small.forces[-1].any()
    np.testing.assert_allclose(large.forces[[0, -1]], small.forces[[0, -1]], rtol=1e-4)


@pytest.mark.parametrize("atoms", [10_000, 60_000])
def test_a_message_over_the_servers_limit_fails_alone(atoms):
    with Replica("--max-message=100kB") as server:
        results = mlipd.Client(server.address).evaluate([water(), line(atoms), water()], return_exceptions=True)
    assert [type(result) for result in results] == [mlipd.Prediction, mlipd.LimitError, mlipd.Prediction]


def test_a_unix_socket(tmp_path_factory):
    with Replica(address=f"unix:{tmp_path_factory.mktemp('s') / 'a %41?.sock'}") as server:
        client = mlipd.Client(server.address, patience=0)
        assert_same(*client.evaluate([water(), water()]))
        assert [card.name for card in client.models()] == ["l2"]
