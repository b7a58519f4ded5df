"""What a simulation is to do. A server checks the values again, and against each structure."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np


def _check_number(name: str, value: object, least: float = -math.inf, *, above: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r:.100}")
    if not math.isfinite(value) or float(value) < least or (above and value == least):
        bound = "" if least == -math.inf else f" and above {least}" if above else f" and at least {least}"
        raise ValueError(f"{name} must be finite{bound}, not {value}")


def check_count(name: str, value: int, least: int = 0) -> None:
    try:
        fits = least <= operator.index(value) < 2**64
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r:.100}") from None
    if not fits:
        raise ValueError(f"{name} must be from {least} to 2**64 - 1, not {value}")


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r:.100}")


def _check_cell(task: "Relax | MD", free: bool, remedy: str) -> None:
    for name in ["pressure_gpa", "mask"]:
        if getattr(task, name) is not None and not free:
            raise ValueError(f"{name} has no effect without {remedy}")
    if task.pressure_gpa is not None:
        _check_number("pressure_gpa", task.pressure_gpa)
    if task.mask is not None:
        if len(task.mask) != 6 or not all(isinstance(each, Real) or hasattr(each, "dtype") for each in task.mask):
            raise ValueError(f"mask must be six flags, for xx yy zz yz xz xy, not {task.mask!r:.100}")
        object.__setattr__(task, "mask", tuple(map(bool, task.mask)))


@dataclass(frozen=True)
class LinearSchedule:
    """A temperature in kelvin that goes evenly from `start`, at step 0, to `end`, at the last step."""

    start: float
    end: float

    def __post_init__(self) -> None:
        _check_number("start", self.start, 0)
        _check_number("end", self.end, 0)


@dataclass(frozen=True)
class TriangleSchedule:
    """A temperature in kelvin that goes from `start` to `peak` and back in each `period` steps."""

    start: float
    peak: float
    period: int

    def __post_init__(self) -> None:
        _check_number("start", self.start, 0)
        _check_number("peak", self.peak, 0)
        check_count("period", self.period, 2)


@dataclass(frozen=True, kw_only=True)
class Relax:
    """A relaxation, until each force is below `fmax` eV/Å or for at most `steps`.

    `optimizer` is "lbfgs", "bfgs" or "fire", and `max_step` the longest move in Å.

    With `cell`, the cell relaxes too, at `pressure_gpa` or else 0. `mask` says which components of the strain are
    free, in the order xx yy zz yz xz xy. By default they are those that the periodic axes span.
    """

    fmax: float = 0.02
    steps: int = 500
    cell: bool = False
    optimizer: str = "lbfgs"
    max_step: float = 0.2
    pressure_gpa: float | None = None
    mask: Sequence[bool] | None = None

    def __post_init__(self) -> None:
        _check_number("fmax", self.fmax, 0, above=True)
        check_count("steps", self.steps)
        _check_choice("optimizer", self.optimizer, ("lbfgs", "bfgs", "fire"))
        _check_number("max_step", self.max_step, 0, above=True)
        if not isinstance(self.cell, int | np.bool_):
            raise TypeError(f"cell must be True or False, not {self.cell!r:.100}; its components go in mask")
        _check_cell(self, self.cell, "cell=True")


@dataclass(frozen=True, kw_only=True)
class MD:
    """Molecular dynamics for `steps`, in the `ensemble` "nvt", "npt" or "nve".

    The first two need a `temperature`, in kelvin or as a schedule, and "npt" needs `pressure_gpa`. Its cell scales as
    a whole, unless `mask` frees components of the strain one by one, in the order xx yy zz yz xz xy.

    Velocities are drawn at `initial_temperature` if that is given, or else are the atoms' own. Atoms at rest get the
    first `temperature`. Without a `seed` each run is different.
    """

    steps: int
    ensemble: str = "nvt"
    timestep_fs: float = 1.0
    temperature: float | LinearSchedule | TriangleSchedule | None = None
    initial_temperature: float | None = None
    friction_per_fs: float = 0.01
    pressure_gpa: float | None = None
    barostat_time_fs: float = 1000.0
    mask: Sequence[bool] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        _check_choice("ensemble", self.ensemble, ("nvt", "npt", "nve"))
        ensemble = self.ensemble.lower()
        for name in ["timestep_fs", "friction_per_fs", "barostat_time_fs"]:
            _check_number(name, getattr(self, name), 0, above=True)
        if ensemble == "nve" and self.temperature is not None:
            raise ValueError("nve holds no temperature; to start at one, give initial_temperature")
        if ensemble != "nve" and self.temperature is None:
            raise ValueError(f"{ensemble} needs a temperature")
        if not isinstance(self.temperature, LinearSchedule | TriangleSchedule | None):
            _check_number("temperature", self.temperature, 0)
        if self.initial_temperature is not None:
            _check_number("initial_temperature", self.initial_temperature, 0)
        if ensemble == "npt" and self.pressure_gpa is None:
            raise ValueError("npt needs pressure_gpa; one atmosphere is 1.01325e-4")
        _check_cell(self, ensemble == "npt", "ensemble='npt'")
        if self.seed is not None:
            check_count("seed", self.seed)
