"""`RemoteModel`, in an environment that has TorchSim. `make test-adapters` runs it."""

from pathlib import Path

import environments
import pytest
from install.environment import ROOT, copy_package, output


@pytest.fixture(scope="module")
def python():
    python = environments.python("torchsim-client")
    copy_package(python)
    return python


def test_the_remote_model(python):
    printed = output(python, "-m", "pytest", "--capture=no", Path(__file__).with_name("remote_model.py"))
    print(printed)
    assert "skipped" not in printed


def test_the_example(python, tmp_path):
    lines = output(python, ROOT / "examples/torchsim_md.py", cwd=tmp_path).splitlines()
    energies = {line.split(":")[0]: float(line.split()[1]) for line in lines}
    assert energies == pytest.approx({"Al4": -3.7, "Cu4": -4.1, "Si8": -5.4, "Ge8": -4.6}, abs=0.1)


def test_importing_mlipd_imports_no_torch(python):
    assert output(python, "-c", "import sys, mlipd, mlipd.lammps; print('torch' in sys.modules)") == "False\n"
