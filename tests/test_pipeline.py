"""What a pipeline does with each system, and what it puts out."""

import subprocess
import sys

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixBondLength
from campaigns import STEPS, pipeline, place, read, waters
from known_models import FIXTURES, TINY
from running import serve
from samples import copper, silicon, water

import mlipd
from mlipd import MD, CampaignSummary, Pipeline, Relax, Stage

HEADS = FIXTURES / "mace/heads.model"

both_outputs = pytest.mark.parametrize("name", ["out.extxyz", "out.db"])


@pytest.fixture(scope="module")
def tiny():
    with mlipd.local_server(TINY, "float64", threads=1) as server:
        yield mlipd.Client(server.address)


@pytest.fixture(scope="module")
def several():
    with serve(f"--model=tiny={TINY}", f"--model=heads={HEADS}", "--dtype=float64", "--threads=1") as server:
        yield mlipd.Client(server.address)


def test_each_stage_goes_on_from_the_last_with_its_own_server_and_model(tiny, several, tmp_path):
    [head] = [card.heads[-1] for card in several.models() if card.name == "heads"]
    heat, coast = {"steps": 5, "temperature": 300, "seed": 7}, {"steps": 4, "timestep_fs": 0.5, "ensemble": "nve"}
    terms = [mlipd.D3("pbe")]
    stages = [Stage(MD(**heat), tiny), Stage(MD(**coast), several, "heads", head, terms=terms)]
    assert Pipeline(stages).run(iter(waters()), tmp_path / "out.db") == CampaignSummary(3, 0, 0, 0)
    heated = [result.atoms for result in tiny.md(waters(), **heat)]
    frames = []
    several.md(heated, "heads", head, terms=terms, logger=frames.append, **coast)
    expected = sorted((frame for frame in frames if frame.step == 4), key=lambda frame: frame.index)
    for atoms, frame in zip(read(tmp_path / "out.db"), expected, strict=True):
        assert atoms.get_potential_energy() == frame.energy
        np.testing.assert_array_equal(atoms.get_forces(), frame.atoms.get_forces())
        np.testing.assert_array_equal(atoms.get_momenta(), frame.atoms.get_momenta())
        assert atoms.info == {
            "label": f"water-{frame.index}",
            "mlipd_index": frame.index,
            "mlipd_stage": 1,
            "mlipd_step": 4,
            "mlipd_final": True,
            "mlipd_time_fs": 2,
            "mlipd_temperature": pytest.approx(frame.temperature),
        }


def test_each_system_and_stage_has_its_own_random_numbers(tiny, tmp_path):
    stage = Stage(MD(steps=1, temperature=300, initial_temperature=300, seed=1), tiny, sample=True)
    Pipeline([stage, stage]).run([water(), water()], tmp_path / "out.db")
    draws = [atoms.get_momenta()[0, 0] for atoms in read(tmp_path / "out.db") if atoms.info["mlipd_step"] == 0]
    assert len(set(draws)) == 4


@both_outputs
def test_samples_come_at_the_interval_and_the_last_frame_once(tiny, tmp_path, name):
    summaries = []
    summary = pipeline(tiny, until=lambda frame: (frame.index, frame.step) == (1, 6)).run(
        waters(2), tmp_path / name, progress=summaries.append
    )
    assert summary == summaries[-1] == CampaignSummary(2, 0, 0, 6)
    assert [
        (*place(atoms), atoms.info["mlipd_final"], atoms.info.get("mlipd_converged")) for atoms in read(tmp_path / name)
    ] == [
        *[(0, 1, step, False, None) for step in [0, 3, 6, 9]],
        (0, 1, STEPS, True, False),
        *[(1, 1, step, False, None) for step in [0, 3]],
        (1, 1, 6, True, True),
    ]


@both_outputs
def test_a_system_that_cannot_go_on_comes_out_once_with_the_reason(tiny, tmp_path, name):
    class Subclass(FixAtoms):
        pass

    lone, fast = Atoms("H"), Atoms("H", velocities=[(1e200, 0, 0)])
    held = [water(constraint=constraint) for constraint in [FixBondLength(0, 1), Subclass([0])]]
    broken = Atoms("H", [(np.nan, 0, 0)])
    source = [lone, water(), copper(), Atoms(), broken, *held, fast, lone]
    stages = [Stage(Relax(fmax=1e-9, steps=2), tiny), Stage(MD(steps=2, ensemble="nve"), tiny)]
    assert Pipeline(stages, max_atoms=4).run(source, tmp_path / name) == CampaignSummary(2, 1, 6, 0)
    marks = [atoms.info for atoms in read(tmp_path / name)]
    assert [each["mlipd_index"] for each in marks] == list(range(9))
    assert [each["mlipd_stage"] for each in marks] == [1, 0, 0, 0, 0, 0, 0, 1, 1]
    assert (marks[1]["mlipd_converged"], marks[1]["mlipd_step"]) == (False, 2)
    assert [number for number, each in enumerate(marks) if "mlipd_error" in each] == [2, 3, 4, 5, 6, 7]
    for number, word in [(2, "Cu"), (5, "FixBondLength"), (6, "Subclass")]:
        assert word in marks[number]["mlipd_error"]


