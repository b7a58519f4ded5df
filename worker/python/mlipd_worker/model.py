"""What an adapter is given, and what it gives. Units and conventions are ASE's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ase import Atoms

Results = dict[str, Any]
"""Arrays under the names of outputs. Stress has six components, or is a matrix."""

NEUTRAL_SINGLET = {"charge": 0, "spin": 1}


@dataclass
class System:
    atoms: Atoms
    """Its `info` has `charge` and `spin` where the client gave them and the model reads them."""
    head: str
    outputs: list[str]
    """What is wanted. Stress is among them only if the structure has a volume and a periodic axis."""

    def assume(self, conditions: Iterable[str]) -> None:
        """Makes it a neutral singlet, as far as the client has not said otherwise."""
        for name in conditions:
            self.atoms.info.setdefault(name, NEUTRAL_SINGLET[name])


@dataclass
class Description:
    architecture: str
    precision: str
    outputs: list[str]
    elements: list[int] | None = None
    cutoff: float | None = None
    heads: list[str] = field(default_factory=lambda: ["Default"])
    conditions: dict[str, tuple[int, int] | None] = field(default_factory=dict)
    """Of `charge` and `spin`, those that it reads, each with its least and greatest whole number if it has such."""
    conservative: bool | None = None


class Model(Protocol):
    description: Description
    identity: Sequence[object]
    """What fixes the potential besides the options, as values that JSON can hold."""

    def evaluate(self, batch: Sequence[System]) -> list[Results]:
        """The results of each system. Those that were not wanted are dropped."""
