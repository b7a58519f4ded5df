"""How long one call waits between its tries, and when it gives up."""

import math
import random
import time
import warnings

from ._errors import AuthenticationError, Error, ModelChangedError, UnavailableError
from ._failures import Cause, Setback

PATIENCE = 600.0
"""Seconds: enough for a cluster to start a replica on another node."""

# For what is more likely a mistake than an outage: an address that has never answered, a certificate, a model.
_BRIEF = 2.0
_SILENCE = 3.0
# Tries at other replicas before a model counts as gone, even if each takes long.
_FEWEST_TRIES = 5

# The module's own generator belongs to the user's simulation, which may have seeded it.
_JITTER = random.SystemRandom()


class Retries:
    def __init__(self, address: str, timeout: float | None, patience: float) -> None:
        self._address, self._timeout, self._patience = address, timeout, patience
        self.deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._warned = False
        self.progress()

    def progress(self) -> None:
        """Starts the count of patience again."""
        self._began: dict[Cause, float] = {}
        self._reasons: dict[str, str] = {}
        self._tries = 0
        self._latest: tuple[str, Setback] | None = None

    def remaining(self) -> float | None:
        """The timeout of the next try."""
        return None if self._timeout is None else self.deadline - time.monotonic()

    def pause(self, entry: str, setback: Setback, known: bool) -> float:
        """The seconds until the next try, unless it raises. `known` is whether a server has answered there before."""
        # A proxy that ends TLS hangs up in the same way while its server restarts.
        if setback.cause is Cause.DISMISSED:
            setback = Setback(Cause.ABSENT if known else Cause.HANDSHAKE, setback.reason)
        now, cause = time.monotonic(), setback.cause
        # A proxy may have a deadline of its own, which a second try would meet again.
        if cause is Cause.DEADLINE and self._timeout is None:
            raise self._final(f"a deadline passed on the way ({setback.reason})")
        if cause is Cause.DEADLINE or now >= self.deadline:
            raise self._late()
        self._tries += 1
        self._reasons[entry], self._latest = setback.reason, (entry, setback)
        lasted = now - self._began.setdefault(cause, now)
        waited = now - min(self._began.values())
        hopeless = lasted >= _BRIEF and (
            cause is Cause.HANDSHAKE
            or (cause is Cause.OTHER_MODEL and self._tries >= _FEWEST_TRIES)
            or (cause is Cause.ABSENT and not known and self._timeout is None)
        )
        if hopeless or waited >= self._patience:
            raise self._final(f"gave up after {waited:.0f} s")
        if waited >= _SILENCE and not self._warned:
            self._warned = True
            limit = min(self._patience, self._timeout or math.inf)
            warnings.warn(f"waiting up to {limit:g} s for mlipd at {self._address!r}: {self._why()}", stacklevel=5)
        # The first try again is at once, since another replica is likely to take it.
        longest = min(0.01 * (2 ** min(self._tries - 1, 10) - 1), 0.05 if cause is Cause.OTHER_MODEL else 1.0)
        return min(_JITTER.uniform(longest / 2, longest), self._patience - waited, self.deadline - now)

    def check_deadline(self) -> None:
        if time.monotonic() >= self.deadline:
            raise self._late()

    def _late(self) -> Error:
        return self._final(f"the timeout of {self._timeout:g} s has passed")

    def _final(self, ending: str) -> Error:
        match self._latest:
            case entry, Setback(Cause.HANDSHAKE, reason):
                return AuthenticationError(f"TLS with {entry!r} failed: {reason}; check `ca`, `cert` and `key`")
            case _, Setback(Cause.OTHER_MODEL, reason):
                return ModelChangedError(reason)
        why = self._why() or "it has not answered"
        return UnavailableError(f"no result from an mlipd server at {self._address!r}: {why}; {ending}")

    def _why(self) -> str:
        entries = self._reasons.items()
        return "; ".join(reason if entry == self._address else f"{entry}: {reason}" for entry, reason in entries)
