"""Python models, with real workers that run ASE's EMT in this interpreter."""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from adapters import awkward
from adapters.python_models import configuration, workers
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from known_models import TINY
from running import run, until
from samples import copper, rattled, water
from service import Service, failure

import mlipd
from mlipd._messages import prediction, request

STRUCTURES = [
    Atoms("H"),
    water(),
    copper(),
    rattled(bulk("Au", cubic=True)),
    rattled(fcc111("Pt", (2, 1, 2), vacuum=6)),
    rattled(fcc111("Pt", (2, 1, 2))),
]


def model(calculator="ase.calculators.emt:EMT", options=None, **settings):
    options = {"calculator": calculator, **(options or {})}
    return {"python": sys.executable, "adapter": "ase", "options": options, **settings}


def awkward_model(arguments=None, **settings):
    return model("awkward:Awkward", {"conditions": ["charge"], "arguments": arguments or {}}, **settings)


def ordered(order):
    return Atoms("Cu2", [(0, 0, 0), (0, 0, 2.2)], info={"charge": order})


@contextlib.contextmanager
def serving(folder, **models):
    shutil.copy(awkward.__file__, folder)
    arguments = ["--config", configuration(folder, **models)]
    with Service(*arguments, model=None, OMP_NUM_THREADS=1) as service, mlipd.Client(service.address) as client:
        service.folder, service.client = folder, client
        yield service


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    models = {
        "native": str(TINY),
        "emt": model(conservative=True, licence="LGPL-2.1"),
        "model": awkward_model(memory="300MiB"),
        "wrapped": model("awkward:wrapped", {"conditions": ["charge", "spin"], "elements": ["H", "O", "Cu"]}),
        "reused": model("awkward:locked", {"conditions": ["charge", "spin"], "reuse": True}),
    }
    with serving(tmp_path_factory.mktemp("workers"), **models) as service:
        yield service


def assert_is_emt(atoms, prediction):
    atoms = atoms.copy()
    atoms.calc = EMT()
    assert prediction.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-12)
    np.testing.assert_allclose(prediction.forces, atoms.get_forces(), rtol=0, atol=1e-12)
    np.testing.assert_allclose(prediction.energies, atoms.get_potential_energies(), rtol=0, atol=1e-12)
    if atoms.pbc.any() and atoms.cell.rank == 3:
        np.testing.assert_allclose(prediction.stress, atoms.get_stress(), rtol=0, atol=1e-12)
    else:
        assert prediction.stress is None


def assert_all_emt(structures, calls):
    for atoms, call in zip(structures, calls, strict=True):
        assert_is_emt(atoms, prediction(call.result()))


def in_one_batch(service, structures):
    """Calls that nothing retries. They queue behind a structure that holds the worker, and then go together."""
    for name in ("waiting", "go"):
        (service.folder / name).unlink(missing_ok=True)
    stub = service.stub()
    first = stub.evaluate.future(request(ordered(awkward.WAIT), "model", None), timeout=60)
    until((service.folder / "waiting").exists)
    calls = [stub.evaluate.future(request(atoms, "model", None), timeout=60) for atoms in structures]
    until(lambda: service.metric("queue_requests", model="model") == len(calls))
    (service.folder / "go").touch()
    first.result()
    return calls


