import os
import signal

import pytest
from known_models import MODELS
from running import GPU, Servers

# So that the tests mean the same on a machine with a GPU.
os.environ["MLIPD_DEVICE"] = "cpu"

# A shell starts what runs in the background with this signal ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Mesa takes minutes to compile or to run each of these. Smaller models have the same operations.
SLOW_ON_THE_GPU = {"7net-l3i5", "7net-mf-0", "sevennet-both-parities", "sevennet-mf-ompa-like"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps the tests of one model, or else of one file, together and in one process, so that servers start once."""

    def parameters(item):
        return item.callspec.params if hasattr(item, "callspec") else {}

    def place(item):
        model = parameters(item).get("model")
        return MODELS.index(model) if model in MODELS else -1

    def on_gpu(item):
        return place(item) >= 0 and parameters(item).get("engine", parameters(item).get("subject")) == GPU

    items[:] = [item for item in items if not (on_gpu(item) and MODELS[place(item)].cpu_only)]
    items.sort(key=place)
    for item in items:
        if on_gpu(item) and MODELS[place(item)].name in SLOW_ON_THE_GPU:
            item.add_marker(pytest.mark.heavy)
        item.add_marker(pytest.mark.xdist_group(item.path.stem if place(item) < 0 else f"model-{place(item)}"))


@pytest.fixture(scope="session")
def servers():
    with Servers() as servers:
        yield servers


@pytest.fixture(scope="session")
def client(servers):
    """A client of a float64 server that has every model."""
    return servers.client("float64")
