"""Energies, forces and stresses from an mlipd server, in eV and Å."""

from ._calculator import RemoteCalculator
from ._client import Client
from ._errors import (
    AuthenticationError,
    Error,
    InvalidRequestError,
    LimitError,
    ModelChangedError,
    ServerError,
    UnavailableError,
)
from ._local import LocalServer, local_server
from ._results import Graph, ModelCard, Prediction

__all__ = [
    "AuthenticationError",
    "Client",
    "Error",
    "Graph",
    "InvalidRequestError",
    "LimitError",
    "LocalServer",
    "ModelCard",
    "ModelChangedError",
    "Prediction",
    "RemoteCalculator",
    "ServerError",
    "UnavailableError",
    "local_server",
]
