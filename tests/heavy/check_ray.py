"""Replicas on a Ray cluster of two nodes, and campaigns that lose one or their client. `make test-heavy` runs it."""

import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.db
import ase.io
import pytest
import thousand
from cluster import is_running, local_cluster, servers
from known_models import SHARED, TINY, needs_shared
from running import until
from samples import water
from service import bearer, get

import mlipd
from mlipd.ray import Replicas

MODEL = SHARED / "data/models/mace/tutorial2024_mace02_com1_swa.model"


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as cluster:
        yield cluster


def all_servers(cluster):
    return {pid: actor for node in cluster.list_all_nodes() for pid, actor in servers(node).items()}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """What one server makes of the campaign when nothing is killed."""
    output, start = tmp_path_factory.mktemp("undisturbed") / "out.extxyz", time.monotonic()
    with mlipd.local_server(MODEL) as server:
        assert thousand.run(mlipd.Client(server.address), output) == mlipd.CampaignSummary(thousand.COUNT, 0, 0, 0)
    print(f"one server, undisturbed: {time.monotonic() - start:.0f} s")
    return {atoms.info["label"]: atoms.get_potential_energy() for atoms in ase.io.iread(output)}


def assert_each_once(rows, undisturbed):
    """Each row has a structure's keys and its energy."""
    assert sorted(keys["mlipd_index"] for keys, _ in rows) == list(range(thousand.COUNT))
    assert {(keys["mlipd_stage"], keys["mlipd_step"]) for keys, _ in rows} == {(1, thousand.STEPS)}
    assert {keys["label"]: energy for keys, energy in rows} == undisturbed


@needs_shared
def test_a_campaign_outlives_a_replica(cluster, undisturbed, tmp_path):
    killed, start = [], time.monotonic()

    def addresses():
        return {*replicas.address.split(",")}

    def interfere(summary):
        if killed and summary.finished >= 600:
            # The campaign may be over sooner than an actor starts.
            until(lambda: addresses() != before)
        if not killed and summary.finished >= 200:
            assert all(atoms_served(address, replicas.token) for address in before)
            server, actor = all_servers(cluster).popitem()
            # Without its actor the server would stop in good order, and hand back checkpoints.
            os.kill(server, signal.SIGKILL)
            os.kill(actor, signal.SIGKILL)
            killed.append(server)

    with Replicas(MODEL, 2) as replicas:
        assert [len(servers(node)) for node in cluster.list_all_nodes()] == [1, 1]
        before = addresses()
        thousand.run(replicas.client, tmp_path / "out.extxyz", interfere)
        [replacement] = addresses() - before
        served = atoms_served(replacement, replicas.token)
    print(f"a replica killed: {time.monotonic() - start:.0f} s, and its replacement evaluated {served:.0f} atoms")
    assert served > 0
    results = ase.io.iread(tmp_path / "out.extxyz")
    assert_each_once([(atoms.info, atoms.get_potential_energy()) for atoms in results], undisturbed)


def atoms_served(address, token):
    _, text = get(f"http://{address}/metrics", bearer(token))
    return sum(float(line.split()[-1]) for line in text.splitlines() if line.startswith("mlipd_atoms_total"))


@needs_shared
def test_a_campaign_outlives_its_client_and_the_servers_do_not(cluster, undisturbed, tmp_path):
    command, start = [sys.executable, thousand.__file__, cluster.address, MODEL, tmp_path / "out.db"], time.monotonic()
    for count in [250, 600]:
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
            assert any(line.strip().isdigit() and count <= int(line) < thousand.COUNT for line in client.stdout)
            theirs = all_servers(cluster)
            client.kill()
        assert len(theirs) == 2
        until(lambda: not any(map(is_running, theirs)))  # noqa: B023
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"the client killed twice: {time.monotonic() - start:.0f} s")
    rows = ase.db.connect(tmp_path / "out.db").select()
    assert_each_once([(row.key_value_pairs, row.energy) for row in rows], undisturbed)


@pytest.mark.filterwarnings("ignore:waiting up to")
def test_a_sole_replica_is_replaced_whenever_it_or_its_actor_dies(cluster, monkeypatch):
    monkeypatch.chdir(TINY.parent)
    with Replicas(TINY.name) as replicas:
        [first] = replicas.client.evaluate([water()])
        for victim in ["server", "actor", "server"]:
            [(server, actor)] = all_servers(cluster).items()
            os.kill(server if victim == "server" else actor, signal.SIGKILL)
            until(lambda: not is_running(server))  # noqa: B023
            assert replicas.client.evaluate([water()])[0].energy == first.energy
        assert pickle.loads(pickle.dumps(replicas.client)).evaluate([water()])[0].energy == first.energy
        with pytest.raises(mlipd.AuthenticationError):
            mlipd.Client(replicas.address).models()
        [server] = all_servers(cluster)
        assert b"\0--threads=1\0--device=cpu\0" in Path(f"/proc/{server}/cmdline").read_bytes()
    assert not is_running(server)
    with pytest.raises(mlipd.UnavailableError, match="have been stopped"):
        replicas.client.models()


def test_replicas_that_cannot_start_say_why(cluster):
    with pytest.raises(mlipd.ServerError, match=r"replica on 127\.0\.0\.1 cannot start.*/no/such\.model"):
        Replicas("/no/such.model")
    with pytest.raises(mlipd.UnavailableError, match=r"only 0 of 1 .* needs 5 CPUs"):
        Replicas(TINY, cpus=5, timeout=1)
    assert not all_servers(cluster)


@pytest.mark.skipif(Path("/dev/nvidiactl").exists(), reason="this machine has a GPU")
def test_a_replica_with_a_gpu_never_falls_back_to_the_cpu(cluster):
    with pytest.raises(mlipd.ServerError, match=r"(?i)cuda"):
        Replicas(TINY, gpus=1)


@pytest.mark.filterwarnings("ignore:waiting up to")
def test_a_replica_moves_when_its_node_is_lost(cluster):
    nodes = [cluster.add_node(num_cpus=6, node_ip_address="127.0.0.1") for _ in range(2)]
    with Replicas(TINY, cpus=6) as replicas:
        spare, lost = sorted(nodes, key=lambda node: len(servers(node)))
        [server] = servers(lost)
        cluster.remove_node(lost, allow_graceful=False)
        until(lambda: not is_running(server))
        assert replicas.client.evaluate([water()])
        assert len(servers(spare)) == 1
    cluster.remove_node(spare)
