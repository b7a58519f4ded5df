"""The calculator in ASE's own tools, and in phonopy."""

from unittest import mock

import ase.db
import ase.io
import ase.mep
import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.eos import calculate_eos
from ase.md.npt import NPT
from ase.optimize import BFGS, FIRE
from ase.vibrations import Vibrations
from known_models import TINY
from samples import rattled, silicon, water
from service import Service

import mlipd
from mlipd._connection import Channel
from mlipd.neb import NEB


@pytest.fixture(scope="module")
def address():
    with mlipd.LocalServer([f"--model=tiny={TINY}", "--model=7net-0", "--dtype=float64"]) as server:
        yield server.address


@pytest.fixture
def calculator(address):
    return mlipd.RemoteCalculator(address, "7net-0")


def band(kind, address, shared=False, count=7, model="tiny", **options):
    """Water whose angle opens. With `shared`, all images have one calculator."""
    images = [rattled(water(), 0.02, seed) for seed in range(count)]
    one = mlipd.RemoteCalculator(address, model)
    for index, image in enumerate(images):
        image.positions[0, 2] -= 0.6 * index / count
        image.calc = one if shared else mlipd.RemoteCalculator(address, model)
    return kind(images, **{"method": "improvedtangent", "allow_shared_calculator": shared, **options})


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (NEB, {"climb": True}),
        (NEB, {"shared": True}),
        (NEB, {"parallel": True}),
        (NEB, {"method": "aseneb"}),
        (NEB, {"method": "string"}),
        (NEB, {"remove_rotation_and_translation": True}),
        (ase.mep.NEB, {"parallel": True}),
    ],
)
def test_a_band_follows_the_serial_one_bit_for_bit(address, tmp_path, kind, options):
    bands = {"ours": band(kind, address, **options), "ase": band(ase.mep.NEB, address, **options | {"parallel": False})}
    frames = {}
    for name, each in bands.items():
        with FIRE(each, logfile=None, trajectory=str(tmp_path / f"{name}.traj")) as optimiser:
            optimiser.run(fmax=1e-9, steps=4)
        frames[name] = ase.io.read(tmp_path / f"{name}.traj", ":")
    assert len(frames["ours"]) == 35 and frames["ours"][3] != frames["ours"][-4]
    for index, (ours, theirs) in enumerate(zip(*frames.values(), strict=True)):
        np.testing.assert_array_equal(ours.positions, theirs.positions)
        assert index % 7 in (0, 6) or ours.get_potential_energy() == theirs.get_potential_energy()


@pytest.mark.parametrize("options", [{}, {"shared": True}, {"parallel": True}])
def test_a_step_is_one_call_with_only_the_images_that_have_moved(options):
    def spy(name):
        return mock.patch.object(Channel, name, autospec=True, side_effect=getattr(Channel, name))

    with Service() as service, spy("evaluate") as single, spy("evaluate_directly") as streams:
        FIRE(band(NEB, service.address, model=None, **options), logfile=None).run(fmax=1e-9, steps=4)
        assert (single.call_count, streams.call_count) == (0, 5)
        assert service.metric("batch_structures_sum") == 7 + 4 * 5


def test_the_images_share_batches():
    with Service("--batch-time=1000", "--threads=1", "--instruction-set=plain", model="7net-0") as service:
        ours = band(NEB, service.address, count=12, model=None)
        ours.get_forces()
    assert max(image.calc.batch_size for image in ours.images) > 1


def test_a_band_takes_other_calculators_and_follows_changes(address):
    ours, theirs = band(NEB, address), band(ase.mep.NEB, address)
    for change in [
        lambda images: None,
        lambda images: setattr(images[2], "calc", EMT()),
        lambda images: images[3].calc.set(terms=[mlipd.D3("pbe")]),
        lambda images: images[4].calc.set(model="7net-0"),
        lambda images: images[5].set_constraint(FixAtoms([0])),
    ]:
        change(ours.images)
        change(theirs.images)
        np.testing.assert_array_equal(ours.get_forces(), theirs.get_forces())


@pytest.mark.parametrize("parallel", [False, True])
def test_a_band_names_the_image_that_fails(address, parallel):
    ours = band(NEB, address, parallel=parallel)
    ours.images[4].positions[1] = ours.images[4].positions[0]
    with pytest.raises(mlipd.InvalidRequestError, match="image 4: atoms 0 and 1"):
        ours.get_forces()