@both_outputs
def test_what_the_user_gave_survives_and_stale_results_do_not(tiny, tmp_path, name):
    info = {
        "name": "a b",
        "charge": 0,
        "path": "C:\\x\\",
        "REF_energy": -1.5,
        "vector": np.arange(3.0),
        "tree": {"a": 1},
    }
    atoms = silicon()
    atoms.info = {**info, "note": "two\nlines", "energy": 5.0, "mlipd_error": "old", "function": print, "empty": ""}
    arrays = {"REF_forces": np.ones((2, 3)), "site": np.array(["a", "bc"]), "group": np.array([1, 2], np.uint8)}
    atoms.arrays |= {**arrays, "forces": np.ones((2, 3)), "tensors": np.ones((2, 3, 3))}
    atoms.set_masses([30, 29])
    atoms.set_constraint(FixAtoms([1]))
    given = atoms.copy()
    with pytest.warns(UserWarning) as caught:
        pipeline(tiny).run(atoms, tmp_path / name)
    dropped = {"function"} if name == "out.db" else {"function", "tensors", "empty"}
    assert {str(each.message).split("'")[1] for each in caught if "cannot" in str(each.message)} == dropped
    result = read(tmp_path / name)[-1]
    for key, value in {**info, **arrays, "masses": [30, 29]}.items():
        np.testing.assert_equal({**result.info, **result.arrays}[key], value)
    assert result.info["note"].split() == ["two", "lines"]
    assert not {"energy", "mlipd_error"} & result.info.keys()
    assert result.constraints[0].index.tolist() == [1]
    np.testing.assert_allclose(result.positions[1], given.positions[1], atol=1e-8)
    np.testing.assert_allclose(result.get_stress(), tiny.evaluate([result])[0].stress, atol=1e-6)
    assert atoms == given and atoms.info.keys() == given.info.keys()


def test_a_database_can_be_searched_and_feeds_another_campaign(tiny, tmp_path):
    pipeline(tiny).run(waters(2), tmp_path / "first.db")
    assert ase.db.connect(tmp_path / "first.db").get(label="water-1", mlipd_final=True).mlipd_step == STEPS
    Pipeline([Stage(Relax(steps=0), tiny)]).run(str(tmp_path / "first.db"), tmp_path / "second.xyz")
    results = read(tmp_path / "second.xyz")
    assert sorted(atoms.info["label"] for atoms in results) == ["water-0"] * 5 + ["water-1"] * 5
    assert not any("mlipd_time_fs" in atoms.info for atoms in results)


def test_the_budget_bounds_what_is_read_and_what_runs(tiny, tmp_path):
    sizes, running, seen, ended = [3, 3, 3, 12, 3, 3, 3], set(), [], set()

    def source():
        for number, size in enumerate(sizes):
            assert sum(sizes[each] for each in range(number) if each not in ended) <= max(6, sizes[number - 1])
            yield Atoms(f"H{size}", [(0, 0, 2 * height) for height in range(size)])

    def watch(frame):
        running.add(frame.index)
        seen.append(running - ended)
        if frame.step == 20:
            ended.add(frame.index)

    stage = Stage(MD(steps=20, timestep_fs=0.1, ensemble="nve"), tiny, until=watch)
    assert Pipeline([stage], max_atoms=6).run(source(), tmp_path / "out.xyz").finished == len(sizes)
    assert {3} in seen
    assert all(each == {3} or sum(sizes[number] for number in each) <= 6 for each in seen)


