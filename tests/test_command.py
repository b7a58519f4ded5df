"""The command, as a shell sees them."""

import importlib.metadata
import json
import os
import re
import signal
import subprocess

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from known_models import TINY
from running import MLIPD, run
from samples import silicon, water

import mlipd


@pytest.fixture
def write(tmp_path):
    def write(*frames):
        ase.io.write(tmp_path / "in put.extxyz", frames)
        return tmp_path / "in put.extxyz"

    return write


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_json_is_the_same_in_process_and_from_a_server(write, servers):
    path = write(silicon() * 4, water(), silicon())
    local = run("eval", path, "--json", "--model=7net-mf-0", "--head=PBE", "--dtype=float64")
    remote = run("eval", path, "--json", "--model=7net-mf-0", "--head=PBE", "--server", servers.address("float64"))
    assert (local.returncode, local.stdout) == (0, remote.stdout)
    expected = servers.client("float64").evaluate(ase.io.read(path, ":"), "7net-mf-0", "PBE")
    for line, result in zip(lines(local), expected, strict=True):
        assert (line["energy"], line["forces"]) == (result.energy, result.forces.tolist())
        assert line["stress"] == (None if result.stress is None else result.stress.tolist())


def test_the_default_is_a_table_from_7net_0(write):
    [_, row] = run("eval", write(Atoms("O"))).stdout.splitlines()
    assert [float(cell) for cell in row.split()[:4]] == pytest.approx([0, 1, -1.941353, 0], abs=1e-5)


def test_labels_survive_beside_the_predictions(write):
    atoms = silicon()
    atoms.info.update(REF_energy=-3.25, comment='a "quoted" = text', charge=0)
    atoms.arrays["REF_forces"] = np.full((2, 3), 0.25)
    atoms.calc = SinglePointCalculator(atoms, energy=-1.5, forces=np.full((2, 3), 0.5))
    path = write(atoms, water())
    expected = lines(run("eval", path, "--model", TINY, "--json"))
    # Twice and in place: the second run replaces the first one's predictions.
    for _ in range(2):
        result = run("eval", path, "--model", TINY, "-o", path)
        assert (result.returncode, result.stderr.count("takes no total charge")) == (0, 1)
    crystal, molecule = ase.io.read(path, ":")
    assert (crystal.get_potential_energy(), crystal.info["REF_energy"]) == (-1.5, -3.25)
    assert crystal.info["comment"] == atoms.info["comment"]
    assert (crystal.get_forces() == 0.5).all()
    assert (crystal.arrays["REF_forces"] == 0.25).all()
    assert crystal.info["mlipd_energy"] == expected[0]["energy"]
    assert crystal.arrays["mlipd_forces"].tolist() == expected[0]["forces"]
    assert crystal.info["mlipd_stress"].tolist() == expected[0]["stress"]
    assert "mlipd_stress" not in molecule.info


def test_a_bad_frame_fails_alone(write, tmp_path):
    path = write(water(), Atoms("Mo"), water())
    result = run("eval", path, "--model", TINY, "--json")
    assert result.returncode == 1
    assert "frame 1: atom 0 is Mo" in result.stderr
    assert ["error" in line for line in lines(result)] == [False, True, False]
    assert run("eval", path, "--model", TINY, "-o", tmp_path / "out.xyz").returncode == 1
    frames = ase.io.read(tmp_path / "out.xyz", ":")
    assert ["mlipd_energy" in frame.info for frame in frames] == [True, False, True]
    assert 'atom 0 is Mo, which model "l2"' in frames[1].info["mlipd_error"]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("3\n\nO 0 0 0\nH 1 0", [], "line 4"),
        ("", [], "no frames"),
        ("1\ncharge=abc\nO 0 0 0\n", [], "`charge` must be numeric"),
        ("1\n\nMo 0 0 0\n", [], "1 of 1 frames failed"),
        ("1\n\nO 0 0 0\n", ["--head=none"], 'no head "none"'),
    ],
)
def test_a_failed_run_leaves_the_output_as_it_was(tmp_path, text, options, cause):
    (tmp_path / "in.xyz").write_text(text)
    (tmp_path / "out.xyz").write_text("earlier")
    result = run("eval", tmp_path / "in.xyz", "--model", TINY, "-o", tmp_path / "out.xyz", *options)
    assert result.returncode == 1
    assert cause in result.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"in.xyz": text, "out.xyz": "earlier"}


