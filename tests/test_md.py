"""Molecular dynamics on the server, and what the Python client keeps of it. `dynamics/tests` has the statistics."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.constraints import FixAtoms
from ase.md.verlet import VelocityVerlet
from known_models import FIXTURES
from samples import rattled, silicon, water

import mlipd

MODEL, CHEAP = "7net-0", "mace-l2"
NPT = {"ensemble": "npt", "temperature": 300, "pressure_gpa": 0.5, "seed": 1}


def moving(atoms):
    atoms.set_velocities(0.03 * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    return atoms


def heavy_water():
    return moving(water(masses=[16, 2.014, 3.016], constraint=FixAtoms([0])))


@pytest.mark.parametrize("start", [moving(molecule("CH3OH")), moving(silicon()), heavy_water()])
def test_nve_follows_velocity_verlet(servers, client, start):
    frames, atoms = [], start.copy()
    result = client.md(start, MODEL, ensemble="nve", steps=100, timestep_fs=0.5, logger=frames.append)
    atoms.calc = mlipd.RemoteCalculator(servers.address("float64"), MODEL)
    for frame, _ in zip(frames, VelocityVerlet(atoms, 0.5 * units.fs).irun(100), strict=True):
        np.testing.assert_allclose(frame.atoms.positions, atoms.positions, rtol=0, atol=1e-8)
        np.testing.assert_allclose(frame.atoms.get_momenta(), atoms.get_momenta(), rtol=0, atol=1e-7)
        assert (frame.kinetic_energy, frame.temperature) == pytest.approx(
            (atoms.get_kinetic_energy(), atoms.get_temperature())
        )
    assert (result.steps, frames[-1].time_fs, result.atoms) == (100, 50, frames[-1].atoms)
    assert abs(atoms.positions - start.positions).max() > 0.05


@pytest.mark.parametrize(
    ("temperature", "targets"),
    [
        (250, [250] * 5),
        (0, [0] * 5),
        (mlipd.LinearSchedule(0, 800), [0, 200, 400, 600, 800]),
        (mlipd.TriangleSchedule(100, 700, 15), [100, 500, 500, 100, 500]),
    ],
)
def test_schedules_are_followed(client, temperature, targets):
    gas, frames = Atoms("H1000", 20.0 * np.array(list(np.ndindex(10, 10, 10)))), []
    options = {"steps": 20, "friction_per_fs": 10, "seed": 0, "interval": 5}
    client.md(gas, CHEAP, temperature=temperature, logger=frames.append, **options)
    assert [frame.target_temperature for frame in frames] == pytest.approx(targets)
    assert [frame.atoms.get_temperature() for frame in frames] == pytest.approx(targets, rel=0.1)


def test_a_seed_fixes_a_run_and_systems_get_their_own_numbers(client):
    def ends(**options):
        return [result.energy for result in client.md([water(), water()], CHEAP, steps=3, temperature=300, **options)]

    assert ends(seed=2**64 - 1) == ends(seed=2**64 - 1)
    assert len({*ends(seed=0), *ends(seed=1), *ends(), *ends()}) == 8


def test_npt_moves_the_cell_towards_the_pressure(client):
    options = {**NPT, "steps": 20, "barostat_time_fs": 200}
    pressed, pulled = (client.md(silicon(), MODEL, **options | {"pressure_gpa": each}).atoms for each in (5, -5))
    assert pressed.get_volume() < silicon().get_volume() < pulled.get_volume()
    cell = client.md(silicon(), MODEL, **options, mask=[0, 0, 1, 0, 0, 0]).atoms.cell
    assert (cell[:, :2] == silicon().cell[:, :2]).all() and cell[0, 2] != silicon().cell[0, 2]


def test_a_system_that_blows_up_ends_alone_with_its_last_good_frame(client):
    frames, options = [], {"steps": 200, "ensemble": "nve", "timestep_fs": 5}
    with pytest.warns(UserWarning, match="1 of 2 simulations failed"):
        blown, sound = client.md([rattled(water()), silicon()], MODEL, logger=frames.append, **options)
    last = [frame for frame in frames if frame.index == 0][-1]
    assert 0 < blown.steps == last.step < 200 and blown.atoms == last.atoms and np.isfinite(blown.energy)
    assert blown.error.startswith(f"step {last.step + 1}: atom") and "timestep_fs" in blown.error
    assert (sound.steps, sound.error) == (200, None)


def test_loggers_and_trajectories_get_the_same_frames(client, tmp_path):
    first, second = [], []
    options = {"logger": [first.append, second.append], "trajectory": tmp_path / "{}.traj", "interval": 4}
    client.md([silicon(), silicon()], CHEAP, steps=10, **NPT, **options)
    assert first == second
    for index in range(2):
        frames, stored = (
            [frame for frame in first if frame.index == index],
            ase.io.read(tmp_path / f"{index}.traj", ":"),
        )
        assert [frame.step for frame in frames] == [atoms.info["mlipd_step"] for atoms in stored] == [0, 4, 8]
        for frame, atoms in zip(frames, stored, strict=True):
            assert (atoms, atoms.get_potential_energy()) == (frame.atoms, frame.energy)
            assert (atoms.get_momenta() == frame.atoms.get_momenta()).all()


def test_until_ends_a_system(client):
    options = {"steps": 10**12, "temperature": 300, "interval": 3}
    results = client.md([water()] * 2, CHEAP, until=lambda frame: frame.step > 5 + 3 * frame.index, **options)
    assert [(result.steps, result.converged) for result in results] == [(6, True), (9, True)]


def test_a_run_that_is_broken_off_goes_on_as_if_it_had_not_been(client, tmp_path):
    def interrupt(frame):
        if frame.step == 16:
            raise KeyboardInterrupt

    options = {"steps": 30, "interval": 2, "checkpoint_interval": 5, **NPT}
    whole = client.md(silicon(), CHEAP, trajectory=tmp_path / "whole.traj", **options)
    options |= {"trajectory": tmp_path / "parts.traj", "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        client.md(silicon(), CHEAP, logger=interrupt, **options)
    frames = []
    resumed = client.md(silicon(), CHEAP, logger=frames.append, **options | {"seed": None})
    assert frames[0].step == 16 and (resumed.atoms, resumed.energy) == (whole.atoms, whole.energy)
    assert ase.io.read(tmp_path / "parts.traj", ":") == ase.io.read(tmp_path / "whole.traj", ":")
    assert client.md(silicon(), CHEAP, **options | {"steps": 34}).steps == 34
    assert [atoms.info["mlipd_step"] for atoms in ase.io.read(tmp_path / "parts.traj", ":")] == [*range(0, 35, 2)]


def test_a_checkpoint_of_something_else_is_refused_and_kept(client, tmp_path):
    options = {"model": CHEAP, "steps": 2, "temperature": 300, "checkpoint": (path := tmp_path / "state")}
    client.md(water(), **options)
    content = path.read_bytes()
    for atoms, changed, words in [
        (rattled(water()), {}, "another first structure"),
        (water(), {"terms": [mlipd.D3("pbe")]}, "terms"),
        (water(), {"temperature": 301}, "differs in `temperature"),
        (water(masses=[16, 2, 2]), {}, "differs in `masses"),
        (water(), {"model": MODEL}, "another model"),
    ]:
        with pytest.raises(mlipd.Error, match=words):
            client.md(atoms, **options | changed)
        assert path.read_bytes() == content
    for damaged in [b"", b"text", content[:30], content[:-1], content[:100] + b"\xff" + content[101:]]:
        path.write_bytes(damaged)
        with pytest.raises(mlipd.InvalidRequestError, match="checkpoint"):
            client.md(water(), **options)


def test_a_checkpoint_of_another_model_fails_alone(client, tmp_path):
    options = {"steps": 2, "temperature": 300, "checkpoint": tmp_path / "{}"}
    client.md(water(), MODEL, **options)
    with pytest.warns(UserWarning, match="1 of 2 .* structure 0: the checkpoint was made with another model"):
        assert client.md([water(), water()], CHEAP, **options)[1].steps == 2


def test_velocities_in_unknown_units_are_refused(client):
    atoms = water()
    atoms.arrays["velocities"] = np.ones((3, 3))
    with pytest.raises(mlipd.InvalidRequestError, match="units"):
        client.md(atoms, CHEAP, steps=1, temperature=300)
    assert not client.md(atoms, CHEAP, steps=1, ensemble="nve", initial_temperature=300).atoms.has("velocities")


def test_a_checkpoint_of_version_1_resumes(client, tmp_path):
    """The file is what this call left with `steps=5`."""
    (path := tmp_path / "state").write_bytes((FIXTURES / "versions/1/simulation.checkpoint").read_bytes())
    start = Atoms("Si2", [(0, 0, 0), (1.3, 1.4, 1.35)], cell=2.7 * (1 - np.eye(3)), pbc=True)
    frames, options = [], {"steps": 10, "terms": [mlipd.D3("pbe")], **NPT}
    resumed = client.md(start, CHEAP, checkpoint=path, logger=frames.append, **options)
    assert frames[0].step == 6
    np.testing.assert_allclose(resumed.atoms.positions, client.md(start, CHEAP, **options).atoms.positions, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"temperature": None}, ValueError, "needs a temperature"),
        ({"temperature": -1}, ValueError, "temperature"),
        ({"ensemble": "nve"}, ValueError, "initial_temperature"),
        ({"ensemble": "npt"}, ValueError, "pressure_gpa"),
        ({"pressure_gpa": 0}, ValueError, "ensemble='npt'"),
        ({"seed": -1}, ValueError, "seed"),
        ({"interval": 0}, ValueError, "interval"),
        ({"trajectory": "one.traj"}, ValueError, "for its index"),
        ({"trajectory": "{}.xyz"}, ValueError, ".traj"),
        ({"checkpoint": "/absent/{}"}, FileNotFoundError, "no folder"),
        (NPT, mlipd.InvalidRequestError, "no volume"),
    ],
)
def test_bad_options_are_named(client, options, error, words):
    with pytest.raises(error, match=words):
        client.md([water(), water()], CHEAP, **{"steps": 1, "temperature": 300, **options})
