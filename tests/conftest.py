import os

import pytest
from running import Servers

# So that the tests mean the same on a machine with a GPU.
os.environ["MLIPD_DEVICE"] = "cpu"


@pytest.fixture(scope="session")
def servers():
    with Servers() as servers:
        yield servers


@pytest.fixture(scope="session")
def client(servers):
    """A client of a float64 server that has every model."""
    return servers.client("float64")
