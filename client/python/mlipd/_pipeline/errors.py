"""What goes wrong with a campaign's files."""

from .._errors import Error


class CampaignError(Error):
    """A campaign's files are in use, belong to something else, or cannot be written."""


class OutputChanged(Exception):
    """The output does not end as the campaign left it."""
