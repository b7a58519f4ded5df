"""`mlipd relax` and `mlipd md`."""

import os
import pty
import signal
import subprocess

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from known_models import TINY
from replicas import Replica, paced
from running import MLIPD, run, until
from samples import rattled, silicon, water

import mlipd

LOCAL = [f"--model={TINY}", "--dtype=float64"]


def written(path, *structures):
    ase.io.write(path, structures)
    return path


def assert_like(atoms, result):
    np.testing.assert_allclose(atoms.positions, result.atoms.positions, rtol=0, atol=1e-8)
    np.testing.assert_allclose(atoms.cell, result.atoms.cell, rtol=0, atol=1e-8)
    np.testing.assert_allclose(atoms.get_momenta(), result.atoms.get_momenta(), rtol=0, atol=1e-8)
    np.testing.assert_allclose(atoms.get_forces(), result.atoms.get_forces(), rtol=0, atol=1e-8)
    assert atoms.get_potential_energy() == pytest.approx(result.energy, abs=1e-8)
    assert atoms.info["mlipd_step"] == result.steps


@pytest.mark.parametrize("remote", [False, True])
def test_relax_gives_what_python_does(servers, client, tmp_path, remote):
    first, second = silicon(), rattled(silicon(), seed=1)
    first.info["REF_energy"], second.constraints = -1.5, [FixAtoms([1])]
    source, out = written(tmp_path / "in.extxyz", first, second), tmp_path / "out.extxyz"
    where = f"--server={servers.address('float64')}" if remote else "--dtype=float64"
    options = ["--model=7net-0", "--term=d3:pbe", "--cell", "--pressure-gpa=2", "--mask=xx,yy,zz", "--optimizer=bfgs"]
    done = run("relax", source, "-o", out, where, *options)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.count("converged") == 2
    options = {"terms": [mlipd.D3("pbe")], "cell": True, "pressure_gpa": 2, "mask": [1, 1, 1, 0, 0, 0]}
    results = client.relax(ase.io.read(source, ":"), "7net-0", optimizer="bfgs", **options)
    for atoms, result in zip(frames := ase.io.read(out, ":"), results, strict=True):
        assert_like(atoms, result)
        np.testing.assert_allclose(atoms.get_stress(), result.atoms.get_stress(), rtol=0, atol=1e-10)
        assert atoms.info["mlipd_converged"] is True
    assert frames[0].info["REF_energy"] == -1.5 and frames[1].constraints[0].index == [1]


def test_md_gives_what_python_does(client, tmp_path):
    held = water(masses=[16, 2, 3], constraint=FixCartesian([1], [True, False, True]), momenta=np.full((3, 3), 0.1))
    source, out = written(tmp_path / "in.extxyz", held, silicon()), tmp_path / "out.extxyz"
    options = ["--steps=12", "--timestep-fs=0.5", "--temperature=100", "--ramp-to=500", "--period=8", "--seed=4"]
    done = run("md", source, "-o", out, *LOCAL, *options, f"--trajectory={tmp_path}/{{}}.extxyz", "--interval=5")
    assert done.returncode == 0 and done.stdout.count("finished") == 2
    options = {"steps": 12, "timestep_fs": 0.5, "temperature": mlipd.TriangleSchedule(100, 500, 8), "seed": 4}
    results = client.md(ase.io.read(source, ":"), "mace-l2", **options)
    for atoms, result in zip(ase.io.read(out, ":"), results, strict=True):
        assert_like(atoms, result)
    assert [atoms.info["mlipd_time_fs"] for atoms in ase.io.read(tmp_path / "1.extxyz", ":")] == [0, 2.5, 5]


def test_the_status_tells_a_failure_from_too_few_steps(tmp_path):
    source, out = written(tmp_path / "in.extxyz", water(), Atoms("Mo")), tmp_path / "out.extxyz"
    done = run("relax", source, "-o", out, *LOCAL, "--steps=1", "--fmax=1e-9")
    assert done.returncode == 1 and "system 1: atom 0 is Mo" in done.stderr
    good, bad = ase.io.read(out, ":")
    assert (good.info["mlipd_step"], good.info["mlipd_converged"], bad.calc) == (1, False, None)
    assert "Mo" in bad.info["mlipd_error"]
    assert run("relax", written(source, water()), "-o", out, *LOCAL, "--steps=1", "--fmax=1e-9").returncode == 3