def test_a_quick_system_does_not_wait_for_a_slow_one(tiny, tmp_path):
    overtaken = []
    endless = MD(steps=10**9, timestep_fs=0.01, ensemble="nve")
    first = Stage(endless, tiny, interval=20, until=lambda frame: frame.index == 1 or overtaken)
    second = Stage(endless, tiny, until=lambda frame: overtaken.append(frame.index) or True)
    Pipeline([first, second]).run(waters(2), tmp_path / "out.xyz")
    assert [atoms.info["mlipd_index"] for atoms in ase.io.iread(tmp_path / "out.xyz")] == [1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name a model; the server has .*tiny"),
        ({"model": "other"}, "no model 'other'"),
        ({"model": "heads"}, "head must be one of"),
        ({"model": "tiny", "head": "other"}, "head must be one of"),
        ({"model": "none"}, "needs terms"),
        ({"model": "tiny", "terms": mlipd.D3("other")}, "other"),
    ],
)
def test_a_stage_that_would_refuse_everything_stops_the_campaign_before_it_begins(several, tmp_path, options, message):
    stages = [Stage(Relax(), several, "tiny"), Stage(Relax(), several, **options)]
    with pytest.raises(mlipd.InvalidRequestError, match=f"stage 1: .*{message}"):
        Pipeline(stages).run(waters(), tmp_path / "out.xyz")
    assert not list(tmp_path.iterdir())


def test_mistakes_in_the_arguments_are_named(tiny, tmp_path):
    run = pipeline(tiny).run
    for mistake, kind, message in [
        (lambda: Stage(Relax, tiny), TypeError, "task"),
        (lambda: Stage(Relax(), "host:1"), TypeError, "mlipd.Client"),
        (lambda: Stage(Relax(), tiny, sample=10), TypeError, "interval"),
        (lambda: Stage(Relax(), tiny, interval=0), ValueError, "interval"),
        (lambda: Pipeline([]), ValueError, "needs a stage"),
        (lambda: Pipeline([Relax()]), TypeError, "stage 0 is Relax"),
        (lambda: pipeline(tiny, max_atoms=0), ValueError, "max_atoms"),
        (lambda: run(waters(), tmp_path / "out.traj"), ValueError, r"\.extxyz"),
        (lambda: run(tmp_path / "absent.xyz", tmp_path / "a.xyz"), FileNotFoundError, "absent"),
        (lambda: run(waters(), tmp_path / "absent/b.xyz"), mlipd.CampaignError, "no folder"),
        (lambda: run(["water.xyz"], tmp_path / "c.xyz"), TypeError, "structure 0 is str"),
        (lambda: run([Atoms([200])], tmp_path / "d.xyz"), ValueError, "structure 0"),
    ]:
        with pytest.raises(kind, match=message):
            mistake()


def test_without_ray_its_module_names_the_extra():
    program = "import sys; sys.modules['ray'] = None; import mlipd.ray"
    assert (
        "pip install 'mlipd[ray]'"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )


def still(client):
    return mlipd.Pipeline([mlipd.Stage(mlipd.Relax(fmax=1e9), client)])


@pytest.mark.parametrize(("ending", "between"), [("sdf", ""), ("xyz", "\n"), ("extxyz", " \n\n")])
def test_every_structure_of_a_file_is_read(tiny, tmp_path, ending, between):
    if ending == "sdf" and not ase.io.formats.ioformats["sdf"].can_write:
        pytest.skip("this release of ASE writes no SDF")
    ase.io.write(source := tmp_path / f"in.{ending}", water())
    source.write_text(between.join([text := source.read_text()] * 3) + "\n")
    assert still(tiny).run(source, tmp_path / "out.xyz").finished == 3
    source.write_text(text + text[:-30].rpartition("H")[0])
    with pytest.raises(ValueError, match="structure 1, from line"):
        still(tiny).run(source, tmp_path / "cut.xyz")


def test_those_under_way_finish_before_the_source_s_error_is_raised(tiny, tmp_path):
    stage = mlipd.Stage(mlipd.MD(steps=200, temperature=10, timestep_fs=0.1), tiny)
    with pytest.raises(ZeroDivisionError):
        mlipd.Pipeline([stage]).run((water(info={"share": 1 / n}) for n in [2, 1, 0]), tmp_path / "out.xyz")
    assert len(ase.io.read(tmp_path / "out.xyz", ":")) == 2


@pytest.mark.parametrize("info", [{"rings": [[0, 1, 2], [0, 1]]}, {"Lattice": "fcc"}, {"virial": 1.5}, {"none": None}])
def test_no_label_makes_extended_xyz_unreadable(tiny, tmp_path, info):
    with pytest.warns(UserWarning, match=f"cannot hold '{next(iter(info))}'"):
        still(tiny).run([water(info={**info, "kept": 3})], tmp_path / "out.xyz")
    assert ase.io.read(tmp_path / "out.xyz").info["kept"] == 3


def test_occupancies_come_back_from_a_database(tiny, tmp_path):
    still(tiny).run([water(info=(info := {"occupancy": {"0": {"O": 1.0}}}))], tmp_path / "out.db")
    assert read(tmp_path / "out.db")[0].info["occupancy"] == info["occupancy"]