def test_the_output_keeps_its_links_and_permissions(write, tmp_path):
    command, link, target = ["eval", write(water()), "--model", TINY, "-o"], tmp_path / "link", tmp_path / "target"
    link.symlink_to("target")
    run(*command, link)
    target.chmod(0o666)
    run(*command, link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o666)
    text = target.read_text()
    with target.open("a") as log:
        subprocess.run([MLIPD, *command, "/dev/stdout"], stdout=log, check=True)
    assert target.read_text() == 2 * text
    for wrong, cause in [
        ("out.cif.gz", "not .cif"),
        ("CONTCAR", "not a POSCAR"),
        ("none/out.xyz", "No such file"),
        ("", "directory"),
    ]:
        assert cause in run(*command, tmp_path / wrong).stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_server_keeps_its_port_and_stops_on_a_signal(write, stop):
    with subprocess.Popen([MLIPD, "serve", "--model", TINY, "--listen=127.0.0.1:0"], stdout=subprocess.PIPE) as server:
        try:
            address = server.stdout.readline().decode().split()[-1]
            client = mlipd.Client(address)
            assert client.evaluate([water()])
            assert "cannot listen" in run("serve", "--listen", address).stderr
            server.send_signal(stop)
            assert server.wait(15) == 0
        finally:
            server.kill()
    assert f'no result from an mlipd server at "{address}"' in run("eval", write(water()), "--server", address).stderr


@pytest.mark.parametrize("remote", [False, True])
def test_bench_reports_what_it_did(write, servers, remote):
    target = ["--server", servers.address("float32"), "--model=mace-l2"] if remote else ["--model", TINY]
    [report] = lines(run("bench", write(water()), *target, "--clients=8", "--seconds=0.2", "--json"))
    assert report["evaluations"] >= report["clients"] == 8
    assert report["microseconds_per_atom"] == pytest.approx(1e6 / (3 * report["evaluations_per_second"]))
    assert 0 < report["latency_ms"]["p50"] <= report["latency_ms"]["p99"] <= 1e3 * report["seconds"]
    assert 1 <= report["batch_size"]["mean"] <= report["batch_size"]["max"] <= 8
    assert "atom 0 is Cu" in run("bench", *target).stderr


def test_the_threads_follow_the_affinity():
    command = [MLIPD, "serve", "--model", TINY, "--listen=127.0.0.1:0"]
    one = {min(os.sched_getaffinity(0))}
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=lambda: os.sched_setaffinity(0, one)) as server:
        line = next(line for line in server.stderr if b"threads" in line).decode()
        server.kill()
    assert line.endswith("threads: 1\n")


COMMANDS = re.findall(r"^  (?!help|mlipd)([a-z]+) ", run("--help").stdout, re.MULTILINE)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_of_each_command_have_options_that_it_has(command):
    usage, examples = run(command, "--help").stdout.split("Examples:\n")
    assert examples.splitlines() and all(line.startswith(f"  mlipd {command}") for line in examples.splitlines())
    assert set(re.findall(r" (--?[a-z-]+)", examples)) <= set(re.findall(r" (--?[a-z-]+)", usage))


def test_bash_completes_commands_and_options():
    assert {"eval", "ipi", "strain", "completions"} <= set(COMMANDS)
    script = (
        'source <("$0" completions bash); COMP_WORDS=(mlipd "$@"); COMP_CWORD=$#; _mlipd mlipd "${@: -1}" "${@: -2:1}"'
    )
    for words, expected in [(["ev"], "eval"), (["ipi", "--connecti"], "--connections")]:
        assert run("-c", script + '; echo "${COMPREPLY[@]}"', MLIPD, *words, program="bash").stdout.split() == [
            expected
        ]


def test_the_version_and_the_statuses(write):
    assert run("--version").stdout == f"mlipd {importlib.metadata.version('mlipd')}\n"
    piped = run("eval", write(water()), "--model", TINY)
    assert (piped.returncode, piped.stderr) == (0, "")
    assert [run(*words).returncode for words in [["eval", "/none"], ["eval"], ["evaluate"], []]] == [1, 2, 2, 2]
