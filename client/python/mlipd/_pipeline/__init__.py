"""Campaigns: structures from a source, through stages, into one file."""

from .errors import CampaignError
from .pipeline import Pipeline
from .stage import Stage
from .summary import CampaignSummary

__all__ = ["CampaignError", "CampaignSummary", "Pipeline", "Stage"]
