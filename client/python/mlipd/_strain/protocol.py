"""From poses to strains: which relaxations count, and what they say."""

from collections import Counter
from collections.abc import Generator, Iterable
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
from rdkit import Chem

from .ligand import Ligand, Pose, Relaxed
from .processes import Processes
from .result import StrainResult
from .served import Served
from .settings import KCAL_MOL, MMFF, Settings


def strains(
    poses: Iterable[Pose], served: Served | None, settings: Settings
) -> Generator[tuple[bytes | None, StrainResult], None, None]:
    """For each pose in order, the molecule as it was read and its result. Without a server it uses MMFF94s."""
    with Processes(settings, mmff=not served) as processes:
        if served:
            model, ligands = served.card.name, served.relaxed(poses, processes, settings.steps)
        else:
            model, ligands = MMFF, map(Future.result, processes.prepared(poses))
        for ligand in ligands:
            yield ligand.given, _judge(ligand, settings, model)


def _judge(ligand: Ligand, settings: Settings, model: str) -> StrainResult:
    warnings = ligand.warnings
    result = StrainResult(
        name=ligand.name,
        charge=ligand.charge,
        spin=ligand.spin,
        warning="; ".join(warnings) or None,
        error=ligand.error,
        model=model,
        model_sha256=ligand.model_sha256,
    )
    if ligand.error:
        return result
    local, *strict = (relaxed for _, relaxed in sorted(ligand.relaxed.items()))
    faults = [_fault(ligand, relaxed, settings) for relaxed in strict]
    counts = Counter(fault and fault[0] for fault in faults)
    result = replace(result, conformers=counts[None], unconverged=counts["unconverged"], discarded=counts["discarded"])
    if fault := _fault(ligand, local, settings):
        return replace(result, error=f"the pose has no local minimum: {fault[1]}")
    result = replace(result, local_energy=local.energy, local_minimum=_molecule(ligand, local))
    if (fault := faults[1]) and all(faults[1:]):
        return replace(result, error=f"no generated conformer is left; in the first, {fault[1]}")
    lowest = min((each for each, fault in zip(strict, faults, strict=True) if not fault), key=lambda each: each.energy)
    strain = (local.energy - lowest.energy) / KCAL_MOL
    if fault := faults[0]:
        warnings.append(f"the strictly relaxed pose was left out: {fault[1]}")
    if 2 * counts[None] < len(strict):
        warnings.append(f"only {counts[None]} of {len(strict)} conformers are left, so the strain may be too low")
    return replace(
        result,
        strain_kcal_mol=strain,
        passes=bool(strain <= settings.threshold),
        global_energy=lowest.energy,
        global_minimum=_molecule(ligand, lowest),
        warning="; ".join(warnings) or None,
    )


def _fault(ligand: Ligand, relaxed: Relaxed, settings: Settings) -> tuple[str, str] | None:
    """Under what it counts, and why it cannot be used."""
    assert ligand.topology
    if change := ligand.topology.change(relaxed.positions):
        return "discarded", change
    if relaxed.error or not relaxed.converged:
        return "unconverged", relaxed.error or f"it did not converge in {settings.steps} steps"
    return None


def _molecule(ligand: Ligand, relaxed: Relaxed) -> Chem.Mol:
    molecule = Chem.Mol(ligand.molecule)
    molecule.GetConformer().SetPositions(np.ascontiguousarray(relaxed.positions))
    molecule.SetProp("_Name", ligand.name)
    return molecule
