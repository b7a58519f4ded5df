"""Running the installed command."""

import contextlib
import os
import re
import shutil
import subprocess
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from known_models import MODELS, TOLERANCES

import mlipd

MLIPD = Path(sysconfig.get_path("scripts")) / "mlipd"


def run(*arguments, program=MLIPD, timeout=120, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run([program, *arguments], capture_output=True, text=True, timeout=timeout, env=environment)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)
    return result


def needs(*programs):
    """Skips a test unless those are on the path. CI must have them."""
    missing = ", ".join(program for program in programs if not shutil.which(program))
    if missing and os.environ.get("CI"):
        raise RuntimeError(f"CI needs {missing}")
    return pytest.mark.skipif(bool(missing), reason=f"there is no {missing}; .ci/run installs it")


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
    """Servers that are each started when first asked for. Those on the CPU have every model."""

    def __init__(self):
        super().__init__()
        self.on_cpu, self.on_gpu, self.gpu_servers = {}, {}, self.enter_context(contextlib.ExitStack())

    def address(self, dtype, engine=INSTRUCTION_SETS[0], threads=2, model=None):
        if engine == GPU:
            return self._gpu_address(dtype, model)
        key = (dtype, engine, threads)
        if key not in self.on_cpu:
            options = [f"--dtype={dtype}", "--device=cpu", f"--instruction-set={engine}", f"--threads={threads}"]
            # The plain kernels are so slow that they would otherwise get no batch of several.
            self.on_cpu[key] = self.enter_context(serve(*options, "--batch-time=1000", *map(_option, MODELS)))
        return self.on_cpu[key].address

    def client(self, *options, **named):
        return mlipd.Client(self.address(*options, **named))

    def _gpu_address(self, dtype, model):
        # Mesa keeps only so many kernels compiled, so a server has one model. It compiles on one core, so both types
        # start at once.
        def start(dtype):
            return self.gpu_servers.enter_context(serve(f"--dtype={dtype}", f"--device={GPU}", _option(model)))

        if (model.name, dtype) not in self.on_gpu:
            self.on_gpu = {}
            self.gpu_servers.close()
            with ThreadPoolExecutor() as pool:
                started = zip(TOLERANCES, pool.map(start, TOLERANCES), strict=True)
                self.on_gpu = {(model.name, each): server for each, server in started}
        return self.on_gpu[model.name, dtype].address


def _option(model):
    return f"--model={model.name}={model.source}"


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
