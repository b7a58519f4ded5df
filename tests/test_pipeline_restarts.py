"""Campaigns that are cut short and started again."""

import contextlib
import itertools
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys

import ase.io
import campaigns
import numpy as np
import pytest
from campaigns import Death, dying, pipeline, place, read, waters
from known_models import FIXTURES, TINY
from samples import water

import mlipd
from mlipd import CampaignError, CampaignSummary

WHOLE = CampaignSummary(3, 0, 0, 12)

both_outputs = pytest.mark.parametrize("name", ["out.extxyz", "out.db"])


@pytest.fixture(scope="module")
def address():
    with mlipd.local_server(TINY, "float64", threads=1) as server:
        yield server.address


@pytest.fixture(scope="module")
def tiny(address):
    return mlipd.Client(address)


@pytest.fixture(scope="module")
def undisturbed(tiny, tmp_path_factory):
    """A folder with the finished campaign in each kind of output."""
    folder = tmp_path_factory.mktemp("undisturbed")
    for name in ["out.extxyz", "out.db"]:
        assert pipeline(tiny).run(waters(), folder / name) == WHOLE
    return folder


@pytest.fixture
def finished(undisturbed, tmp_path):
    return shutil.copytree(undisturbed, tmp_path / "finished")


def assert_same(output, undisturbed, tolerance=0.0):
    results, expected = read(output), read(undisturbed / output.name)
    assert [*map(place, results)] == [*map(place, expected)]
    for first, second in zip(results, expected, strict=True):
        assert {**first.info, "mlipd_temperature": 0} == {**second.info, "mlipd_temperature": 0}
        for name in ["positions", "momenta"]:
            np.testing.assert_allclose(first.arrays[name], second.arrays[name], rtol=0, atol=tolerance)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".campaign"}


@both_outputs
@pytest.mark.parametrize("written", [0, 0.5, 1])
def test_a_death_at_each_delivery_loses_and_doubles_nothing(tiny, undisturbed, tmp_path, name, written):
    for deaths in itertools.count():
        with contextlib.suppress(Death), dying(delivery=2 if deaths else 1, written=written):
            assert pipeline(tiny, max_atoms=3 + deaths % 2 * 6).run(waters(), tmp_path / name) == WHOLE
            break
    assert deaths > 3
    assert_same(tmp_path / name, undisturbed)


def test_after_sigkill_dynamics_go_on_from_the_checkpoint(address, tiny, undisturbed, tmp_path):
    name = "out.db"
    killed = subprocess.run([sys.executable, campaigns.__file__, address, tmp_path / name, "9"])
    assert killed.returncode == -signal.SIGKILL
    frames = []
    assert pipeline(tiny, frames.append).run(waters(), tmp_path / name) == WHOLE
    assert [frame.step for frame in frames if frame.index < 2] == [9, 12]
    assert_same(tmp_path / name, undisturbed)


@both_outputs
@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("versions/*/campaign")), ids=lambda path: path.parent.name)
def test_a_campaign_of_each_version_goes_on(tiny, undisturbed, tmp_path, stored, name):
    folder, frames = shutil.copytree(stored, tmp_path / "copy"), []
    assert pipeline(tiny, frames.append).run(folder / "source.extxyz", folder / name) == WHOLE
    assert [frame.step for frame in frames if frame.index < 2] == [9, 12]
    # Its source is rounded, and another processor may have begun it.
    assert_same(folder / name, undisturbed, 1e-5)


@both_outputs
def test_a_finished_campaign_stays_as_it_is_until_its_source_grows(tiny, finished, name):
    before, frames = contents(finished), []
    assert pipeline(tiny, frames.append).run(waters(), finished / name) == WHOLE
    assert not frames and contents(finished) == before
    assert pipeline(tiny).run(waters(4), finished / name) == CampaignSummary(4, 0, 0, 16)
    assert len(read(finished / name)) == 20


