"""Energies, forces and stresses from an mlipd server, in eV and Å."""

from ._async import AsyncClient
from ._batcher import InferenceBatcher
from ._calculator import PredictUnit, RemoteCalculator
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
from ._frames import Frame, SimulationResult
from ._local import LocalServer, local_server
from ._pipeline import CampaignError, CampaignSummary, Pipeline, Stage
from ._results import Contribution, Graph, ModelCard, Prediction
from ._strain import StrainResult, strain
from ._tasks import MD, LinearSchedule, Relax, TriangleSchedule
from ._terms import D3, EMLE, Coulomb, Term

__all__ = [
    "D3",
    "EMLE",
    "MD",
    "AsyncClient",
    "AuthenticationError",
    "CampaignError",
    "CampaignSummary",
    "Client",
    "Contribution",
    "Coulomb",
    "Error",
    "Frame",
    "Graph",
    "InferenceBatcher",
    "InvalidRequestError",
    "LimitError",
    "LinearSchedule",
    "LocalServer",
    "ModelCard",
    "ModelChangedError",
    "Pipeline",
    "PointCharges",
    "PredictUnit",
    "Prediction",
    "Relax",
    "RemoteCalculator",
    "ServerError",
    "SimulationResult",
    "Stage",
    "StrainResult",
    "Term",
    "TriangleSchedule",
    "UnavailableError",
    "local_server",
    "strain",
]
