"""Point charges around a calculator's atoms, in the way of ASE's QM/MM calculators."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InvalidRequestError

if TYPE_CHECKING:
    from ._calculator import RemoteCalculator


class PointCharges:
    """What `RemoteCalculator.embed` returns. It keeps copies of what it is given."""

    # So that `field.positions = …` is an error, and not ignored.
    __slots__ = ("_charges", "_positions")

    def __init__(self, charges: ArrayLike) -> None:
        self._positions: NDArray[np.float64] | None = None
        self.set_charges(charges)

    def set_charges(self, charges: ArrayLike) -> None:
        """In elementary charges."""
        given = np.array(charges, dtype=float)
        if given.ndim != 1:
            raise InvalidRequestError(f"the point charges have the shape {given.shape}, but need one number each")
        self._charges = given

    def set_positions(self, positions: ArrayLike) -> None:
        """In Å, a row for each charge."""
        self._positions = np.array(positions, dtype=float)

    def get_forces(self, calc: "RemoteCalculator") -> NDArray[np.float64]:
        """The forces of the calculator's atoms on the charges, in eV/Å. It evaluates them if anything has changed."""
        return calc._forces_on(self)

    def _arrays(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The positions and the charges."""
        if self._positions is None and len(self._charges):
            raise InvalidRequestError("the point charges have no positions; call set_positions")
        return np.empty((0, 3)) if self._positions is None else self._positions, self._charges