def test_other_stages_or_another_source_are_refused(tiny, finished):
    before = contents(finished)
    with mlipd.local_server(FIXTURES / "mace/one-layer.model", "float64", threads=1) as other:
        for changed, source, message in [
            (pipeline(tiny, temperature=400), waters(), "temperature of stage 1 was 300, and is now 400"),
            (pipeline(tiny, until=None), waters(), "until of stage 1"),
            (pipeline(mlipd.Client(other.address)), waters(), "model of stage 0"),
            (mlipd.Pipeline([mlipd.Stage(mlipd.Relax(), tiny)]), waters(), "number was 2"),
            (pipeline(tiny), waters(2), "another source"),
            (pipeline(tiny), waters()[::-1], "another source"),
        ]:
            with pytest.raises(CampaignError, match=message):
                changed.run(source, finished / "out.extxyz")
    assert contents(finished) == before
    assert pipeline(tiny, temperature=300.0).run(waters(), finished / "out.extxyz") == WHOLE


@both_outputs
@pytest.mark.parametrize("change", ["added to", "replaced", "removed", "without its campaign"])
def test_an_output_that_is_not_the_campaigns_is_left_alone(tiny, finished, name, change):
    output = finished / name
    if change == "removed":
        output.unlink()
    elif change == "without its campaign":
        (finished / f"{name}.campaign").unlink()
    else:
        ase.io.write(output, [water()] * 15, append=change == "added to")
    before = contents(finished)
    with pytest.raises(CampaignError, match=r"changed, replaced or removed|no campaign's"):
        pipeline(tiny).run(waters(4), output)
    assert contents(finished) == before


def test_a_record_of_a_later_version_or_of_something_else_is_refused(tiny, finished):
    record = finished / "out.db.campaign"
    for pragma, message in [("user_version = 2", "version 2.*later release"), ("application_id = 1", "not a campaign")]:
        with contextlib.closing(sqlite3.connect(record)) as database:
            database.execute(f"PRAGMA {pragma}")
        with pytest.raises(CampaignError, match=message):
            pipeline(tiny).run(waters(), finished / "out.db")
    record.write_text("Some notes of the user's.")
    with pytest.raises(CampaignError, match="damaged"):
        pipeline(tiny).run(waters(), finished / "out.db")


def test_a_second_process_is_turned_away(address, tiny, undisturbed, tmp_path):
    output, link, errors = tmp_path / "out.extxyz", tmp_path / "link.extxyz", []
    link.symlink_to(output)

    def source():
        yield from waters()
        command = [sys.executable, campaigns.__file__, address, link, "-1"]
        errors.append(subprocess.run(command, capture_output=True, text=True).stderr)

    assert pipeline(tiny, max_atoms=3).run(source(), output) == WHOLE
    assert "out.extxyz.campaign is in use by another run" in errors[0]
    assert_same(output, undisturbed)


@contextlib.contextmanager
def files_limited_to(size):
    """A write stops partway, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("name", "size", "full"),
    [
        ("out.extxyz", 30_000, "out.extxyz.campaign"),
        ("out.extxyz", 600_000, "out.extxyz"),
        ("out.db", 600_000, "out.db"),
    ],
)
def test_a_full_disk_loses_nothing(tiny, tmp_path, monkeypatch, name, size, full):
    monkeypatch.setattr(campaigns.campaign, "_SAVE_SECONDS", 0)
    source = [water(info={"padding": "x" * 20_000}) for _ in range(8)]
    with pytest.raises(CampaignError, match=f"cannot write .*/{full}: "), files_limited_to(size):
        pipeline(tiny, max_atoms=3).run(source, tmp_path / name)
    assert pipeline(tiny).run(source, tmp_path / name) == CampaignSummary(8, 0, 0, 32)
    assert [*map(place, read(tmp_path / name))] == [*itertools.product(range(8), [1], range(0, 13, 3))]
