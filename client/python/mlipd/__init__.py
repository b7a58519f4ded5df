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
from ._field import PointCharges
from ._local import LocalServer, local_server
from ._results import Contribution, Graph, ModelCard, Prediction
from ._terms import D3, EMLE, Coulomb

__all__ = [
    "D3",
    "EMLE",
    "AuthenticationError",
    "Client",
    "Contribution",
    "Coulomb",
    "Error",
    "Graph",
    "InvalidRequestError",
    "LimitError",
    "LocalServer",
    "ModelCard",
    "ModelChangedError",
    "PointCharges",
    "Prediction",
    "RemoteCalculator",
    "ServerError",
    "UnavailableError",
    "local_server",
]
