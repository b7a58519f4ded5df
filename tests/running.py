"""Running the installed command."""

import contextlib
import os
import re
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from known_models import MODELS

import mlipd

MLIPD = Path(sysconfig.get_path("scripts")) / "mlipd"


def run(*arguments, program=MLIPD, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run([program, *arguments], capture_output=True, text=True, timeout=120, env=environment)


def serve(*arguments):
    return mlipd.LocalServer([str(argument) for argument in arguments])


INSTRUCTION_SETS = re.search("this processor has (.*)", run("serve", "--instruction-set=?").stderr)[1].split(", ")


SOFTWARE_GPU = re.search(r"^(wgpu:\d+) .*; software", run("doctor", "--model=/").stdout, re.MULTILINE)
GPU = SOFTWARE_GPU[1] if SOFTWARE_GPU else "wgpu"
"""The software Vulkan device, which every machine can have."""

if os.environ.get("CI") and not SOFTWARE_GPU:
    raise RuntimeError("CI needs a software Vulkan device")

needs_gpu = pytest.mark.skipif(not SOFTWARE_GPU, reason="there is no software Vulkan device (mesa-vulkan-drivers)")

ENGINES = [*INSTRUCTION_SETS, pytest.param(GPU, marks=needs_gpu)]


class Servers(contextlib.ExitStack):
    """Servers that have every model, each started when it is first asked for."""

    def __init__(self):
        super().__init__()
        self.started = {}

    def address(self, dtype, engine=INSTRUCTION_SETS[0], threads=2):
        # A GPU's server takes minutes to compile, on one core. So there is one for each type, and both start at once.
        wanted = (dtype, engine, 2 if engine == GPU else threads)
        if wanted not in self.started:
            keys = [(each, GPU, 2) for each in ["float32", "float64"]] if engine == GPU else [wanted]
            with ThreadPoolExecutor() as pool:
                for key, server in zip(keys, pool.map(self._start, keys), strict=True):
                    self.started[key] = self.enter_context(server)
        return self.started[wanted].address

    def client(self, *options, **named):
        return mlipd.Client(self.address(*options, **named))

    @staticmethod
    def _start(key):
        dtype, engine, threads = key
        where = [f"--device={GPU}"] if engine == GPU else ["--device=cpu", f"--instruction-set={engine}"]
        models = [f"--model={model.name}={model.source}" for model in MODELS]
        return serve(f"--dtype={dtype}", f"--threads={threads}", *where, *models)


@contextlib.contextmanager
def logged(path, *arguments, log="info", **variables):
    """The address of a server whose log goes to a file."""
    command = [MLIPD, "serve", "--listen=127.0.0.1:0", "--exit-with-stdin", *arguments]
    environment = {**os.environ, "MLIPD_LOG": log, **{name: str(value) for name, value in variables.items()}}
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with path.open("w") as file, subprocess.Popen(command, stderr=file, env=environment, **streams) as process:
        line = process.stdout.readline()
        assert line.startswith("listening on "), path.read_text()
        yield line.split()[-1]
