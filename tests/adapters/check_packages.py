"""Each adapter, through a real server, against its package's own calculator. `make test-adapters` runs it."""

import json
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import environments
import numpy as np
import pytest
from adapters.python_models import configuration, workers
from service import Service
from structures import RESTATED, STRUCTURES

import mlipd

HERE = Path(__file__).parent
VARIABLES = {"PYTHONPATH": str(HERE), "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
FLOAT32 = {"energy": 5e-5, "forces": 2e-4, "stress": 1e-5}
"""eV, eV/Å and eV/Å³. Any other output has the first."""
ALL = {name: (name, atoms) for name, atoms in STRUCTURES.items()} | RESTATED

pytestmark = pytest.mark.filterwarnings("ignore:.*(charge|spin)")


@dataclass
class Case:
    package: str
    variant: str
    adapter: str
    options: dict
    outputs: str = "energy forces stress"
    heads: str = "Default"
    inputs: tuple = ()
    conservative: bool | None = None
    precision: str = "float32"
    environment: str | None = None
    """If it is not the package's own."""
    refuses: dict = field(default_factory=dict)
    """Structures that the package refuses too, each with some words of the error."""


def chgnet(variant, model):
    return Case(
        "chgnet", variant, "chgnet", {"model": model}, "energy forces stress energies magmoms", conservative=True
    )


def fairchem(variant, **facts):
    return Case("fairchem", variant, "fairchem", {"model": "model.pt"}, inputs=("charge", "spin"), **facts)


def orb(variant, options=None, **facts):
    options = options or {"model": "upstream.of_orb:small", "arguments": {"variant": variant}}
    return Case("orb", variant, "orb", options, refuses=dict.fromkeys(["slab", "wire"], "subset of axes"), **facts)


CASES = [
    chgnet("0.3.0", "0.3.0"),
    chgnet("r2scan", "model.pt"),
    fairchem("uma", heads="oc20 omat omol", conservative=True),
    fairchem(
        "esen",
        heads="omol",
        outputs="energy forces",
        conservative=False,
        refuses=dict.fromkeys(["lone atom", "last atom"], "Single atom"),
    ),
    orb("conservative", conservative=True),
    orb("direct", conservative=False, inputs=("charge", "spin")),
    orb("electrostatic", conservative=True, inputs=("charge", "spin")),
    orb("named", {"model": "orb-v3-direct-20-omat", "arguments": {"weights_path": "model.pt"}}, conservative=False),
    Case(
        "torchsim",
        "lennard-jones",
        "torchsim",
        {
            "model": "torch_sim.models.lennard_jones:LennardJonesModel",
            "arguments": {"sigma": 1.0, "epsilon": 0.1, "cutoff": 5.0, "dtype": "float64", "device": "cpu"},
        },
        precision="float64",
    ),
    Case(
        "aimnet",
        "aimnet2",
        "ase",
        {
            "calculator": "aimnet.calculators:AIMNet2ASE",
            "arguments": {"base_calc": "model.pt"},
            "conditions": ["charge"],
        },
        "energy forces stress charges dipole",
        inputs=("charge",),
    ),
    Case(
        "aimnet",
        "torchsim",
        "torchsim",
        {"model": "upstream.of_aimnet:for_torchsim", "arguments": {"path": "model.pt"}, "conditions": ["charge"]},
        inputs=("charge",),
        environment="torchsim",
    ),
    Case(
        "gemnet",
        "direct",
        "ase",
        {"calculator": "fairchem.core:OCPCalculator", "arguments": {"checkpoint_path": "model.pt", "seed": 0}},
        "energy forces",
        refuses=dict.fromkeys(["lone atom", "last atom", "distant pair", "atom in a box"], "AttributeError"),
    ),
]


class Served:
    def __init__(self, case, service, client, reference, report):
        self.case, self.service, self.client, self.reference, self.report = case, service, client, reference, report
        self.heads = case.heads.split()
        self.further = [name for name in case.outputs.split() if name not in FLOAT32]

    def evaluate(self, names, head, client=None):
        structures = [ALL[name][1] for name in names]
        return (client or self.client).evaluate(structures, head=head, outputs=self.further, return_exceptions=True)

    def check(self, name, head, prediction):
        original, atoms = ALL[name]
        expected = self.reference[head][original]
        if original in self.case.refuses:
            assert isinstance(prediction, mlipd.InvalidRequestError), name
            assert self.case.refuses[original] in str(prediction) and self.case.refuses[original] in expected
            return
        assert isinstance(prediction, mlipd.Prediction) and isinstance(expected, dict), (name, prediction, expected)
        has_stress = "stress" in expected and atoms.cell.rank == 3
        assert (prediction.stress is not None) == has_stress, name
        # A dipole depends on the origin and on the atoms' images.
        for output in (
            expected.keys() - (set() if has_stress else {"stress"}) - ({"dipole"} if name in RESTATED else set())
        ):
            found = (vars(prediction) | prediction.outputs)[output]
            difference = np.abs(found - np.array(expected[output])).max()
            tolerance = 1e-9 if self.case.precision == "float64" else FLOAT32.get(output, FLOAT32["energy"])
            assert difference <= tolerance, (name, head, output)
            self.report[output] = max(self.report.get(output, 0), difference)


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case.package}-{case.variant}")
def served(request, tmp_path_factory):
    case, folder = request.param, tmp_path_factory.mktemp("model")
    python, report = environments.python(case.environment or case.package), {}
    command = [python, HERE / "reference.py", case.package, case.variant, case.heads, case.outputs]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=folder, env=os.environ | VARIABLES)
    model = {"python": str(python), "adapter": case.adapter, "options": case.options, "env": VARIABLES}
    with (
        Service("--config", configuration(folder, model=model), model=None) as service,
        mlipd.Client(service.address) as client,
    ):
        yield Served(case, service, client, json.loads((folder / "reference.json").read_text()), report)
    print("\nLargest differences:", ", ".join(f"{name} {size:.0e}" for name, size in sorted(report.items())))


