"""What is reported of a ligand."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rdkit.Chem import Mol


@dataclass(frozen=True, eq=False, kw_only=True)
class StrainResult:
    """The strain of one pose. After an `error`, what was not found is None."""

    name: str
    strain_kcal_mol: float | None = None
    passes: bool | None = None
    """Whether the strain is at most the threshold."""
    local_energy: float | None = None
    """Of the loosely relaxed pose, in eV."""
    global_energy: float | None = None
    """Of the lowest conformer, in eV."""
    conformers: int | None = None
    """How many the lowest was chosen from. The strictly relaxed pose counts, here or in the next two."""
    unconverged: int | None = None
    """How many were left out because they did not converge."""
    discarded: int | None = None
    """How many were left out because their bonds or their stereochemistry changed."""
    charge: int | None = None
    spin: int | None = None
    """The multiplicity."""
    warning: str | None = None
    """Why the strain may mislead, such as a charge that the model does not take."""
    error: str | None = None
    model: str
    """Its name on the server, or "mmff94s"."""
    model_sha256: str | None = None
    """It is None for MMFF94s."""
    local_minimum: "Mol | None" = None
    global_minimum: "Mol | None" = None
