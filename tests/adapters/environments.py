"""One Python environment for each package, made on first use under `.work`."""

import os
import subprocess
import sys
from pathlib import Path

WORK = Path(__file__).parent / ".work"

# A version of Python, and what to install, step by step.
RECIPES = {
    "aimnet": ("3.12", ["torch==2.8.0 aimnet==0.2.0 nvalchemi-toolkit-ops==0.6.0"]),
    "chgnet": ("3.12", ["torch==2.8.0 chgnet==0.4.2"]),
    "fairchem": ("3.12", ["torch==2.8.0 fairchem-core==2.21.0"]),
    # GemNet is in fairchem 1 only. Its two extensions are compiled here, against the torch that is installed.
    "gemnet": (
        "3.11",
        [
            "torch==2.4.1 fairchem-core==1.10.0 scipy==1.14.1 setuptools<80 wheel",
            "--no-build-isolation torch-scatter==2.1.2 torch-sparse==0.6.18",
        ],
    ),
    "orb": ("3.12", ["torch==2.8.0 orb-models==0.7.0"]),
    "torchsim": ("3.12", ["torch==2.8.0 torch-sim-atomistic==0.6.2 aimnet==0.2.0"]),
    # Here TorchSim is the server's client.
    "torchsim-client": ("3.12", ["torch-sim-atomistic==0.8.0 grpcio hpack protobuf pytest"]),
}
ASE = "ase==3.30.0"


def python(name):
    """The interpreter of an environment. uv links their common packages, which are several gigabytes."""
    folder, (version, steps) = WORK / name, RECIPES[name]
    interpreter, stamp, wanted = folder / "bin" / "python", folder / "recipe.txt", "\n".join([version, ASE, *steps])
    if not stamp.exists() or stamp.read_text() != wanted:
        uv, variables = [sys.executable, "-m", "uv", "--quiet", "--system-certs"], {**os.environ, "FORCE_ONLY_CPU": "1"}
        # pyenv offers only the version that is asked of it.
        create = [*uv, "venv", "--clear", "--python", version, folder]
        subprocess.run(create, check=True, env={**variables, "PYENV_VERSION": version})
        for step in steps:
            install = [*uv, "pip", "install", "--python", interpreter, ASE, *step.split()]
            subprocess.run(install, check=True, env=variables)
        stamp.write_text(wanted)
    return interpreter
