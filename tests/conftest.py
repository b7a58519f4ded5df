import pytest
from running import Servers


@pytest.fixture(scope="session")
def servers():
    with Servers() as servers:
        yield servers


@pytest.fixture(scope="session")
def client(servers):
    """A client of a float64 server that has every model."""
    return servers.client("float64")
