"""Simulations go on, unchanged, while the replicas that serve them come and go."""

import contextlib
import re
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from replicas import NameServer, Replica, accepts, free_port, paced
from running import MLIPD, until
from samples import assert_same, rattled, water

import mlipd

# A slow machine may take long enough over a restart for the client to mention it.
pytestmark = pytest.mark.filterwarnings("ignore:waiting up to")

RUNS = 16


def dynamics(address, seed, go_on, frames):
    """Appends the state after each step to `frames`, for as long as `go_on()`."""
    atoms = rattled(bulk("Si", cubic=True) * (2, 2, 1), seed=seed)
    atoms.calc = mlipd.RemoteCalculator(address, patience=60)
    integrator = VelocityVerlet(atoms, 0.5 * units.fs)
    while go_on():
        integrator.step()
        frames.append(np.append([atoms.positions, atoms.get_momenta()], atoms.get_potential_energy()).tobytes())
    return frames


def undisturbed(address, seed, steps):
    frames = []
    return dynamics(address, seed, lambda: len(frames) < steps, frames)


@contextlib.contextmanager
def envoy(replicas, folder):
    """The address of an Envoy with the configuration that we ship, moved to loopback."""
    text, port = (Path(__file__).parents[1] / "deploy/envoy.yaml").read_text(), free_port()
    [listener] = re.findall(r"address: 0\.0\.0\.0, port_value: \d+", text)
    [(endpoint, name)] = re.findall(r"( *- endpoint:\n.*\n.*(address: [\w.-]+, port_value: \d+).*\n)", text)
    places = ["address: {}, port_value: {}".format(*replica.address.split(":")) for replica in replicas]
    text = text.replace(listener, f"address: 127.0.0.1, port_value: {port}")
    text = text.replace(endpoint, "".join(endpoint.replace(name, place) for place in places))
    assert set(re.findall(r"socket_address: \{address: ([^,]+)", text)) == {"127.0.0.1"}
    (folder / "envoy.yaml").write_text(text)
    options = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
    with subprocess.Popen([MLIPD.with_name("envoy"), "-c", folder / "envoy.yaml", *options]) as process:
        try:
            until(lambda: process.poll() is not None or accepts(f"127.0.0.1:{port}"))
            assert process.poll() is None
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


@contextlib.contextmanager
def listed(replicas, _):
    yield ",".join(replica.address for replica in replicas)


@pytest.mark.parametrize("balancer", [envoy, listed])
def test_trajectories_are_the_same_through_restarts(balancer, tmp_path):
    trajectories, finish = [[] for _ in range(RUNS)], threading.Event()

    def all_go_on(replicas):
        """Waits until each run has made more steps, and each of the replicas has served more of them."""
        steps, served = [len(frames) for frames in trajectories], [replica.answered() for replica in replicas]

        def progress():
            for run in filter(lambda run: run.done(), runs):
                run.result()
            stepped = all(len(frames) >= before + 3 for frames, before in zip(trajectories, steps, strict=True))
            return stepped and all(each.answered() >= old + RUNS for each, old in zip(replicas, served, strict=True))

        until(progress)

    with Replica() as first, Replica() as second, balancer([first, second], tmp_path) as address:
        with ThreadPoolExecutor(RUNS) as pool:
            runs = [
                pool.submit(dynamics, address, seed, lambda: not finish.is_set(), frames)
                for seed, frames in enumerate(trajectories)
            ]
            try:
                all_go_on([first, second])
                for how, status in [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)]:
                    for replica, other in [(first, second), (second, first)]:
                        assert replica.stop(how) == status
                        all_go_on([other])
                        replica.start()
                        all_go_on([first, second])
            finally:
                finish.set()
        assert len({run.result()[0] for run in runs}) == RUNS
    with Replica() as calm:
        for seed, frames in enumerate(trajectories):
            assert len(set(frames)) == len(frames)
            assert frames == undisturbed(calm.address, seed, len(frames)), f"run {seed}"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("balancer", [envoy, listed])
def test_a_stream_moves_on_when_its_replica_stops(balancer, how, tmp_path):
    tokens, token = paced(tmp_path, 300)
    structures = [rattled(water(), seed=seed) for seed in range(300)]
    with (
        Replica(tokens, token=token) as first,
        Replica(tokens, token=token) as second,
        balancer([first, second], tmp_path) as address,
        ThreadPoolExecutor(1) as pool,
    ):
        call = pool.submit(mlipd.Client(address, token=token, patience=60).evaluate, structures)
        until(lambda: call.done() or max(first.answered(), second.answered()) >= 110)
        busy, idle = sorted([first, second], key=Replica.answered, reverse=True)
        busy.stop(how)
        results = call.result()
        assert idle.answered() < len(structures)
    with Replica() as calm:
        for found, expected in zip(results, mlipd.Client(calm.address).evaluate(structures), strict=True):
            assert_same(found, expected)


def pair():
    """Two replicas on one port, as those of one name are."""
    port = free_port()
    return port, f"127.0.0.1:{port}", f"127.0.0.2:{port}"


def test_two_servers_behind_one_name_and_one_is_killed_halfway():
    port, here, there = pair()
    with Replica(address=here) as first, Replica(address=there) as second, NameServer("127.0.0.1", "127.0.0.2") as dns:
        frames = []

        def go_on():
            if len(frames) == 500:
                assert min(first.answered(), second.answered()) > 100
                first.stop()
            return len(frames) < 1000

        dynamics(dns.address(port), 0, go_on, frames)
        assert second.answered() > 600
        assert frames == undisturbed(second.address, 0, 1000)
    assert dns.kinds_asked <= {dns.A, dns.AAAA}


def test_a_replica_that_the_name_gains_later_gets_work():
    port, here, there = pair()
    with Replica("--max-connection-age=1", address=here), NameServer("127.0.0.1") as dns:
        client = mlipd.Client(dns.address(port))
        client.evaluate([water()])
        with Replica(address=there) as added:
            dns.hosts = "127.0.0.1", "127.0.0.2"
            # Less than the 30 s for which gRPC would by itself not look again.
            until(lambda: client.evaluate([water()]) and added.answered(), seconds=25)


def test_a_run_follows_a_name_that_had_no_address_for_a_while():
    port, here, there = pair()
    with NameServer("127.0.0.1") as dns, ThreadPoolExecutor(1) as pool:
        client = mlipd.Client(dns.address(port), patience=60)
        with Replica(address=here):
            [before] = client.evaluate([water()])
            dns.hosts, asked = (), dns.questions
        call = pool.submit(client.evaluate, [water()])
        until(lambda: dns.questions > asked + 2)
        with Replica(address=there):
            dns.hosts = ("127.0.0.2",)
            assert_same(before, *call.result())