def test_the_card_says_what_the_model_is(served):
    (card,), case = served.client.models(), served.case
    assert set(card.outputs) == set(case.outputs.split())
    assert (card.heads, card.inputs) == (tuple(served.heads), case.inputs)
    assert (card.conservative, card.precision) == (case.conservative, case.precision)


def test_each_structure_alone_is_as_the_package_has_it(served):
    for head in served.heads:
        for name in ALL:
            served.check(name, head, *served.evaluate([name], head))


def test_a_mixed_batch_is_as_the_package_has_it(served):
    names = list(ALL) * 2
    for name, prediction in zip(names, served.evaluate(names, served.heads[0]), strict=True):
        served.check(name, served.heads[0], prediction)


def test_sixteen_clients_share_batches_whatever_their_heads(served):
    names = [name for name, (original, _) in ALL.items() if original not in served.case.refuses]
    together = threading.Barrier(16)

    def simulate(index):
        head, sizes = served.heads[index % len(served.heads)], []
        with mlipd.Client(served.service.address) as client:
            client.models()
            together.wait(60)
            for step in range(4):
                name = names[(index + 5 * step) % len(names)]
                (prediction,) = served.evaluate([name], head, client)
                served.check(name, head, prediction)
                sizes.append(prediction.batch_size)
        return sizes

    with ThreadPoolExecutor(16) as pool:
        assert np.mean(list(pool.map(simulate, range(16)))) > 2


def test_a_new_worker_is_taken_for_the_same_model(served):
    os.kill(workers(served.service)[-1], signal.SIGKILL)
    served.check("crystal", served.heads[0], *served.evaluate(["crystal"], served.heads[0]))
    assert len(workers(served.service)) == 2
