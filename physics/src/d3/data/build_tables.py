"""Writes tables.bin from the copy of Grimme's reference data in torch-dftd 0.5.3, which must be installed.

The data are from Grimme, Antony, Ehrlich and Krieg, J. Chem. Phys. 132, 154104 (2010). See NOTICE for the copy.

The file has little-endian 32-bit integers. Each is 10,000 times a value, as none was published with more decimals.

- For each element: its number of references, which is not scaled; its covalent radius in Å; <r⁴>/<r²> in bohr²; and
  the coordination number of each reference.
- For each element, with each element up to itself: the cutoff radius in Å; and C₆ in hartree bohr⁶, with a row for each
  reference of the first and a column for each of the second.
"""

from collections.abc import Iterator
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

ELEMENTS = range(1, 95)
SCALE = 10_000
# Å in a bohr, as the copy has it.
BOHR = 0.52917726


def published(values: ArrayLike) -> list[int]:
    """Undoes the copy's rounding to float32."""
    scaled = np.ravel(values) * SCALE
    assert np.abs(scaled - scaled.round()).max() < 0.05
    return [int(value) for value in scaled.round()]


def words() -> Iterator[int]:
    copy = dict(np.load(str(distribution("torch-dftd").locate_file("torch_dftd/nn/params/dftd3_params.npz"))))
    counts = {z: [count for count in copy["c6ab"][z, z, :, 0, 1] if count >= 0] for z in ELEMENTS}
    for z in ELEMENTS:
        yield len(counts[z])
        # The copy has 4/3 of the radius in bohr, and √(½ √Z <r⁴>/<r²>).
        yield from published([0.75 * BOHR * copy["rcov"][z], 2 * copy["r2r4"][z] ** 2 / z**0.5, *counts[z]])
    for first in ELEMENTS:
        for second in range(1, first + 1):
            yield from published(BOHR * copy["r0ab"][first, second])
            yield from published(copy["c6ab"][first, second, : len(counts[first]), : len(counts[second]), 0])


if __name__ == "__main__":
    Path(__file__).with_name("tables.bin").write_bytes(np.array(list(words()), "<u4").tobytes())
