"""The loop around the steps: settings, schedules, stopping and going on, and the report."""

import shutil
import signal
import subprocess

import numpy as np
import pytest
from known_models import FIXTURES, TINY
from playwright.sync_api import sync_playwright
from running import MLIPD, needs, until
from safetensors.numpy import load_file
from trainings import FRAMES, SMALL, alloys, description, errors, history, refused, succeed, train, written

STORED = sorted(FIXTURES.glob("training/versions/*"))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return written(tmp_path_factory.mktemp("data") / "alloys.xyz", alloys())


def untimed(records):
    return [{**record, "seconds": None} for record in records]


def test_a_stopped_or_killed_run_ends_as_an_unbroken_one_on_any_threads(data, tmp_path):
    settings = [*SMALL, "epochs=40", "schedule={kind: plateau, patience: 1}", "references.trainable=true"]
    expected, output = train(tmp_path / "whole.mlipd", data, *settings, "--threads=1"), tmp_path / "broken.mlipd"
    command = [MLIPD, "train", f"--data={data}", f"--output={output}", *settings]
    metrics, stops = output.with_suffix(".metrics.jsonl"), []
    for epochs, number, interval in [(3, signal.SIGKILL, 0), (8, signal.SIGTERM, 60), (13, signal.SIGKILL, 0.01)]:
        with subprocess.Popen(
            [*command, f"checkpoint_seconds={interval}"], stderr=subprocess.PIPE, text=True
        ) as process:
            until(lambda epochs=epochs: metrics.exists() and metrics.read_text().count("\n") > epochs)
            process.send_signal(number)
            assert ("interrupted; the same command goes on" in process.stderr.read()) == (number == signal.SIGTERM)
        stops.append(description(output.with_suffix(".checkpoint"), "mlipd.training")["progress"]["steps"])
    assert 0 < stops[0] < stops[1] <= stops[2] < expected[-1]["steps"]
    assert f"after {stops[2]} steps" in succeed(*command[1:], "--threads=3").stderr
    assert output.read_bytes() == (tmp_path / "whole.mlipd").read_bytes()
    assert untimed(history(output)) == untimed(expected)


def test_a_checkpoint_is_only_for_its_own_run(data, tmp_path):
    output, checkpoint = tmp_path / "out.mlipd", tmp_path / "out.checkpoint"
    command = ["train", f"--data={data}", f"--output={output}", *SMALL, "schedule.kind=constant", "epochs=2"]
    succeed(*command)
    kept = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert 'loss.forces.kind was "mse", and is "mae"' in refused(*command, "loss.forces.kind=mae")
    assert "the data has changed" in refused(*command, f"--data={data}")
    assert "--dtype was" in refused(*command, "--dtype=float64")
    assert kept == {path: path.read_bytes() for path in tmp_path.iterdir()}

    succeed(*command, "epochs=4", "optimizer.learning_rate=0.01")
    longer = output.read_bytes()
    whole = checkpoint.read_bytes()
    for damaged in [b"", whole[:-9], whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:], longer]:
        checkpoint.write_bytes(damaged)
        assert "damaged, or no checkpoint" in refused(*command)
    checkpoint.write_bytes(whole.replace(b'{\\"version\\":1,\\"identity', b'{\\"version\\":9,\\"identity'))
    assert "a newer mlipd" in refused(*command)
    succeed(*command, "epochs=4", "--restart")
    assert output.read_bytes() == longer


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_checkpoints_of_every_version_go_on(folder, tmp_path):
    """`fixtures/generate_checkpoint.py` has written the checkpoint, and the model that two more epochs gave."""
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    assert "going on from" in succeed("train", tmp_path / "config.yaml", "--dtype=float64", "epochs=4").stderr
    found, expected = (load_file(tmp_path / f"{name}.mlipd") for name in ["run", "expected"])
    for name in expected.keys() - {"mlipd.crc32"}:
        np.testing.assert_allclose(found[name], expected[name], 0, 1e-7, err_msg=name)
    stored = errors(folder / "expected.mlipd", folder / "frames.xyz", "--property=size", "--dtype=float64")
    assert stored == pytest.approx({**history(tmp_path / "run.mlipd")[-1]["validation"], "frames": 2})


def test_schedules_and_batches(data, tmp_path):
    def run(*settings):
        return train(tmp_path / "out.mlipd", data, *SMALL, "--restart", *settings)[1:]

    whole = ["batch={structures: null, edges: 1000000}", "optimizer.learning_rate=1e-3"]
    records = run(*whole, "epochs=6", "schedule={warmup_epochs: 2, floor: 0.1}")
    cosine = 0.1 + 0.9 * (1 + np.cos(np.pi * np.arange(4) / 4)) / 2
    assert [record["learning_rate"] for record in records] == pytest.approx(1e-3 * np.array([0.5, 1, *cosine]))
    assert [record["steps"] for record in records] == [1, 2, 3, 4, 5, 6]
    assert run("epochs=1", "batch.edges=1")[0]["steps"] == 36 > run("epochs=1", "batch.edges=400")[0]["steps"] > 9

    still = ["optimizer.learning_rate=1e-30", "schedule={kind: plateau, warmup_epochs: 0, patience: 2, factor: 0.5}"]
    records = run(*still, "patience=3", "loss.forces.weight={1: 25, 3: 2.5}", "loss.energy.weight=0")
    assert [record["learning_rate"] / 1e-30 for record in records] == pytest.approx([1, 1, 0.5, 0.5, 0.25])
    squares = [record["validation_loss"] / record["validation"]["forces_rmse"] ** 2 for record in records]
    assert squares == pytest.approx([25, 25, 2.5, 2.5, 2.5])


