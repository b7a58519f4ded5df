"""What the benchmarks evaluate."""

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.data import atomic_numbers, covalent_radii
from scipy.spatial.transform import Rotation

METALS = "Li Na K Mg Ca Sr Ba Sc Y La Ti Zr Hf V Nb Ta Cr Mo W Mn Fe Ru Co Rh Ni Pd Pt Cu Ag Zn Cd Al Ga In Sn Pb"
PARTNERS = "H C N O F Si P S Cl As Se"


def rattled(atoms: Atoms, seed: int = 0) -> Atoms:
    """About as disordered as a solid at room temperature."""
    atoms.rattle(0.07, seed=seed)
    return atoms


def copper(*cells: int) -> Atoms:
    return rattled(bulk("Cu", "fcc", 3.61, cubic=True).repeat(cells if len(cells) == 3 else cells[0]))


def magnesia() -> Atoms:
    return rattled(bulk("MgO", "rocksalt", 4.21).repeat(3))


def silicon() -> Atoms:
    return rattled(bulk("Si", "diamond", 5.43, cubic=True).repeat(2))


def ethanol() -> Atoms:
    atoms: Atoms = molecule("CH3CH2OH")
    return atoms


def hexanediol() -> Atoms:
    """22 atoms, as a zigzag chain."""
    chain = np.array([(1.26 * n, 0.42 * (-1) ** n, 0) for n in range(8)])
    beside = [chain[n] + (0, 0.63 * (-1) ** n, side) for n in range(1, 7) for side in (0.89, -0.89)]
    ends = [chain[0] + (-0.78, -0.56, 0), chain[7] + (0.78, 0.56, 0)]
    return rattled(Atoms("OC6OH14", [*chain, *beside, *ends]))


def water_box(*cells: int) -> Atoms:
    """Molecules at 1 g/cm³, turned at random and displaced from a grid, which is 4 × 4 × 4 by default."""
    random, spacing, water, positions = np.random.default_rng(0), 3.104, molecule("H2O").positions, []
    grid = np.broadcast_to(cells or 4, 3)
    for site in np.ndindex(*grid):
        centre = spacing * np.array(site) + random.uniform(-0.3, 0.3, 3)
        positions.append(Rotation.from_quat(random.normal(size=4)).apply(water) + centre)
    return Atoms(np.tile([8, 1, 1], len(positions)), np.vstack(positions), cell=spacing * grid, pbc=True)


def charged_water(*cells: int) -> Atoms:
    """With TIP3P's charges."""
    box = water_box(*cells)
    box.set_initial_charges(np.where(box.numbers == 8, -0.834, 0.417))
    return box


def small_crystals() -> list[Atoms]:
    """64 different eight-atom rock salts, with bonds as long as the covalent radii say."""
    metals, partners, crystals = METALS.split(), PARTNERS.split(), []
    for index in range(64):
        pair = metals[index % len(metals)], partners[index % len(partners)]
        bond = sum(covalent_radii[atomic_numbers[symbol]] for symbol in pair)
        crystals.append(rattled(bulk("".join(pair), "rocksalt", 2 * bond, cubic=True), index))
    return crystals


def trajectory(atoms: Atoms, steps: int, seed: int = 0) -> list[Atoms]:
    """Frames that differ by about a step of MD. They end on the same one whatever their number."""
    frames = [atoms.copy() for _ in range(steps)]
    for step, frame in enumerate(reversed(frames)):
        frame.rattle(0.01, rng=np.random.default_rng([seed, step]))
    return frames
