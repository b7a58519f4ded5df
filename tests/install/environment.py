"""Python environments other than the one that runs the tests."""

import os
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from running import MLIPD

import mlipd

ROOT = Path(__file__).parents[2]


def output(*command, cwd=None, **variables):
    """What a command that must succeed prints."""
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment)
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout


def uv(*arguments, **variables):
    return output(sys.executable, "-m", "uv", "--system-certs", *arguments, **variables)


def copy_package(python):
    """Gives that interpreter the mlipd that is installed here, which takes no build."""
    packages = Path(output(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    [record] = [file.locate() for file in metadata.files("mlipd") if file.name == "RECORD"]
    for folder in [Path(mlipd.__file__).parent, Path(record).parent]:
        shutil.rmtree(packages / folder.name, ignore_errors=True)
        shutil.copytree(folder, packages / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(MLIPD, python.parent)
