"""From a pose as it was given to the geometries that are to relax. It runs in the processes of `processes`."""

import contextlib
import io
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from rdkit import Chem, rdBase
from rdkit.Chem import rdDetermineBonds, rdDistGeom

from .settings import Settings
from .topology import Positions, Topology, label

# RDKit seeds conformer i with (i + 1) × its seed, so 0 gives one conformer many times, and small seeds share theirs.
_FIRST_SEED = 1_000_003
# Embedding takes the cube of the atoms, and a receptor among the ligands would take days.
_MOST_ATOMS = 500
_BOND_ORDER_TRIES = 100_000


class Pose(NamedTuple):
    name: str
    content: str | bytes
    """A mol block, or RDKit's binary form."""
    charge: str | None = None
    spin: str | None = None
    error: str | None = None
    """Why it is only to be read."""


class Relaxed(NamedTuple):
    positions: Positions
    energy: float
    converged: bool
    error: str | None = None


@dataclass(eq=False)
class Ligand:
    name: str
    given: bytes | None = None
    """The molecule as it was read."""
    molecule: bytes = b""
    """With bonds, hydrogens and stereochemistry."""
    topology: Topology | None = None
    charge: int | None = None
    spin: int | None = None
    starts: list[tuple[Positions, float]] = field(default_factory=list)
    """Each with its fmax: the pose loosely, the pose strictly, and then the conformers."""
    relaxed: dict[int, Relaxed] = field(default_factory=dict)
    """By their place in `starts`."""
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    model_sha256: str | None = None

    @property
    def finished(self) -> bool:
        return bool(self.error) or len(self.relaxed) == len(self.starts)


def binary(molecule: Chem.Mol) -> bytes:
    """By default RDKit rounds the coordinates to float32."""
    return bytes(molecule.ToBinary(Chem.PropertyPickleOptions.CoordsAsDouble))


def prepare(pose: Pose, settings: Settings, mmff: bool) -> Ligand:
    """With `mmff` it relaxes them too."""
    ligand = Ligand(pose.name, error=pose.error)
    try:
        molecule = _read(pose.content)
        ligand.name, ligand.given = pose.name or _title(molecule), binary(molecule)
        if pose.error:
            return ligand
        molecule = _complete(molecule, pose, ligand)
        positions = molecule.GetConformer().GetPositions()
        strict = [(each, settings.global_fmax) for each in [positions, *_conformers(molecule, settings)]]
        starts = [(positions, settings.local_fmax), *strict]
        if mmff:
            # SciPy takes long to import, and a server's ligands do without it.
            from .mmff import ForceField

            force_field = ForceField(molecule, ligand.spin)
            ligand.relaxed = {i: Relaxed(*force_field.relax(*each, settings.steps)) for i, each in enumerate(starts)}
        ligand.molecule, ligand.starts, ligand.topology = binary(molecule), starts, Topology(molecule)
    except (ValueError, RuntimeError) as error:
        ligand.error = pose.error or " ".join(str(error).split())
    return ligand


def _title(molecule: Chem.Mol) -> str:
    return molecule.GetProp("_Name") if molecule.HasProp("_Name") else ""


def _read(content: str | bytes) -> Chem.Mol:
    if isinstance(content, bytes):
        try:
            return Chem.Mol(content)
        except (RuntimeError, ValueError, IndexError, MemoryError) as error:
            raise ValueError(f"mol_bytes is not what RDKit's Mol.ToBinary() gives: {error}") from None
    # RDKit gives its reason only to its log.
    rdBase.LogToPythonStderr()
    with contextlib.redirect_stderr(io.StringIO()) as log:
        for sanitize in [True, False]:
            if (molecule := Chem.MolFromMolBlock(content, sanitize, removeHs=False)) is not None:
                return molecule
    reasons = re.findall(r"(?m)^\[[\d:]+\] (\S.*)", log.getvalue())
    raise ValueError(": ".join(["RDKit cannot read it", *reasons[-1:]]))


