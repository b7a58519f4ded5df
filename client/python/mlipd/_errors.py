"""The exceptions."""


class Error(Exception):
    """The base of every exception of this package."""


class InvalidRequestError(Error):
    """The structure, the model's name or the head is at fault. The same request would fail again."""


class LimitError(Error):
    """The structure is over one of the server's limits."""


class AuthenticationError(Error):
    """The token or a certificate is missing or not accepted, by either side."""


class ModelChangedError(Error):
    """The server no longer has the model, in the precision, that gave the earlier results."""


class UnavailableError(Error):
    """The server could not be reached, or stayed unable to answer, for as long as the client was to wait."""


class ServerError(Error):
    """The server could not start, or failed in a way that is not the request's fault."""
