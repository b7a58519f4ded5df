"""A client of replicas whose addresses change."""

from collections.abc import Callable
from typing import Any

from . import _addresses
from ._client import Client
from ._connection import Channel, Connection
from ._credentials import Credentials
from ._retries import Retries


class _FollowingConnection(Connection):
    def __init__(self, locate: Callable[[], str], credentials: Credentials) -> None:
        super().__init__(_addresses.targets(locate()), credentials)
        self._locate = locate

    def pick(self, deadline: float) -> Channel:
        known, targets = {channel.target: channel for channel in self._channels}, _addresses.targets(self._locate())
        self._channels = [known.get(target) or Channel(target, self._credentials) for target in targets]
        return super().pick(deadline)


class FollowingClient(Client):
    """It asks `locate` for the address before each try. In another process it stays with the addresses that it had."""

    def __init__(self, locate: Callable[[], str], token: str) -> None:
        super().__init__(locate(), token=token)
        # The replicas have been seen to run, so their absence is an outage and no mistake.
        self._locate, self._reached = locate, True

    def __copy__(self) -> "FollowingClient":
        twin = object.__new__(FollowingClient)
        twin.__dict__ = self.__getstate__()
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return Client, (), Client(self._locate(), token=self._credentials.token).__getstate__()

    def _begin(self) -> tuple[Connection, Retries]:
        if self._connection is None:
            self._connection = _FollowingConnection(self._locate, self._credentials)
        return super()._begin()