def _complete(molecule: Chem.Mol, pose: Pose, ligand: Ligand) -> Chem.Mol:
    """Gives it bonds, hydrogens and the stereochemistry of its coordinates, and notes its charge and spin."""
    _check_atoms(molecule)
    charge, spin = _stated("formal_charge", pose.charge), _stated("spin_multiplicity", pose.spin)
    if not molecule.GetNumBonds() and molecule.GetNumAtoms() > 1:
        molecule = _with_bonds(molecule, Chem.GetFormalCharge(molecule) if charge is None else charge)
    try:
        Chem.SanitizeMol(molecule)
    except Chem.MolSanitizeException as error:
        raise ValueError(f"RDKit refuses its chemistry: {error}") from None
    if (fragments := len(Chem.GetMolFrags(molecule))) > 1:
        raise ValueError(f"it has {fragments} fragments; remove counterions and solvent")
    flat = not np.ptp(molecule.GetConformer().GetPositions()[:, 2])
    tetrahedral = any(atom.GetTotalDegree() > 3 for atom in molecule.GetAtoms())
    if flat and (tetrahedral or not molecule.GetConformer().Is3D()):
        raise ValueError("its coordinates are 2D, and strain is that of a 3D pose")
    molecule.GetConformer().Set3D(True)
    whole = Chem.AddHs(molecule, addCoords=True)
    if added := whole.GetNumAtoms() - molecule.GetNumAtoms():
        ligand.warnings.append(f"{added} missing hydrogens were added, and their placing counts in the strain")
    _check_atoms(whole)
    Chem.RemoveStereochemistry(whole)
    Chem.AssignStereochemistryFrom3D(whole)
    ligand.charge = Chem.GetFormalCharge(whole)
    if charge not in (None, ligand.charge):
        raise ValueError(f"formal_charge is {charge}, but the charges of its atoms sum to {ligand.charge}")
    ligand.spin = 1 + sum(atom.GetNumRadicalElectrons() for atom in whole.GetAtoms()) if spin is None else spin
    electrons = sum(atom.GetAtomicNum() for atom in whole.GetAtoms()) - ligand.charge
    if not 0 < ligand.spin <= electrons + 1 or ligand.spin % 2 == electrons % 2:
        spin, ligand.spin = ligand.spin, None
        raise ValueError(f"its {electrons} electrons cannot have the spin_multiplicity {spin}")
    return whole


def _check_atoms(molecule: Chem.Mol) -> None:
    if not 0 < molecule.GetNumAtoms() <= _MOST_ATOMS:
        raise ValueError(f"it has {molecule.GetNumAtoms()} atoms, and a ligand may have from 1 to {_MOST_ATOMS}")
    if molecule.GetNumConformers() != 1:
        raise ValueError(f"it has {molecule.GetNumConformers()} sets of coordinates; give a molecule for each 3D pose")
    for atom in molecule.GetAtoms():
        if not 0 < atom.GetAtomicNum() < len(chemical_symbols):
            raise ValueError(f"atom {atom.GetIdx()} is no element, but a dummy or a query")
    positions = molecule.GetConformer().GetPositions()
    if not np.isfinite(positions).all():
        raise ValueError("a coordinate is not finite")
    for pair in np.argwhere(np.triu(np.linalg.norm(positions[:, None] - positions, axis=2) < 0.1, 1)):
        first, second = (label(molecule.GetAtomWithIdx(index).GetAtomicNum(), index) for index in pair.tolist())
        raise ValueError(f"{first} and {second} are at one point, so its coordinates are not those of a 3D pose")


def _stated(name: str, text: str | None) -> int | None:
    """pandas writes whole numbers as floats, and missing ones as NaN."""
    if text is None or text.strip().lower() in ("", "nan"):
        return None
    if not (whole := re.fullmatch(r"\s*([+-]?\d{1,3})(\.0*)?\s*", text)):
        raise ValueError(f"{name} must be a small whole number, not {text!r:.100}")
    return int(whole[1])


def _with_bonds(given: Chem.Mol, charge: int) -> Chem.Mol:
    molecule = Chem.RWMol()
    for atom in given.GetAtoms():
        molecule.AddAtom(Chem.Atom(atom.GetAtomicNum()))
    molecule.AddConformer(given.GetConformer())
    problem = (
        f"it has no bonds, and none fit its coordinates with a charge of {charge}; "
        "give its bonds, or all its hydrogens and its formal_charge"
    )
    try:
        rdDetermineBonds.DetermineBonds(molecule, charge=charge, maxIterations=_BOND_ORDER_TRIES)
    except (ValueError, RuntimeError, IndexError):
        raise ValueError(problem) from None
    # Where hydrogens are missing, RDKit makes do with triple bonds and charged carbons.
    strange = molecule.HasSubstructMatch(Chem.MolFromSmarts("[#6;!+0;!$(*#[#7])]"))
    if strange or all(atom.GetAtomicNum() != 1 for atom in molecule.GetAtoms()):
        raise ValueError(problem)
    return molecule.GetMol()


def _conformers(molecule: Chem.Mol, settings: Settings) -> list[Positions]:
    """ETKDG, with StrainRelief's attempts and pruning. Random starts are slower, but suit large flexible molecules."""
    parameters, copy = rdDistGeom.ETKDGv3(), Chem.Mol(molecule)
    parameters.randomSeed, parameters.pruneRmsThresh = _FIRST_SEED + int(settings.seed), 0.1
    parameters.maxIterations = 10
    # ETKDG cannot meet the tags on the bridgeheads of small cages. `Topology` discards what comes out inverted.
    for parameters.useRandomCoords, parameters.enforceChirality in [(False, True), (True, True), (False, False)]:
        if len(rdDistGeom.EmbedMultipleConfs(copy, int(settings.conformers), parameters)):
            return [conformer.GetPositions() for conformer in copy.GetConformers()]
    raise ValueError("RDKit could generate no conformer with its bonds and the stereochemistry of its coordinates")
