"""A Ray cluster on this machine that talks to no other, and the servers that run on it."""

import contextlib
import tempfile
from pathlib import Path

import pytest
import ray
import ray.cluster_utils


@contextlib.contextmanager
def local_cluster():
    """Of two nodes, each of which claims four cores. The second claims a GPU too."""
    with tempfile.TemporaryDirectory() as home, pytest.MonkeyPatch.context() as patch:
        # Without this file Ray asks the metadata addresses of three clouds where it is, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        patch.setenv("HOME", home)
        patch.setenv("RAY_TMPDIR", home)
        # An actor that is killed leaves its file of tokens behind.
        patch.setenv("TMPDIR", home)
        node = {"num_cpus": 4, "node_ip_address": "127.0.0.1"}
        cluster = ray.cluster_utils.Cluster(initialize_head=True, head_node_args={**node, "include_dashboard": False})
        try:
            cluster.add_node(**node, num_gpus=1)
            ray.init(cluster.address)
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()


def servers(node):
    """The process ids of a node's servers, each with that of its actor."""
    raylet = node.all_processes["raylet"][0].process.pid
    return {pid: actor for actor in _children(raylet) for pid in _children(actor) if _status(pid)[0] == "mlipd"}


def is_running(pid):
    return _status(pid)[1] not in "ZX"


def _children(pid):
    return [int(each.name) for each in Path("/proc").glob("[0-9]*") if _status(each.name)[2] == pid]


def _status(pid):
    """Its name, its state and its parent."""
    try:
        name, _, rest = Path(f"/proc/{pid}/stat").read_text().partition("(")[2].rpartition(")")
    except OSError:
        return "", "X", 0
    return name, rest.split()[0], int(rest.split()[1])
