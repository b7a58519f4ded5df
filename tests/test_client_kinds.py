"""The lazy evaluation, the client for asyncio, and the InferenceBatcher."""

import asyncio
import itertools
import multiprocessing
import subprocess
import sys
import threading
from functools import partial

import grpc
import pytest
from ase import Atoms
from ase.optimize import BFGS
from known_models import TINY
from replicas import free_port
from samples import assert_same, rattled, silicon, water
from scripted import Scripted

import mlipd

CHEAP, HEADS = "mace-l2", "mace-heads"
UNAVAILABLE = grpc.StatusCode.UNAVAILABLE


def at(x):
    """`Scripted` gives it the energy x."""
    return Atoms("H", [(x, 0, 0)])


def test_a_lazy_evaluation_gives_what_evaluate_does(client, capsys):
    structures = [rattled(silicon(), seed=seed) for seed in range(20)]
    lazy = client.ievaluate(structures, CHEAP, terms=[mlipd.D3("pbe")], progress=True)
    for first, second in zip(lazy, client.evaluate(structures, CHEAP, terms=[mlipd.D3("pbe")]), strict=True):
        assert_same(first, second)
    assert "20/20" in capsys.readouterr().err
    assert list(client.ievaluate([], CHEAP)) == [] and not capsys.readouterr().err


def test_it_reads_an_endless_source_only_so_far_ahead(client):
    def moving(atoms):
        for count in itertools.count(1):
            read.append(count)
            atoms.positions[0, 0] = 0.1 * (count % 3)
            yield atoms

    read, energies = [], []
    for result in itertools.islice(client.ievaluate(moving(water()), CHEAP), 3200):
        energies.append(result.energy)
        assert len(read) - len(energies) < min(2048, 4 * len(energies))
    assert len(set(energies)) == 3 and energies[3:] == energies[:-3]


def test_its_errors_come_in_their_place(client):
    def source():
        yield from [water()] * 4 + [Atoms("Mo"), water()]
        raise OSError("the source has failed")

    results = []
    with pytest.raises(mlipd.InvalidRequestError, match="structure 4: atom 0 is Mo"):
        results.extend(client.ievaluate(source(), CHEAP))
    with pytest.raises(OSError, match="source"):
        results.extend(client.ievaluate(source(), CHEAP, return_exceptions=True))
    assert [index for index, each in enumerate(results) if isinstance(each, mlipd.Error)] == [8] and len(results) == 10


def test_it_keeps_to_one_model_and_ends_with_its_server():
    changed = lambda request, _: {"model_sha256": "b" * 64} if request.structure.positions[0] > 2 else None  # noqa: E731
    with Scripted(changed) as server, pytest.raises(mlipd.ModelChangedError, match="structure 3"):
        list(mlipd.Client(server.address, patience=0).ievaluate(map(at, itertools.count())))
    absent = mlipd.Client(f"127.0.0.1:{free_port()}", patience=0)
    with pytest.raises(mlipd.UnavailableError, match="nothing is listening"):
        list(absent.ievaluate(map(at, itertools.count()), return_exceptions=True))


def stalling(entered, left):
    """All but the structure at 0 wait until their call is cancelled."""

    def script(request, context):
        if request.structure.positions[0]:
            context.add_callback(left.set)
            entered.set()
            left.wait(60)

    return Scripted(script)


def test_closing_it_withdraws_what_is_under_way_and_the_interpreter_can_exit():
    with stalling(entered := threading.Event(), left := threading.Event()) as server:
        results = mlipd.Client(server.address).ievaluate(map(at, itertools.count()))
        assert next(results).energy == 0 and entered.wait(30) and not left.is_set()
        results.close()
        assert left.wait(30)
    with stalling(threading.Event(), threading.Event()) as server:
        source = "(ase.Atoms('H', [(x, 0, 0)]) for x in range(9))"
        code = f"import ase, mlipd; results = mlipd.Client('{server.address}').ievaluate({source}); next(results)"
        subprocess.run([sys.executable, "-c", code], check=True, timeout=30)


