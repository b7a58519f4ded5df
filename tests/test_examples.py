"""Every script in `examples/`, and the README's commands, run as a user would run them."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import pytest
from ase.build import bulk
from known_models import TINY
from replicas import free_port
from running import MLIPD
from samples import rattled, silicon
from trainings import alloys

ROOT = Path(__file__).parents[1]
DEFAULT_ADDRESS = "127.0.0.1:50051"

# By test_embedding.py, and by `make test-adapters`.
RUN_ELSEWHERE = {"qmmm_water.py", "torchsim_md.py"}
SCRIPTS = sorted({path.name for kind in ["py", "sh"] for path in ROOT.glob(f"examples/*.{kind}")} - RUN_ELSEWHERE)

# Patterns that a script must print, each with the range of the number in it. The ranges are about PBE's values.
EXPECTED = {
    "ase_calculator.py": {r"lattice constant: (\S+)": (5.44, 5.49), r"bulk modulus: (\S+)": (70, 100)},
    "async_client.py": {r"Cu: (\S+)": (3.59, 3.66), r"Au: (\S+)": (4.13, 4.2)},
    "command_line.sh": {r"(?m)^ *5 +8 +(\S+)": (-46, -44)},
    "crystal_campaign.py": {r"(\d+) converged, 0 did not, 0 failed\nThe crystals are in": (1, 1)},
    "inference_batcher.py": {r"N2: (\S+)": (1.09, 1.13), r"NaCl: (\S+)": (2.3, 2.5)},
    "ipi_pimd.sh": {r"(?m)^ *5\.0+e\+01 +(\S+)": (-14.3, -13.3)},
    "lammps_npt.py": {r"(\S+) Å³ an atom": (19.5, 21.5)},
    "many_structures.py": {r"error: atom (\d) is Po": (0, 0), r"lowest of 500: (\S+)": (-4.15, -4.05)},
    "neb_vacancy.py": {r"barrier: (\S+)": (0.55, 0.85)},
    "phonopy_silicon.py": {r"Gamma: (\S+)": (-0.05, 0.05), r"Gamma: .* (\S+) THz": (12, 16)},
    "relax_crystals.py": {r"Si .* a = (\S+)": (5.44, 5.49), r"\[(\d+)/32.*\n\d+ evaluations in": (32, 32)},
}
ARGUMENTS = {"crystal_campaign.py": ["crystals", "--fmax=0.05", "--output=relaxed.extxyz"]}


@contextlib.contextmanager
def started(command, folder, **variables):
    """With the package's commands on the path. Whatever it starts ends with the block."""
    environment = {**os.environ, "PATH": f"{MLIPD.parent}{os.pathsep}{os.environ['PATH']}", **variables}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **streams) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def output(command, folder):
    with started(command, folder) as process:
        out, errors = process.communicate(timeout=300)
    assert process.returncode == 0 and "Traceback" not in errors, f"{command}\n{out}\n{errors}"
    return out


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example(name, tmp_path):
    assert name in EXPECTED, "say there what this example must print"
    (tmp_path / "crystals").mkdir()
    bulk("Si").write(tmp_path / "crystals/POSCAR")
    program = sys.executable if name.endswith(".py") else "bash"
    printed = output([program, ROOT / "examples" / name, *ARGUMENTS.get(name, [])], tmp_path)
    for pattern, (least, most) in EXPECTED[name].items():
        found = re.search(pattern, printed)
        assert found and least <= float(found[1]) <= most, f"{pattern}\n{printed}"


def readme_steps(address):
    """Each block of Python, and each line of shell that does not install or build."""
    text = (ROOT / "README.md").read_text().replace(DEFAULT_ADDRESS, address)
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        assert language in ("python", "sh")
        if language == "python":
            yield [sys.executable, "-c", block]
        else:
            lines = (shlex.split(line, comments=True) for line in block.splitlines())
            yield from (words for words in lines if words and words[0] not in ("pip", "make", "cargo"))


def test_the_readme(tmp_path):
    shutil.copy(TINY, tmp_path / "my.model")
    ase.io.write(tmp_path / "frames.extxyz", [silicon(), rattled(bulk("Cu", cubic=True))])
    ase.io.write(tmp_path / "dft.extxyz", alloys(3)[::2])
    address, printed = f"127.0.0.1:{free_port()}", {}
    with contextlib.ExitStack() as servers:
        for command in readme_steps(address):
            if command[:2] == ["mlipd", "serve"]:
                # The first is the one that the later steps call.
                listen = "127.0.0.1:0" if "serve" in printed else address
                server = servers.enter_context(started(command, tmp_path, MLIPD_LISTEN=listen))
                printed["serve"] = server.stdout.readline()
                assert printed["serve"].startswith("listening on 127.0.0.1:"), server.stderr.read()
            else:
                printed[command[1]] = output(command, tmp_path)
    assert re.search(r"(?s)^-10\.8.*'d3': -0\.", printed["-c"]) and "cpu" in printed["doctor"]
    before, after = (ase.io.read(tmp_path / f"{name}.extxyz", ":") for name in ["predicted", "relaxed"])
    gains = [b.info["mlipd_energy"] - a.get_potential_energy() for a, b in zip(after, before, strict=True)]
    assert len(gains) == 2 and min(gains) > 0