def test_vibrations_agree_with_the_hessian(calculator, tmp_path):
    atoms = molecule("H2O", calculator=calculator)
    BFGS(atoms, logfile=None).run(fmax=1e-4)
    vibrations = Vibrations(atoms, name=tmp_path / "vib", delta=1e-3, nfree=4)
    vibrations.run()
    np.testing.assert_allclose(vibrations.get_vibrations().get_hessian_2d(), calculator.get_hessian(atoms), atol=1e-3)
    # Three translations and three rotations cost nothing. In 1/cm.
    frequencies = vibrations.get_frequencies()
    assert abs(frequencies[:6]).max() < 20 and frequencies[6:].real.min() > 1000


def test_an_equation_of_state_agrees_with_the_stress(calculator, tmp_path):
    atoms = bulk("Si", "diamond", 5.46)
    atoms.calc = calculator
    eos = calculate_eos(atoms, npoints=7, eps=0.01, trajectory=str(tmp_path / "eos.traj"))
    volume, _, modulus = eos.fit()
    frames = ase.io.read(tmp_path / "eos.traj", ":")
    pressure = np.polynomial.Polynomial.fit(eos.v, [-frame.get_stress()[:3].mean() for frame in frames], 3)
    assert abs(pressure(volume)) < 1e-3 * units.GPa
    assert -volume * pressure.deriv()(volume) == pytest.approx(modulus, rel=1e-2)


@pytest.mark.filterwarnings("ignore:.*NPT")
def test_npt_conserves_its_energy_while_the_cell_moves(calculator):
    atoms = rattled(bulk("Si", "diamond", 5.4, cubic=True))
    atoms.calc, volume = calculator, atoms.get_volume()
    settings = {"temperature_K": 300, "externalstress": units.GPa, "ttime": 50 * units.fs}
    dynamics = NPT(atoms, 0.5 * units.fs, pfactor=(50 * units.fs) ** 2 * 100 * units.GPa, **settings)
    energies = []
    dynamics.attach(lambda: energies.append((dynamics.get_gibbs_free_energy(), atoms.get_potential_energy())))
    dynamics.run(100)
    conserved, potential = np.ptp(energies, axis=0)
    assert conserved < 0.02 * potential and atoms.get_volume() > 1.005 * volume


@pytest.mark.parametrize("name", ["out.traj", "out.extxyz", "out.db"])
def test_each_step_is_written_with_its_own_results(address, tmp_path, name):
    atoms, terms = silicon(), [mlipd.D3("pbe", cutoff=8)]
    atoms.calc = mlipd.RemoteCalculator(address, "tiny", terms=terms, outputs=["stresses", "binding_energy"])
    for _ in FIRE(atoms, logfile=None).irun(fmax=1e-9, steps=3):
        if name.endswith(".traj"):
            with ase.io.Trajectory(tmp_path / name, "a") as trajectory:
                trajectory.write(atoms)
        else:
            ase.io.write(tmp_path / name, atoms, append=True)
    frames = ase.io.read(tmp_path / name, ":")
    assert len({frame.get_potential_energy() for frame in frames}) == 4
    for frame, result in zip(frames, mlipd.Client(address).evaluate(frames, "tiny", terms=terms), strict=True):
        # Extended XYZ keeps eight decimals.
        assert frame.get_potential_energy() == pytest.approx(result.energy, abs=1e-7)
        assert frame.get_forces() == pytest.approx(result.forces, abs=1e-7)
        assert frame.get_stress() == pytest.approx(result.stress, abs=1e-7)


def test_phonopy_finds_the_hessian_as_its_force_constants(calculator):
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    def to_ase(cell):
        return ase.Atoms(cell.symbols, cell.positions, cell=cell.cell, pbc=True)

    unit = bulk("SiC", "zincblende", 4.38)
    cell = PhonopyAtoms(unit.get_chemical_symbols(), cell=unit.cell.array, scaled_positions=unit.get_scaled_positions())
    # This supercell has less symmetry than the crystal.
    phonons = Phonopy(cell, supercell_matrix=np.diag([2, 2, 1]), primitive_matrix=np.eye(3), is_symmetry=False)
    phonons.generate_displacements(distance=1e-3, is_plusminus=True)
    phonons.forces = np.array([calculator.get_forces(to_ase(each)) for each in phonons.supercells_with_displacements])
    phonons.produce_force_constants(calculate_full_force_constants=True)
    hessian = calculator.get_hessian(to_ase(phonons.supercell)).reshape(8, 3, 8, 3).transpose(0, 2, 1, 3)
    assert np.abs(hessian).max() > 10
    np.testing.assert_allclose(phonons.force_constants, hessian, rtol=0, atol=1e-3)
