"""How far a campaign has come."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class CampaignSummary:
    """What a campaign has put out, in all its runs. Each system counts in one of the first three."""

    finished: int
    """Systems that went through every stage."""
    unconverged: int
    """Systems whose relaxation ran out of steps, in a stage that must converge."""
    failed: int
    """Systems that were refused or blew up."""
    samples: int
    """Frames of sampling stages, beside those."""


Progress = Callable[[CampaignSummary], object]
