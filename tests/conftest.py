import os

import pytest
from known_models import MODELS
from running import GPU, Servers

# So that the tests mean the same on a machine with a GPU.
os.environ["MLIPD_DEVICE"] = "cpu"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps the tests of one model, or else of one file, together and in one process, so that servers start once."""

    def parameters(item):
        return item.callspec.params if hasattr(item, "callspec") else {}

    def place(item):
        model = parameters(item).get("model")
        return MODELS.index(model) if model in MODELS else -1

    def runs(item):
        engine = parameters(item).get("engine", parameters(item).get("subject"))
        return not (engine == GPU and place(item) >= 0 and MODELS[place(item)].cpu_only)

    items[:] = filter(runs, items)
    items.sort(key=place)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.stem if place(item) < 0 else f"model-{place(item)}"))


@pytest.fixture(scope="session")
def servers():
    with Servers() as servers:
        yield servers


@pytest.fixture(scope="session")
def client(servers):
    """A client of a float64 server that has every model."""
    return servers.client("float64")