def test_coroutines_get_what_the_client_does(servers, client):
    structures = [rattled(silicon(), seed=seed) for seed in range(150)]

    async def main():
        async with mlipd.AsyncClient(f"127.0.0.1:{free_port()},{servers.address('float64')}") as own:
            assert await own.models() == client.models() and await own.evaluate([], CHEAP) == []
            with pytest.raises(mlipd.InvalidRequestError, match="structure 1: atom 0 is Mo"):
                await own.evaluate([water(), Atoms("Mo")], CHEAP)
            mixed = await own.evaluate([Atoms("Mo"), water()], CHEAP, outputs=["stresses"], return_exceptions=True)
            assert [type(each) for each in mixed] == [mlipd.InvalidRequestError, mlipd.Prediction]
            return await asyncio.gather(own.evaluate(structures, CHEAP), own.evaluate(structures[:1], CHEAP))

    results, [single] = asyncio.run(main())
    for first, second in zip([single, *results], client.evaluate([structures[0], *structures], CHEAP), strict=True):
        assert_same(first, second)


def test_coroutines_try_again_and_give_up():
    tries = itertools.count()
    with Scripted(lambda *_: UNAVAILABLE if next(tries) < 5 else None) as server:
        results = asyncio.run(mlipd.AsyncClient(server.address).evaluate(map(at, range(4))))
        assert [result.energy for result in results] == [0, 1, 2, 3] and len(server.seen) == 9
    absent = mlipd.AsyncClient(f"127.0.0.1:{free_port()}", timeout=0.3)
    results = asyncio.run(absent.evaluate(map(at, range(200)), return_exceptions=True))
    assert [type(each) for each in results] == [mlipd.UnavailableError] * 200


def test_cancelling_a_task_withdraws_its_request():
    async def main():
        task = asyncio.ensure_future((own := mlipd.AsyncClient(server.address)).evaluate([at(1)]))
        assert await asyncio.to_thread(entered.wait, 30) and (await own.evaluate([at(0)]))[0].energy == 0
        task.cancel()
        assert await asyncio.to_thread(left.wait, 30)

    with stalling(entered := threading.Event(), left := threading.Event()) as server:
        asyncio.run(main())


def relax(atoms, predict_unit):
    atoms.calc = mlipd.RemoteCalculator(predict_unit, task_name="omat")
    BFGS(atoms, logfile=None).run(fmax=1e-6, steps=3)
    return atoms.get_potential_energy()


@pytest.mark.parametrize("method", [None, "spawn"])
def test_a_batcher_runs_simulations_on_a_server_of_its_own(client, method):
    structures, options = [rattled(water(), seed=seed) for seed in range(4)], {"max_workers": 2}
    expected = [result.energy for result in client.relax(structures, CHEAP, optimizer="bfgs", fmax=1e-6, steps=3)]
    options |= {"mp_context": multiprocessing.get_context(method)} if method else {}
    backend = {"concurrency_backend": "processes" if method else "threads", "concurrency_backend_options": options}
    with mlipd.InferenceBatcher(TINY, server_options={"dtype": "float64"}, **backend) as batcher:
        last = batcher.executor.submit(relax, structures.pop(), unit := batcher.batch_predict_unit)
        energies = [*batcher.executor.map(partial(relax, predict_unit=unit), structures), last.result()]
    assert energies == pytest.approx(expected, abs=1e-9)
    with pytest.raises(mlipd.UnavailableError):
        relax(water(), unit)


def test_a_batcher_takes_an_address_and_a_task_picks_a_head(servers, client):
    with mlipd.InferenceBatcher(servers.address("float64"), model=HEADS) as batcher:
        calculator = partial(mlipd.RemoteCalculator, batcher.batch_predict_unit)
        [expected] = client.evaluate([silicon()], HEADS, "r2scan")
        assert calculator(task_name="R2SCAN").get_potential_energy(silicon()) == expected.energy
        with pytest.raises(mlipd.InvalidRequestError, match=r"pbe.*r2scan.*hse"):
            calculator(task_name="omat").get_potential_energy(silicon())
        with pytest.raises(ValueError, match="its own timeout"):
            calculator(timeout=3)
    assert client.models()
    with pytest.raises(ValueError, match="is no address"):
        mlipd.InferenceBatcher("7net-0", model="mine")
