"""Configuring Python models, and finding their workers."""

import json
import re


def configuration(folder, **models):
    """Writes a file with those under `[models]`."""
    path = folder / "mlipd.toml"
    path.write_text("[models]\n" + "".join(f"{name} = {_toml(model)}\n" for name, model in models.items()))
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_toml(item)}" for name, item in value.items()) + " }"
    return json.dumps(value)


def workers(service, model="model"):
    """The process of each worker that a model has had."""
    return [int(pid) for pid in re.findall(f'the worker is ready model="{model}" pid=(\\d+)', service.log())]
