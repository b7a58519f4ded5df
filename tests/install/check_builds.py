"""Each way to install, from outside the checkout and into a fresh environment. Those from git take the last commit."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from install.environment import ROOT, output
from install.lowest import tomllib
from known_models import TINY
from running import MLIPD, run
from samples import silicon

import mlipd

MISTAKE = """\
import mlipd

mlipd.Client().evaluate([])[0].energy.upper()
"""


@pytest.fixture(autouse=True)
def outside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ["PYTHONPATH", "VIRTUAL_ENV"]:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def cargo():
    """Variables with which a build starts from a copy of what the checkout has compiled."""
    flags = tomllib.loads((ROOT / ".cargo/config.toml").read_text())["build"]["rustflags"]
    with tempfile.TemporaryDirectory() as target:
        for part in [".fingerprint", "build", "deps"]:
            if (ROOT / "target/release" / part).is_dir():
                shutil.copytree(ROOT / "target/release" / part, Path(target) / "release" / part, symlinks=True)
        yield {"CARGO_TARGET_DIR": target, "RUSTFLAGS": " ".join(flags)}


def pip_install(source, **variables):
    """The interpreter of a new environment."""
    output(sys.executable, "-m", "venv", "environment")
    python = Path.cwd() / "environment/bin/python"
    output(python, "-m", "pip", "install", source, **variables)
    return python


def check_package(python):
    installed = [each["name"].lower() for each in json.loads(output(python, "-m", "pip", "list", "--format=json"))]
    assert "mlipd" in installed and not [name for name in installed if "torch" in name or "nvidia" in name]

    shutil.copy(Path(__file__).with_name("main_job.py"), ".")
    assert output(python, "main_job.py") == "relaxed 4 crystals\n"

    # Most of ASE has no annotations.
    mypy = [sys.executable, "-m", "mypy", "--strict", "--untyped-calls-exclude=ase", f"--python-executable={python}"]
    output(*mypy, "main_job.py")
    Path("mistake.py").write_text(MISTAKE)
    assert '"float" has no attribute "upper"' in run(*mypy[1:], "mistake.py", program=mypy[0]).stdout

    check_files(python.with_name("mlipd"), ["silicon.xyz", "POSCAR", "silicon.cif"])


def check_files(command, names):
    """With nothing on the path, so that the command finds no Python but one that it was installed with."""
    for name in names:
        ase.io.write(name, silicon())
        result = json.loads(output(command, "eval", name, f"--model={TINY}", "--json", PATH=""))
        with mlipd.local_server(TINY) as server:
            [expected] = mlipd.Client(server.address).evaluate([ase.io.read(name)])
        assert result["energy"] == pytest.approx(expected.energy, rel=0, abs=1e-6)
        np.testing.assert_allclose(result["forces"], expected.forces, rtol=0, atol=1e-6)


def check_bare(command):
    assert output(command, "--version") == output(MLIPD, "--version")
    check_files(command, ["silicon.xyz", "POSCAR"])
    ase.io.write("silicon.cif", silicon())
    result = run("eval", "silicon.cif", f"--model={TINY}", program=command, PATH="")
    assert result.returncode == 1 and "pip install" in result.stderr and not result.stdout


def test_the_wheel(cargo):
    output(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir=wheels", ROOT, **cargo)
    [wheel] = Path("wheels").iterdir()
    check_package(pip_install(wheel))


def test_pip_from_git(cargo):
    check_package(pip_install(f"git+{ROOT.as_uri()}", PIP_NO_CACHE_DIR=1, **cargo))


def test_cargo_from_git(cargo):
    output("cargo", "install", "--git", ROOT.as_uri(), "--root=bare", "mlipd", **cargo)
    check_bare(Path.cwd() / "bare/bin/mlipd")