def members(group):
    """The living processes of a group."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, _, its_group = path.read_bytes().rpartition(b") ")[2].split()[:3]
            found += [int(path.parent.name)] if int(its_group) == group and state != b"Z" else []
    return found


def test_a_worker_gives_what_its_calculator_does_beside_other_models(service):
    for name in ("emt", "model"):
        for atoms, predicted in zip(STRUCTURES, service.client.evaluate(STRUCTURES, name), strict=True):
            assert_is_emt(atoms, predicted)
    (native,) = service.client.evaluate([water()], "native")
    assert native.model_sha256 == service.stub().cards()["native"].sha256


def test_a_card_lists_only_what_the_calculator_gives(service):
    cards = {card.name: card for card in service.client.models()}
    emt, wrapped = cards["emt"], cards["wrapped"]
    assert set(emt.outputs) == {"energy", "forces", "stress", "energies"}
    assert (emt.architecture, emt.precision, emt.heads, emt.inputs) == ("EMT", "float64", ("Default",), ())
    assert (emt.conservative, emt.licence, emt.cutoff, len(emt.elements)) == (True, "LGPL-2.1", None, 118)
    assert set(wrapped.outputs) == {"energy", "forces", "charges", "dipole", "magmoms"}
    assert (wrapped.conservative, wrapped.inputs, wrapped.elements) == (None, ("charge", "spin"), (1, 8, 29))
    assert len({card.sha256 for card in cards.values()}) == len(cards)
    with pytest.raises(mlipd.InvalidRequestError, match="magmoms"):
        service.client.evaluate([water()], "emt", outputs=["magmoms"])


def test_nothing_passes_from_one_structure_to_the_next(service):
    states = [{}, {"charge": 1}, {}, {"spin": 3}, {"charge": -0.5, "spin": 2}, {}]
    structures = [*(water(info=info) for info in states), copper(), water()]
    assert [each.energy for each in service.client.evaluate(structures, "wrapped")] == [1, 11, 1, 3, -3, 1, 1001, 1]
    assert [each.energy for each in service.client.evaluate(structures[:6], "reused")] == [1, 11, 1, 3, -3, 1]


def test_charges_dipole_and_moments_come_on_request(service):
    ion = water(info={"charge": 3, "spin": 2})
    (given,) = service.client.evaluate([ion], "wrapped", outputs=["charges", "dipole", "magmoms"])
    assert given.outputs["charges"].tolist() == given.outputs["magmoms"].tolist() == [1, 1, 1]
    np.testing.assert_allclose(given.outputs["dipole"], ion.positions.sum(axis=0), atol=1e-12)
    assert service.client.evaluate([ion], "wrapped")[0].outputs == {}


def test_calls_share_a_batch(service):
    calls = in_one_batch(service, STRUCTURES)
    assert_all_emt(STRUCTURES, calls)
    assert {call.result().batch_size for call in calls} == {len(STRUCTURES)}


def test_a_worker_killed_in_the_middle_of_a_batch_costs_no_request(service):
    structures = [*STRUCTURES[:3], ordered(awkward.WAIT_ONCE), *STRUCTURES[3:]]
    calls, before = in_one_batch(service, structures), workers(service)
    until((service.folder / "once").exists)
    os.kill(before[-1], signal.SIGKILL)
    assert_all_emt(structures, calls)
    assert len(workers(service)) == len(before) + 1


def test_a_worker_that_died_while_idle_costs_no_request(service):
    service.client.evaluate([water()], "model")
    worker = workers(service)[-1]
    group = os.getpgid(worker)
    os.kill(worker, signal.SIGKILL)
    until(lambda: worker not in members(group))
    assert_is_emt(water(), prediction(service.stub().evaluate(request(water(), "model", None))))
    assert members(group) == []


@pytest.mark.parametrize(
    ("order", "code", "words", "restarts"),
    [
        (awkward.RAISE, "INVALID_ARGUMENT", "ValueError: this one is unwelcome", 0),
        (awkward.RANT, "INVALID_ARGUMENT", "ValueError: é?é?", 0),
        (awkward.MISSHAPE, "INVALID_ARGUMENT", "`forces` of shape [3, 2], not [2, 3]", 0),
        (awkward.NOT_FINITE, "INVALID_ARGUMENT", "not finite", 0),
        (awkward.CRASH, "INTERNAL", "SIGKILL", 2),
        (awkward.EXIT, "INTERNAL", "exit status: 3", 2),
        (awkward.EAT, "INTERNAL", "`memory` allows 300 MiB", 2),
        (awkward.RUN_OUT, "INTERNAL", "MemoryError", 2),
        (awkward.POISON, "INTERNAL", "the step failed", 2),
    ],
)
def test_only_the_structure_at_fault_fails(service, order, code, words, restarts):
    service.client.evaluate([water()], "model")
    before = len(workers(service))
    first, faulty, last = in_one_batch(service, [water(), ordered(order), copper()])
    assert_all_emt([water(), copper()], [first, last])
    found, message = failure(faulty.result)
    assert found == code and words in message
    assert len(workers(service)) == before + restarts


def test_a_hang_fails_only_its_structure(tmp_path):
    with serving(tmp_path, model=awkward_model(timeout=1.5)) as service:
        first, faulty, last = in_one_batch(service, [water(), ordered(awkward.HANG), copper()])
        assert_all_emt([water(), copper()], [first, last])
        code, message = failure(faulty.result)
        assert code == "INTERNAL" and "no answer within 1.5 s" in message


def test_prints_and_tracebacks_go_to_the_log(service):
    with pytest.raises(mlipd.InvalidRequestError) as raised:
        service.client.evaluate([ordered(awkward.RAISE)], "model")
    assert "Traceback" not in str(raised.value)
    until(lambda: 'worker:     raise ValueError("this one is unwelcome")' in service.log())
    assert "worker: awkward is here" in service.log()


def test_other_weights_are_never_served_as_the_same_model(tmp_path):
    weights = tmp_path / "weights"
    weights.write_text("first")
    with serving(tmp_path, model=awkward_model({"weights": "weights"})) as service:
        stub, message = service.stub(), request(water(), None, None)
        weights.write_text("second")
        os.kill(workers(service)[-1], signal.SIGKILL)
        for _ in range(20):
            code, text = failure(stub.evaluate, message)
            assert code == "UNAVAILABLE" and "have changed since it was loaded" in text
        assert service.log().count("the worker does not start") < 10
        weights.write_text("first")
        assert_is_emt(water(), until(lambda: answer(stub, message)))


def answer(stub, message):
    call = stub.evaluate.future(message)
    return None if call.exception() else prediction(call.result())


def test_a_reload_replaces_only_the_workers_that_changed_and_a_hash_ignores_paths(tmp_path):
    (tmp_path / "here").write_text("first")
    (tmp_path / "there").write_text("first")
    (tmp_path / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (tmp_path / "python").chmod(0o755)
    with serving(tmp_path, emt=model(), model=awkward_model({"weights": "here"})) as service:
        before, group = service.client.models(), os.getpgid(*workers(service))
        configuration(tmp_path, emt=model(), model=awkward_model({"weights": "there"}, python="./python"))
        service.reload()
        until(lambda: members(group) == [])
        assert (len(workers(service, "emt")), len(workers(service))) == (1, 2)
        assert service.client.models() == before

        configuration(tmp_path, emt=model(), model=model("absent:Calculator"))
        assert "No module named 'absent'" in service.reload()
        assert_is_emt(water(), *service.client.evaluate([water()], "model"))


def test_no_process_outlives_a_killed_server_even_if_it_hangs(tmp_path):
    with serving(tmp_path, model=awkward_model()) as service:
        group = os.getpgid(*workers(service))
        assert group != os.getpgid(service.process.pid), "the terminal's Ctrl-C would reach it"
        call = service.stub().evaluate.future(request(ordered(awkward.SPAWN), None, None))
        until((tmp_path / "waiting").exists)
        assert len(members(group)) == 3
        service.process.kill()
        until(lambda: members(group) == [])
        assert failure(call.result)[0] == "UNAVAILABLE"
        assert service.process.stdout.read() == ""


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (model(python="absent/python"), 'cannot run the interpreter "absent/python"'),
        (model(env={"PYTHONHOME": "/absent"}), "the worker ended (exit status: 1)"),
        (model("absent:Calculator"), "No module named 'absent'"),
        (model("ase.calculators.emt:Absent"), "has no attribute 'Absent'"),
        (model("builtins:dict"), "gave a dict, not an ASE calculator"),
        (model("awkward:locked"), "set the option `reuse = true`"),
        (model(options={"argument": {}}), "no option `argument` (it has calculator, arguments,"),
        (model(options={"conditions": "charge"}), "`conditions` must be a list"),
        (model(options={"outputs": ["energy"]}), "must give energy and forces"),
        (awkward_model({"colour": 1}), "unexpected keyword argument 'colour'"),
        (model("awkward:slow", start_timeout=0.2), "no answer within 0.2 s (`start_timeout`)"),
        (model() | {"options": {}}, "needs the option `calculator`"),
        (model(adapter="chgnet"), "No module named 'chgnet'"),
        (model(adapter="uma"), "the adapters are ase, chgnet, fairchem, orb, torchsim"),
        (model(timeout=0), "seconds above zero"),
        (model(timeuot=1), "did you mean timeout?"),
        ({"adapter": "ase"}, "the keys python and adapter"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_that_cannot_start_says_why(tmp_path, table, words):
    shutil.copy(awkward.__file__, tmp_path)
    ended = run("serve", "--listen=127.0.0.1:0", "--config", configuration(tmp_path, model=table), OMP_NUM_THREADS=1)
    assert ended.returncode != 0 and ended.stdout == ""
    assert words in ended.stderr.splitlines()[-1]
