"""What a campaign remembers, in an SQLite file beside its output.

The output cannot take part in a transaction. So a record goes into the outbox in the one that ends its system, then
into the output, and leaves the outbox in the one that notes where the output now ends.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from .. import _files
from .._frames import Checkpoint
from .errors import CampaignError, OutputChanged
from .formats import Format
from .identity import difference
from .source import Source
from .summary import CampaignSummary

_APPLICATION = int.from_bytes(b"mlpc", "big")
_VERSION = 1
_SCHEMA = [
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_VERSION}",
    """CREATE TABLE campaign (
        stages TEXT, taken DEFAULT 0, source_sha256 DEFAULT x'', position DEFAULT 0, seal DEFAULT '',
        finished DEFAULT 0, unconverged DEFAULT 0, failed DEFAULT 0, samples DEFAULT 0
    )""",
    "CREATE TABLE systems (number INTEGER PRIMARY KEY, stage INTEGER, atoms TEXT, checkpoint BLOB)",
    # Until a checkpoint has passed them. On another kind of processor, steps that are taken again go another way.
    "CREATE TABLE samples (number INTEGER, step INTEGER, record TEXT, PRIMARY KEY (number, step))",
    "CREATE TABLE outbox (place INTEGER PRIMARY KEY, record TEXT)",
]

# A delivery that is made again must hold all that the first one did, so this may grow but never shrink.
_DELIVERY = 200

Outcome = Literal["finished", "unconverged", "failed"]


class System(NamedTuple):
    number: int
    stage: int
    atoms: str
    """As it entered the stage."""
    checkpoint: bytes | None = None


class Ledger:
    """Changes count from the next `save`, all or none. Only one can be open for an output."""

    def __init__(self, output: Path, kind: Format, stages: list[dict[str, Any]]) -> None:
        self._output, self._kind, self._path = output, kind, output.with_name(f"{output.name}.campaign")
        with _accessing(output):
            _files.check_writable(output)
            if not self._path.exists() and output.exists() and output.stat().st_size:
                raise CampaignError(f"{output} exists, and no campaign's {self._path.name} is beside it; move it away")
        with _accessing(self._path):
            self._database = sqlite3.connect(self._path, timeout=0, isolation_level=None)
        try:
            self._open(stages)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    def catch_up(self, source: Source) -> None:
        """Passes over what earlier runs have taken."""
        [(taken, sha256)] = self._query("SELECT taken, source_sha256 FROM campaign")
        source.skip(taken)
        if source.sha256 != sha256:
            raise self._foreign(f"has another source: this one does not begin with the {taken} structures that it took")

    def unfinished(self) -> Iterator[System]:
        for (number,) in self._query("SELECT number FROM systems ORDER BY number"):
            yield System(*self._query("SELECT * FROM systems WHERE number = ?", number)[0])

    def summary(self) -> CampaignSummary:
        return CampaignSummary(*self._query("SELECT finished, unconverged, failed, samples FROM campaign")[0])

    def note_taken(self, source: Source) -> None:
        self._query("UPDATE campaign SET taken = ?, source_sha256 = ?", source.taken, source.sha256)

    def enter(self, system: System) -> None:
        self._query("REPLACE INTO systems VALUES (?, ?, ?, ?)", *system)

    def hold_sample(self, number: int, step: int, record: str) -> None:
        self._query("REPLACE INTO samples VALUES (?, ?, ?)", number, step, record)

    def keep_checkpoint(self, number: int, checkpoint: Checkpoint) -> None:
        self._query("UPDATE systems SET checkpoint = ? WHERE number = ?", checkpoint.content, number)
        # If the system ends at this very step, its result stands for that sample.
        self._release_samples(number, checkpoint.step)

    def leave_stage(self, number: int, samples_before: int) -> None:
        self._release_samples(number, samples_before)
        self._query("DELETE FROM samples WHERE number = ?", number)
        self._query("DELETE FROM systems WHERE number = ?", number)

    def put_out(self, record: str, outcome: Outcome) -> None:
        self._query("INSERT INTO outbox (record) VALUES (?)", record)
        self._query(f"UPDATE campaign SET {outcome} = {outcome} + 1")

    def save(self) -> None:
        self._commit()
        while self._query("SELECT 1 FROM outbox LIMIT 1"):
            self.deliver()

    def deliver(self) -> None:
        """Moves the first records to the output. Even with none, it makes sure that the output is the campaign's."""
        rows = self._query("SELECT place, record FROM outbox ORDER BY place LIMIT ?", _DELIVERY)
        [(position, seal)] = self._query("SELECT position, seal FROM campaign")
        try:
            with _accessing(self._output):
                end = self._kind.append(self._output, position, seal, [record for _, record in rows])
        except OutputChanged:
            raise self._foreign("left that file otherwise: it has been changed, replaced or removed") from None
        if rows:
            self._query("DELETE FROM outbox WHERE place <= ?", rows[-1][0])
            self._query("UPDATE campaign SET position = ?, seal = ?", *end)
            self._commit()

    def _open(self, stages: list[dict[str, Any]]) -> None:
        # The lock then outlasts each transaction, and the kernel frees it when the process ends.
        self._query("PRAGMA locking_mode = EXCLUSIVE")
        self._query("PRAGMA auto_vacuum = FULL")
        self._query("BEGIN EXCLUSIVE")
        if not self._query("SELECT 1 FROM sqlite_master"):
            for statement in _SCHEMA:
                self._query(statement)
            self._query("INSERT INTO campaign (stages) VALUES (?)", json.dumps(stages))
        if self._query("PRAGMA application_id") != [(_APPLICATION,)]:
            raise CampaignError(f"{self._path} is not a campaign's; move it away")
        [(version,)] = self._query("PRAGMA user_version")
        if version != _VERSION:
            raise CampaignError(f"{self._path} has format version {version}, which only a later release of mlipd reads")
        [(earlier,)] = self._query("SELECT stages FROM campaign")
        if change := difference(json.loads(earlier), stages):
            raise self._foreign(f"has other stages: {change}")
        self._commit()

    def _release_samples(self, number: int, before: int) -> None:
        those = "FROM samples WHERE number = ? AND step < ?"
        self._query(f"INSERT INTO outbox (record) SELECT record {those} ORDER BY step", number, before)
        self._query("UPDATE campaign SET samples = samples + changes()")
        self._query(f"DELETE {those}", number, before)

    def _commit(self) -> None:
        self._query("COMMIT")
        self._query("BEGIN EXCLUSIVE")

    def _query(self, statement: str, *values: object) -> list[Any]:
        with _accessing(self._path), contextlib.closing(self._database.execute(statement, values)) as cursor:
            return cursor.fetchall()

    def _foreign(self, reason: str) -> CampaignError:
        remedy = f"to start afresh, name another output, or remove it and {self._path.name}"
        return CampaignError(f"the campaign of {self._output} {reason}; {remedy}")


@contextlib.contextmanager
def _accessing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        if str(error) == "database is locked":
            raise CampaignError(f"{path} is in use by another run or program; wait for that to end") from None
        reason = getattr(error, "strerror", None) or error
        raise CampaignError(f"cannot write {path}: {reason}; put that right, and the campaign can go on") from error
    except sqlite3.DatabaseError as error:
        raise CampaignError(f"{path} is damaged, or is not a campaign's: {error}") from None
