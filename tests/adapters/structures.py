"""The structures that every adapter is tried on. They have only elements that every model here covers."""

from ase import Atoms
from ase.build import bulk, graphene, molecule


def _rattled(atoms):
    # Without ties, a model that keeps only the nearest neighbours has one answer.
    atoms.rattle(0.05, seed=1)
    return Atoms(numbers=atoms.numbers, positions=atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def _changed(atoms, **attributes):
    atoms = atoms.copy()
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


WATER = _rattled(molecule("H2O"))
SHEAR = [(1.02, 0.03, -0.05), (0.0, 0.97, 0.08), (0.01, 0.0, 1.04)]
CRYSTAL = _rattled(bulk("SiC", "zincblende", 4.36) * (2, 1, 1))
CRYSTAL.set_cell(CRYSTAL.cell @ SHEAR, scale_atoms=True)
SLAB = _rattled(graphene(a=2.55, vacuum=8) * (2, 1, 1))

STRUCTURES = {
    "lone atom": Atoms("H"),
    "water": WATER,
    "crystal": CRYSTAL,
    "ethanol": _rattled(molecule("CH3CH2OH")),
    "slab": SLAB,
    "distant pair": Atoms("H2", [(0, 0, 0), (0, 0, 20)]),
    "cation": _changed(WATER, info={"charge": 1, "spin": 2}),
    "triplet": _changed(WATER, info={"charge": 0, "spin": 3}),
    "atom in a box": Atoms("O", cell=[14, 15, 16], pbc=True),
    "wire": _rattled(Atoms("C2", [(7, 7, 0), (7, 7, 1.3)], cell=[14, 14, 2.6], pbc=[False, False, True])),
    "silicon": _rattled(bulk("Si", "diamond", 5.43, cubic=True)),
    "last atom": Atoms("O"),
}

_MOVED = CRYSTAL.positions.copy()
_MOVED[1] += 3 * CRYSTAL.cell[0] - 2 * CRYSTAL.cell[2]

RESTATED = {
    "far water": ("water", _changed(WATER, positions=WATER.positions + 5000)),
    "water with a small cell": ("water", _changed(WATER, cell=[1, 1, 1])),
    "left-handed crystal": ("crystal", _changed(CRYSTAL, cell=CRYSTAL.cell[[1, 0, 2]])),
    "skewed crystal": ("crystal", _changed(CRYSTAL, cell=[(1, 0, 0), (0, 1, 0), (2, 0, 1)] @ CRYSTAL.cell.array)),
    "unwrapped crystal": ("crystal", _changed(CRYSTAL, positions=_MOVED)),
    "flat slab": ("slab", _changed(SLAB, cell=[*SLAB.cell[:2], (0, 0, 0)])),
    "slab outside its cell": ("slab", _changed(SLAB, positions=SLAB.positions - (0, 0, 8))),
}
"""Each is one of those above, written in another way."""