def test_the_best_model_is_kept(data, tmp_path):
    validation, output = written(tmp_path / "valid.xyz", alloys(5, seed=1)), tmp_path / "out.mlipd"
    wild = ["optimizer={learning_rate: 0.2, average: 0}", "schedule.kind=constant", "patience=3", "epochs=500"]
    records = train(output, data, *SMALL, f"data.validation={validation}", *wild)
    best = min(records, key=lambda record: record["validation_loss"])
    assert best["epoch"] == records[-1]["epoch"] - 3 > 0
    assert errors(output, validation) == {**best["validation"], "frames": 5}
    problem = refused("train", f"--data={data}", f"-o={output}", *SMALL, "--restart", "optimizer.learning_rate=1e9")
    assert "diverged in epoch 1" in problem


def test_a_seed_fixes_the_split(data, tmp_path):
    def said(*settings):
        options = [f"--data={data}", f"-o={tmp_path}/out.mlipd", "--restart", "--model=7net-0", "epochs=0"]
        return succeed("train", *options, "data.limit=20", "data.test_fraction=0.25", *settings).stdout

    assert said() == said("seed=0") != said("seed=1")
    assert said().splitlines()[1].split() == ["frames", "13", "2", "5"]


def test_a_file_has_its_own_paths_and_is_overridden(data, tmp_path):
    shutil.copy(data, tmp_path / "alloys.xyz")
    text = "architecture: {channels: 4, harmonics: 1}\ndata:\n  train: alloys.xyz\noutput: out.mlipd\nepochs: 9\n"
    (config := tmp_path / "lr=1.yaml").write_text(text)
    succeed("train", config, "epochs=2")
    assert len(history(tmp_path / "out.mlipd")) == 3


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("epoch=3", "there is no key `epoch`, expected one of"),
        ("loss.forces.kind=l2", "loss.forces.kind: unknown variant `l2`"),
        ("loss.forces.weight={5: 1}", "loss.forces.weight: give a number of 0 or more"),
        ("optimizer.learning_rate=-1", "optimizer.learning_rate is -1.0, but must be above 0.0"),
        ("data.validation_fraction=1", "below 1.0"),
        ("freeze=layer7", '"layer7", which is no part of the model'),
        ("freeze=all", "nothing to train"),
        ("architecture.kind=mace", "both a model and an architecture"),
        ("properties.energy=", 'cannot be named "energy"'),
        ("properties.x.normalisers=[z]", "use per_atom, mean_std, rms or references"),
        ("head=other", 'no head "other"'),
        (f"model={FIXTURES}/ani/tiny.info", "only MACE and SevenNet"),
        ("epochs=[", "epochs: "),
    ],
)
def test_wrong_settings(setting, cause, tmp_path):
    command = ["train", f"--model={TINY}", f"--data={FRAMES}", f"--output={tmp_path}/out.mlipd"]
    assert cause in refused(*command, setting, status=2)
    assert not any(tmp_path.iterdir())


def test_no_input_and_no_other_run_is_written_over(data, tmp_path):
    command = ["train", f"--data={data}", f"--output={(output := tmp_path / 'out.mlipd')}"]
    with subprocess.Popen([MLIPD, *command, *SMALL, "epochs=100000"], stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: output.with_suffix(".metrics.jsonl").exists() and history(output))
            assert "another run is writing it" in refused(*command, *SMALL)
        finally:
            process.terminate()
    assert "it is an input" in refused(*command, f"--model={output}")
    assert "ends in .mlipd" in refused(*command[:2], f"--output={tmp_path}/out.model", *SMALL)
    assert "should end in .json" in refused("references", data, f"--output={output}")
    assert "it is an input" in refused("test", f"--data={data}", f"--output={data}")


def test_a_run_outlives_the_reader_of_its_messages(data, tmp_path):
    command = [MLIPD, "train", f"--data={data}", f"--output={tmp_path}/out.mlipd", *SMALL, "epochs=3"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert process.returncode == 0 and (tmp_path / "out.report.html").exists()


@needs("chromium")
def test_the_reports_in_a_browser(tmp_path):
    name = "<img src=x onerror=alert(1)>&amp;"
    data, output = written(tmp_path / f"{name}.xyz", alloys()), tmp_path / f"{name}.mlipd"
    records = train(output, data, *SMALL, "epochs=5")
    succeed("test", f"--model={output}", f"--data={data}", f"--report={tmp_path}/test.html")
    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        for event in ["request", "console", "dialog"]:
            page.on(event, lambda each: events.append(each))
        for path, plots in [(tmp_path / "test.html", 3), (output.with_suffix(".report.html"), 8)]:
            page.goto(path.as_uri())
            assert name in page.locator("h1").text_content() and name in page.locator("li").first.text_content()
            assert [svg.bounding_box()["width"] > 300 for svg in page.locator("figure svg").all()] == [True] * plots
            assert page.locator("circle").count() > 500
        cells = page.locator("tr", has_text="forces_mae").locator("td").all_text_contents()
        assert float(cells[2]) == pytest.approx(records[-1]["validation"]["forces_mae"], rel=1e-3)
        assert len(events) == 2
