"""An environment with the lowest Python and the lowest releases that pyproject.toml claims."""

import sys

from install.environment import ROOT, copy_package, output, uv

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
TEST_TOOLS = ["grpcio-health-checking", "opentelemetry-api", "prometheus-client", "pytest", "pytest-xdist", "trustme"]


def create(folder, extras=(), tools=()):
    """Its interpreter. Without the lowest Python on this machine, that is of the running version."""
    claims = [*PROJECT["dependencies"], *(each for extra in extras for each in PROJECT["optional-dependencies"][extra])]
    python, version = folder / "bin/python", PROJECT["requires-python"].removeprefix(">=")
    try:
        uv("venv", "--no-project", "--no-python-downloads", "--python", version, folder, PYENV_VERSION=version)
    except AssertionError:
        uv("venv", "--no-project", "--python", sys.executable, folder)
    install = ["pip", "install", "--python", python, "--only-binary=:all:"]
    # Alone first, so that nothing that they depend on can raise them.
    uv(*install, "--resolution=lowest", "--no-deps", *claims)
    pins = uv("pip", "freeze", "--python", python).split()
    uv(*install, *claims, *pins, *TEST_TOOLS, *tools)
    copy_package(python)
    print(output(python, "--version").strip(), *pins)
    return python


def pytest(python, *arguments):
    """What it prints, unless a test fails."""
    return output(python, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", *arguments, cwd=python.parents[1])
