"""Running the installed command."""

import contextlib
import os
import re
import subprocess
import sysconfig
from pathlib import Path

from known_models import MODELS

import mlipd

MLIPD = Path(sysconfig.get_path("scripts")) / "mlipd"


def run(*arguments, program=MLIPD, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run([program, *arguments], capture_output=True, text=True, timeout=120, env=environment)


def serve(*arguments):
    return mlipd.LocalServer([str(argument) for argument in arguments])


INSTRUCTION_SETS = re.search("this processor has (.*)", run("serve", "--instruction-set=?").stderr)[1].split(", ")


class Servers(contextlib.ExitStack):
    """Servers that have every model, each started when it is first asked for."""

    def __init__(self):
        super().__init__()
        self.started = {}

    def address(self, dtype, instruction_set=INSTRUCTION_SETS[0], threads=2):
        options = (f"--dtype={dtype}", f"--instruction-set={instruction_set}", f"--threads={threads}")
        if options not in self.started:
            models = [f"--model={model.name}={model.source}" for model in MODELS]
            self.started[options] = self.enter_context(serve(*options, *models))
        return self.started[options].address

    def client(self, *options, **named):
        return mlipd.Client(self.address(*options, **named))
