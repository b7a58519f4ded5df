"""Forces for LAMMPS, through its Python module and `fix external`."""

import contextlib
import ctypes
import functools
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers
from numpy.typing import NDArray

from ._calculator import RemoteCalculator

__all__ = ["attach"]

_FIX = "mlipd"
_ELECTRONVOLT = {"metal": 1.0, "real": units.mol / units.kcal}
"""In the unit systems whose lengths are in Å and whose charges are in e."""
_FROM_VOIGT = [0, 1, 2, 5, 4, 3]
"""LAMMPS has xx yy zz xy xz yz."""

# A callback cannot raise an error in LAMMPS. So the next fix, which acts on no atoms, reads a variable that divides by
# zero unless the callback has vouched for this step. LAMMPS then leaves the step and the script, and writes no more.
_GUARD = "variable mlipd_gave_no_forces equal 0/(v_mlipd_step==step)"
_SET_UP = f"""
fix {_FIX} all external pf/callback 1 1
fix_modify {_FIX} energy yes virial yes
variable mlipd_step internal -1
{_GUARD}
group mlipd_guard empty
variable mlipd_no_energy atom 0
fix mlipd_guard mlipd_guard addforce v_mlipd_gave_no_forces 0 0 energy v_mlipd_no_energy
"""

# These work out energies by themselves, and never ask a fix.
_DIFFERENCES = r"numdiff|numdiff/virial|born/matrix"
_MONTE_CARLO = r"(?:gcmc|widom)(?!.*\bfull_energy\b)"
_WITHOUT_THE_MODEL = re.compile(rf"(?m)^[ \t]*(?:fix|compute)\s+\S+\s+\S+\s+({_DIFFERENCES}|{_MONTE_CARLO})(?!\S)")


def attach(
    lmp: Any,
    calculator: RemoteCalculator,
    elements: Sequence[str],
    *,
    charge: float | None = None,
    spin: float | None = None,
) -> None:
    """Adds the calculator's forces, energy and virial to every later run of `lmp`, a `lammps.lammps`.

    Call it once the box exists and before any other fix, on every MPI rank. `elements` has the symbol of each atom
    type. `charge` and `spin` are those of the whole system, for a model that reads them.

    An exception or Ctrl-C during an evaluation ends the run and its script at once, and the method of `lmp` that
    started them raises it.
    """
    if not isinstance(calculator, RemoteCalculator):
        raise TypeError(f"attach takes a RemoteCalculator, not {calculator!r:.100}")
    if not lmp.extract_setting("box_exist"):
        raise ValueError("LAMMPS has no box yet; attach after create_box, read_data or read_restart")
    if (style := lmp.extract_global("units")) not in _ELECTRONVOLT:
        raise ValueError(f"LAMMPS has `units {style}`, but mlipd takes `units metal` or `units real`")
    if lmp.extract_setting("dimension") != 3:
        raise ValueError("LAMMPS has `dimension 2`, but the models are three-dimensional")
    types = lmp.extract_setting("ntypes")
    if isinstance(elements, str) or len(elements) != types:
        raise ValueError(f"elements must list a symbol for each of the {types} atom types, not {elements!r}")
    if unknown := [symbol for symbol in elements if not atomic_numbers.get(symbol)]:
        raise ValueError(f"{unknown[0]!r} is not the symbol of an element")
    fixes = [*lmp.available_ids("fix"), _FIX]
    if earlier := [name for name in fixes[: fixes.index(_FIX)] if not name.startswith("package_")]:
        raise ValueError(f"attach before any fix, or it would act without the model's forces: {', '.join(earlier)}")
    if lmp.extract_setting("world_size") > 1 and not lmp.has_mpi4py:
        raise ModuleNotFoundError("several MPI ranks need mpi4py, on the same MPI library as LAMMPS", name="mpi4py")

    lmp.commands_string(_SET_UP)
    numbers = np.array([atomic_numbers[symbol] for symbol in elements])
    callback = _Callback(lmp, _Model(calculator, numbers, {"charge": charge, "spin": spin}, _ELECTRONVOLT[style]))
    for name in ["command", "commands_list", "commands_string", "file"]:
        setattr(lmp, name, callback.reporting(getattr(type(lmp), name).__get__(lmp)))


def _check_commands(method: str, given: Any) -> None:
    """LAMMPS cannot be asked for a fix's style, so only the text of the commands tells."""
    text = "\n".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    if method == "file":
        with contextlib.suppress(OSError):
            text = Path(text).read_text(errors="replace")
    if found := _WITHOUT_THE_MODEL.search(re.sub(r"&\s*\n|#.*", " ", text)):
        remedy = "add full_energy" if found[1] in ("gcmc", "widom") else "take differences between runs instead"
        raise ValueError(f"LAMMPS's {found[1]} would leave out the model; {remedy}")


class _Owned(NamedTuple):
    """The atoms of one rank."""

    ids: NDArray[np.int64]
    types: NDArray[np.int64]
    positions: NDArray[np.float64]
    charges: NDArray[np.float64]
    """Empty if the atom style has none."""


class _Share(NamedTuple):
    """The totals, and the rows of one rank's atoms, in LAMMPS's units. What the model does not give is NaN."""

    energy: float
    virial: NDArray[np.float64]
    forces: NDArray[np.float64]
    energies: NDArray[np.float64]
    virials: NDArray[np.float64]


