"""The newer models, the Hessian, the model file and the Python worker."""

import json
import subprocess
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from . import structures
from .contenders import MLIPD, Answer, Worker, alternate
from .environments import SHARED, WORK, python, shape, variables
from .peers import compare
from .report import Comparison

ANI = SHARED / "ani/ani-2x_8x.info"


def mh_1() -> Iterator[Comparison]:
    settings = {"model": shape("mh-1-shape"), "head": "omat_pbe"}
    cases = {"Cu 108": structures.copper(3), "MgO 54": structures.magnesia(), "water 192": structures.water_box()}
    yield from compare("MH-1 shape", settings, [{"engine": "mace-torch", **settings}], cases, 15)


def ani() -> Iterator[Comparison]:
    if not ANI.exists():
        raise SystemExit(f"the benchmark of ANI-2x needs its NeuroChem files, with the .info file at {ANI}")
    peers = [{"engine": "torchani", "model": ANI, "script": script} for script in [False, True]]
    for name, atoms, target in [("water 192", structures.water_box(), 5), ("one ethanol", structures.ethanol(), 20)]:
        yield from compare("ANI-2x", {"model": ANI}, peers, {name: atoms}, target)


def hessian() -> Iterator[Comparison]:
    settings, frames = (
        {"model": shape("off23-small-shape"), "dtype": "float64"},
        structures.trajectory(structures.hexanediol(), 5),
    )
    with Worker(engine="mlipd", **settings) as ours, Worker(engine="mace-torch", **settings) as peer:
        for worker in (ours, peer):
            worker.run("hessian", frames[:2])
        (seconds, answer), (theirs, other) = alternate(
            [lambda: ours.run("hessian", frames), lambda: peer.run("hessian", frames[-1:])]
        )
    np.testing.assert_allclose(answer["hessian"], other["hessian"], rtol=0, atol=1e-5)
    yield Comparison("OFF23-small shape in float64, the Hessian of 22 atoms", seconds, "mace-torch", theirs, 20)


def loading() -> Iterator[Comparison]:
    """The whole command, with the file in the system's cache."""

    def inspect(source: object) -> Answer:
        start = time.perf_counter()
        subprocess.run([MLIPD, "inspect", str(source)], check=True, stdout=subprocess.DEVNULL)
        return {"seconds": [time.perf_counter() - start]}

    for label, source in [
        ("`7net-0`", "7net-0"),
        ("MPA-0 shape", shape("mpa-0-shape")),
        ("MH-1 shape", shape("mh-1-shape")),
    ]:
        subprocess.run([MLIPD, "convert", str(source), "-o", path := WORK / "converted.mlipd"], check=True)
        (ours, _), (theirs, _) = alternate([partial(inspect, path), partial(inspect, source)])
        work = f"{label}, `mlipd inspect` of its model file of {path.stat().st_size / 1e6:.0f} MB"
        yield Comparison(work, ours, "Of its checkpoint", theirs, 1, peer=False)


def python_worker() -> Iterator[Comparison]:
    """Both sides run the same package with the same settings."""
    tuning = {key: value for key, value in variables().items() if key.startswith("MALLOC_")}
    lines = [
        "[models.chgnet]",
        f"python = {json.dumps(str(python('chgnet')))}",
        'adapter = "chgnet"',
        'options.model = "0.3.0"',
        *(f'env.{key} = "{value}"' for key, value in tuning.items()),
    ]
    (config := WORK / "chgnet.toml").write_text("\n".join(lines))
    peers, cases = [{"engine": "chgnet", "model": "0.3.0"}], {"Si 64": structures.silicon()}
    yield from compare("CHGNet through the worker", {"model": config}, peers, cases, 1 / 1.05, rounds=25)