@pytest.mark.parametrize(
    ("column", "options", "status", "words"),
    [
        ("fixed:I:1", ["--temperature=1"], 1, "constraint"),
        ("velo:R:1", ["--temperature=1"], 1, "units"),
        ("mass:R:1", ["--temperature=1"], 1, "masses"),
        ("move_mask:R:1", ["--temperature=1"], 1, "move_mask"),
        ("tag:R:1", [], 2, "--temperature"),
        ("tag:R:1", ["--temperature=1", "--ensemble=npt"], 2, "--pressure-gpa"),
        ("tag:R:1", ["--temperature=1", "--checkpoint=OUT"], 1, "two purposes"),
        ("tag:R:1", ["--temperature=1", "--trajectory=/absent/a.xyz"], 1, "cannot write"),
    ],
)
def test_a_refusal_leaves_the_output_alone(tmp_path, column, options, status, words):
    (source := tmp_path / "in.xyz").write_text(f"1\nProperties=species:S:1:pos:R:3:{column}\nH 0 0 0 2\n")
    (out := tmp_path / "out.xyz").write_text("kept")
    done = run("md", source, "-o", out, *LOCAL, "--steps=1", *(each.replace("OUT", str(out)) for each in options))
    assert done.returncode == status and words in done.stderr and out.read_text() == "kept"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_goes_on_after_a_kill(tmp_path, how):
    source = written(tmp_path / "in.extxyz", silicon())

    def command(name, steps):
        files = [f"--{each}={tmp_path}/{name}.{each}.xyz" for each in ["output", "trajectory", "checkpoint"]]
        return ["md", source, *LOCAL, *files, f"--steps={steps}", "--temperature=50", "--seed=1", "--interval=3"]

    with subprocess.Popen([MLIPD, *command("parts", 10**9), "--checkpoint-interval=50"]) as process:
        until((tmp_path / "parts.checkpoint.xyz").exists)
        process.send_signal(how)
    steps = 3 * (tmp_path / "parts.trajectory.xyz").read_text().count("mlipd_step") + 10
    assert [run(*command(name, steps)).returncode for name in ["parts", "whole"]] == [0, 0]
    for each in ["output", "trajectory"]:
        assert (tmp_path / f"parts.{each}.xyz").read_text() == (tmp_path / f"whole.{each}.xyz").read_text()


def test_a_trajectory_that_was_edited_is_not_cut(tmp_path):
    source, frames = written(tmp_path / "in.extxyz", water()), tmp_path / "frames.xyz"
    command = ["md", source, "-o", tmp_path / "out.xyz", *LOCAL, "--temperature=50", f"--trajectory={frames}"]
    command.append(f"--checkpoint={tmp_path}/state")
    assert run(*command, "--steps=3").returncode == 0
    text = frames.read_bytes()
    for edited in [b"\n" + text, text.replace(b"\n", b"\r"), text[:-1], text.replace(b"mlipd_step", b"step")]:
        frames.write_bytes(edited)
        assert "not as the run of the checkpoint left it" in run(*command, "--steps=5").stderr
        assert frames.read_bytes() == edited
    frames.write_bytes(text + text[:40])
    assert "going on from" in run(*command, "--steps=5").stderr
    assert [atoms.info["mlipd_step"] for atoms in ase.io.read(frames, ":")] == [*range(6)]


def test_it_rides_out_a_restart_and_shows_its_progress(tmp_path):
    source, (option, token) = written(tmp_path / "in.extxyz", silicon(), water()), paced(tmp_path, 200)
    command = ["md", source, "--steps=100", "--temperature=50", "--seed=1", "--checkpoint-interval=9", "-o"]
    (screen, terminal), environment = pty.openpty(), {**os.environ, "MLIPD_TOKEN": token, "TERM": "xterm"}
    with Replica(option, token=token) as first:
        remote = [MLIPD, *command, tmp_path / "remote.xyz", f"--server={first.address}"]
        with subprocess.Popen(remote, stderr=terminal, env=environment) as process:
            until(lambda: first.answered() > 140)
            first.stop()
            with Replica(address=first.address) as second:
                assert process.wait(60) == 0 and second.answered() < 150
    assert b"/200 steps" in os.read(screen, 65536)
    assert run(*command, tmp_path / "local.xyz", f"--model={TINY}", "--threads=1").returncode == 0
    assert (tmp_path / "remote.xyz").read_text() == (tmp_path / "local.xyz").read_text()


def test_a_reader_that_leaves_hides_no_failure(tmp_path):
    atoms = water(info={"V": 12.5})
    source, out = written(tmp_path / "in.extxyz", atoms), tmp_path / "out.extxyz"

    def status(*words):
        reading, writing = os.pipe()
        os.close(reading)
        with os.fdopen(writing) as closed:
            return subprocess.run([MLIPD, *words, source, "-o", out, *LOCAL], stdout=closed).returncode

    assert status("md", "--steps=3", "--temperature=10", "--trajectory=/dev/stdout") == 1
    assert status("relax", "--steps=1", "--fmax=1e-9") == 3
    assert status("md", "--steps=3", "--temperature=10") == 0 and ase.io.read(out).info["V"] == 12.5


def test_a_trajectory_may_go_to_a_named_pipe(tmp_path):
    source, options = written(tmp_path / "in.extxyz", water()), ["--steps=50", "--temperature=10", "--interval=1"]
    os.mkfifo(pipe := tmp_path / "pipe")
    with subprocess.Popen(["cat", pipe], stdout=subprocess.PIPE, text=True) as reader:
        run("md", source, "-o", tmp_path / "out.extxyz", *LOCAL, *options, f"--trajectory={pipe}")
        assert reader.stdout.read().count("mlipd_step=") == 51