class _Model(NamedTuple):
    calculator: RemoteCalculator
    numbers: NDArray[np.int64]
    info: dict[str, float | None]
    electronvolt: float

    def evaluate(self, box: tuple[Any, ...], ranks: list[_Owned]) -> list[_Share]:
        low, high, xy, yz, xz, periodic, _ = box
        x, y, z = np.subtract(high, low)
        ids, types, positions, charges = map(np.concatenate, zip(*ranks, strict=True))
        # In the order of the ids, the last bits depend neither on the ranks nor on how LAMMPS sorts its atoms.
        order = np.argsort(ids, kind="stable")
        atoms = Atoms(
            numbers=self.numbers[types[order] - 1],
            positions=positions[order],
            charges=charges[order] if len(charges) else None,
            cell=[(x, 0, 0), (xy, y, 0), (xz, yz, z)],
            pbc=periodic,
            info=self.info,
        )
        with self.calculator._lock():
            forces, results, volume = self.calculator.get_forces(atoms), {**self.calculator.results}, x * y * z
        if any(periodic):
            virial = -volume * results.get("stress", np.full(6, np.nan))[_FROM_VOIGT]
        else:
            virial = (atoms.positions.T @ forces)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        energies = results.get("energies", np.full(len(atoms), np.nan))
        virials = -volume * results.get("stresses", np.full((len(atoms), 6), np.nan))[:, _FROM_VOIGT]
        totals = self.electronvolt * results["energy"], self.electronvolt * virial
        return [
            _Share(*totals, *(np.ascontiguousarray(self.electronvolt * of[rows]) for of in (forces, energies, virials)))
            for rows in np.split(np.argsort(order), np.cumsum([len(rank.ids) for rank in ranks[:-1]], dtype=int))
        ]


class _Callback:
    """What the fix calls on each rank. Only the first rank evaluates."""

    def __init__(self, lmp: Any, model: _Model) -> None:
        self._lmp, self._model = lmp, model
        self._world = lmp.get_mpi_comm() if lmp.extract_setting("world_size") > 1 else None
        self._failure: BaseException | None = None
        self._register()

    def reporting(self, method: Callable[..., None]) -> Callable[..., None]:
        """The method, but it raises what stopped the run in place of LAMMPS's division by zero."""

        @functools.wraps(method)
        def call(*arguments: object, **named: object) -> None:
            for given in (*arguments, *named.values()):
                _check_commands(method.__name__, given)
            try:
                method(*arguments, **named)
            except BaseException:
                if self._failure is None:
                    raise
            if self._failure is not None:
                failure, self._failure = self._failure, None
                # LAMMPS takes a variable that has failed for one that it is still evaluating.
                self._lmp.command(_GUARD)
                self._register()
                raise failure

        return call

    def _register(self) -> None:
        # A signal that arrives while LAMMPS works is raised as soon as Python runs again. In a function that is before
        # its `try`, where ctypes prints the exception and drops it. A generator resumes inside its `try`.
        lmp, steps = self._lmp, self._steps()
        next(steps)
        self._function = ctypes.cast(ctypes.CFUNCTYPE(None)(steps.__next__), lmp.FIX_EXTERNAL_CALLBACK_FUNC)
        lmp.lib.lammps_set_fix_external_callback(lmp.lmp, _FIX.encode(), self._function, None)

    def _steps(self) -> Iterator[None]:
        try:
            yield
            while not isinstance(outcome := self._exchange(), BaseException):
                self._apply(outcome)
                self._lmp.set_internal_variable("mlipd_step", self._lmp.extract_global("ntimestep"))
                yield
        except GeneratorExit:
            raise
        except BaseException as error:
            outcome = error
            if self._world is not None:
                # The other ranks know nothing of it, and would wait for ever.
                print(traceback.format_exc(), file=sys.stderr, flush=True)
                self._world.Abort(1)
        self._failure = outcome
        self._lmp.set_internal_variable("mlipd_step", -1)
        yield

    def _exchange(self) -> _Share | BaseException:
        """A failure of the evaluation is returned, on every rank."""
        if self._world is None:
            return self._outcomes([self._owned()])[0]
        ranks = self._world.gather(self._owned())
        outcome: _Share | BaseException = self._world.scatter(self._outcomes(ranks) if ranks else None)
        return outcome

    def _outcomes(self, ranks: list[_Owned]) -> Sequence[_Share | BaseException]:
        try:
            if self._lmp.extract_global("respa_levels"):
                raise ValueError("`run_style respa` leaves out the forces of `fix external`; use `run_style verlet`")
            return self._model.evaluate(self._lmp.extract_box(), ranks)
        except BaseException as error:
            return [error] * len(ranks)

    def _owned(self) -> _Owned:
        count, array = self._lmp.extract_setting("nlocal"), self._lmp.numpy.extract_atom
        if not count:
            return _Owned(np.empty(0, int), np.empty(0, int), np.empty((0, 3)), np.empty(0))
        charges = array("q")[:count] if self._lmp.extract_setting("q_flag") else np.empty(0)
        return _Owned(array("id")[:count], array("type")[:count], array("x")[:count], charges)

    def _apply(self, share: _Share) -> None:
        lmp, count = self._lmp, len(share.forces)
        lmp.fix_external_set_energy_global(_FIX, share.energy)
        lmp.fix_external_set_virial_global(_FIX, share.virial)
        if count:
            lmp.numpy.fix_external_get_force(_FIX)[:count] = share.forces
            # The module's methods for these two copy number by number.
            row, fix = ctypes.POINTER(ctypes.c_double), (lmp.lmp, _FIX.encode())
            rows = share.virials.ctypes.data + share.virials.strides[0] * np.arange(count, dtype=np.uintp)
            lmp.lib.lammps_fix_external_set_energy_peratom(*fix, share.energies.ctypes.data_as(row))
            lmp.lib.lammps_fix_external_set_virial_peratom(*fix, rows.ctypes.data_as(ctypes.POINTER(row)))
