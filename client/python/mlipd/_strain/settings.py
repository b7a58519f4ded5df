"""The protocol's numbers."""

from dataclasses import dataclass
from numbers import Integral

from ase import units

from .._tasks import _check_number, check_count

MMFF = "mmff94s"
KCAL_MOL: float = units.kcal / units.mol
"""In eV."""


@dataclass(frozen=True)
class Settings:
    threshold: float = 16.1
    conformers: int = 20
    local_fmax: float = 0.5
    global_fmax: float = 0.05
    steps: int = 1000
    seed: int = 0
    processes: int | None = None

    def __post_init__(self) -> None:
        _check_number("threshold", self.threshold)
        _check_number("local_fmax", self.local_fmax, 0, above=True)
        _check_number("global_fmax", self.global_fmax, 0, above=True)
        if self.global_fmax > self.local_fmax:
            raise ValueError(f"global_fmax, {self.global_fmax}, must not be above local_fmax, {self.local_fmax}")
        for name, least, most in [("conformers", 1, 10_000), ("steps", 1, 10**9), ("seed", 0, 2**30)]:
            if not isinstance(value := getattr(self, name), Integral):
                raise TypeError(f"{name} must be a whole number, not {value!r:.100}")
            if not least <= int(value) <= most:
                raise ValueError(f"{name} must be from {least} to {most}, not {value}")
        if self.processes is not None:
            check_count("processes", self.processes, 1)
