"""Simulations as a server's operator and a client in another language see them."""

import queue
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from known_models import FIXTURES, TINY
from replicas import Replica, paced
from running import until
from samples import rattled, silicon, water
from service import WATER, Service, bearer, failure

import mlipd
from mlipd._connection import _method
from mlipd._job import Job
from mlipd._messages import message_class

Request = message_class("SimulateRequest")
CANCELLED, INVALID, EXHAUSTED, UNAVAILABLE = 1, 3, 8, 14
FOREVER = mlipd.MD(steps=10**12, temperature=10, friction_per_fs=1, seed=0)


def simulation(task=FOREVER, atoms=None, **options):
    return Job(atoms or water(), task, 0, 0, **options).message()


def call(service, **options):
    """A stream that stays open: the function that sends a request, and the responses."""
    requests = queue.SimpleQueue()
    method = service.stub().channel.stream_stream(*_method("Simulate", "SimulationService"))
    responses = method(iter(requests.get, None), **{"timeout": 120, **options})
    responses.add_done_callback(lambda _: requests.put(None))
    return lambda id, **action: requests.put(Request(id=id, **action)), responses


def coming(responses, *kinds):
    return next(response for response in responses if response.WhichOneof("event") in kinds)


def is_idle(service):
    before = service.metric("requests_total")
    time.sleep(0.2)
    return service.metric("requests_total") == before


@pytest.fixture(scope="module")
def service():
    with Service("--threads=1", "--queue-memory=8MB", "--max-message=1MB") as service:
        yield service


def test_cancelling_stops_the_work(service):
    send, responses = call(service)
    for id in range(3):
        send(id, start=simulation())
    assert coming(responses, "progress").progress.step > 0
    until(lambda: service.metric("simulations") == 3)
    send(1, cancel={})
    ended = coming(responses, "error")
    assert (ended.id, ended.error.code, service.metric("simulations")) == (1, CANCELLED, 2)
    assert not is_idle(service)
    responses.cancel()
    until(lambda: service.metric("simulations") == 0 and is_idle(service))


def test_a_deadline_and_an_exception_in_python_stop_it_too(service):
    with pytest.raises(mlipd.UnavailableError, match="timeout"):
        mlipd.Client(service.address, timeout=0.5).md(water(), steps=10**12, temperature=10)
    with pytest.raises(ZeroDivisionError):
        mlipd.Client(service.address).md(water(), steps=10**12, temperature=10, logger=lambda _: 1 / 0)
    until(lambda: service.metric("simulations") == 0 and is_idle(service))


def test_frames_that_go_unread_hold_up_their_own_simulation_alone(service):
    send, responses = call(service)
    gas = Atoms("H1000", 20.0 * np.array(list(np.ndindex(10, 10, 10))))
    send(0, start=simulation(atoms=gas, interval=1))
    coming(responses, "started")
    until(lambda: is_idle(service))
    assert mlipd.Client(service.address).md(water(), steps=5, temperature=10).steps == 5
    assert [coming(responses, "frame").frame.step for _ in range(3)] == [0, 1, 2]
    responses.cancel()


def test_simulations_share_batches_and_wait_for_room(service):
    steps, batches = (service.metric(f"batch_structures_{part}") for part in ["sum", "count"])
    results = mlipd.Client(service.address).md([water()] * 400, steps=9, temperature=10)
    assert [result.steps for result in results] == [9] * 400
    assert service.metric("batch_structures_sum") - steps == 4000
    assert service.metric("batch_structures_count") - batches < 2000


def test_one_that_is_too_large_is_refused_alone(service):
    client, large, huge = mlipd.Client(service.address), silicon() * 7, silicon() * 30
    with pytest.warns(UserWarning, match="2 of 3"):
        small, greedy, oversize = client.relax([water(), large, huge], optimizer="bfgs", fmax=1e-12, steps=2)
    assert small.steps == 2 and "queue_memory" in greedy.error and "too large" in oversize.error
    assert client.relax(large, optimizer="fire", fmax=1e-12, steps=1).steps == 1


def test_a_large_simulation_keeps_no_small_one_waiting(service):
    send, responses = call(service)
    gas = Atoms("H5832", 20.0 * np.array(list(np.ndindex(18, 18, 18))))
    send(0, start=simulation(atoms=gas))
    coming(responses, "started")
    assert mlipd.Client(service.address, timeout=30).md(water(), steps=2, temperature=10).steps == 2
    responses.cancel()


def test_bad_messages_get_an_error_each(service):
    send, responses = call(service)
    for edit, words in [
        (lambda message: message.ClearField("dynamics"), "`task`"),
        (lambda message: message.ClearField("request"), "atoms"),
        (lambda message: message.dynamics.ClearField("timestep_fs"), "`timestep_fs`"),
        (lambda message: message.dynamics.thermostat.ClearField("constant"), "`temperature`"),
        (lambda message: message.masses.extend([1, 0, 1]), "atom 1"),
        (lambda message: message.velocities.extend([0] * 4), "`velocities`"),
        (lambda message: message.fixed.extend([True] * 6), "`fixed`"),
        (lambda message: message.dynamics.barostat.cell.mask.append(True), "`mask`"),
        (lambda message: setattr(message.relaxation, "optimizer", 99), "`optimizer`"),
        (lambda message: message.checkpoint.SetInParent(), "checkpoint"),
    ]:
        edit(message := simulation())
        send(7, start=message)
        error = next(responses).error
        assert error.code == INVALID and words in error.message
    send(7, start=simulation())
    send(7, start=simulation())
    assert failure(list, responses) == ("INVALID_ARGUMENT", "the id 7 is that of a simulation that has not ended")


def test_any_numbers_end_in_a_finite_result_or_a_refusal(service):
    (send, responses), chance = call(service), random.Random(0)
    extremes = [0, -1, 1e-320, 1e-30, 1e30, 1e308, float("inf"), float("nan")]
    tasks = [mlipd.Relax(steps=5, cell=True, optimizer=name) for name in ["fire", "bfgs", "lbfgs"]]
    tasks += [mlipd.MD(steps=5, ensemble="npt", temperature=300, initial_temperature=300, pressure_gpa=1)] * 3

    def numbers(message):
        for field in message.DESCRIPTOR.fields:
            if field.message_type and message.HasField(field.name):
                yield from numbers(getattr(message, field.name))
            elif field.type == field.TYPE_DOUBLE:
                yield message, field.name

    for id in range(300):
        message = simulation(chance.choice(tasks), silicon())
        setattr(*chance.choice([*numbers(getattr(message, message.WhichOneof("task")))]), chance.choice(extremes))
        send(id, start=message)
    ends = [coming(responses, "result", "error") for _ in range(300)]
    assert {end.error.code for end in ends} == {0, INVALID} and {end.id for end in ends} == {*range(300)}
    for frame in (end.result.frame for end in ends):
        assert np.isfinite([*frame.positions, *frame.cell, *frame.motion.velocities, frame.largest_force]).all()


def test_steps_need_a_token_and_count_against_its_quota(tmp_path):
    option, token = paced(tmp_path, 150)
    with Service(option) as service:
        with pytest.raises(mlipd.AuthenticationError):
            mlipd.Client(service.address).relax(water())
        send, responses = call(service, metadata=bearer(token))
        send(0, start=simulation())
        start = time.monotonic()
        steps = [coming(responses, "progress").progress.step for _ in range(2)][-1]
        # A burst of one second, and then 50 steps a second.
        assert steps <= 50 * (1 + time.monotonic() - start) + 1
        assert service.metric("atoms_total", bearer(token), client="test") >= 3 * steps


def test_a_stopping_server_gives_checkpoints():
    with Service() as service:
        send, responses = call(service)
        send(0, start=simulation())
        step = coming(responses, "progress").progress.step
        service.process.send_signal(signal.SIGTERM)
        assert coming(responses, "checkpoint").checkpoint.step >= step
        assert next(responses).error.code == UNAVAILABLE and failure(list, responses)[0] == "UNAVAILABLE"
        assert service.process.wait(30) == 0


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_another_replica_goes_on_with_the_same_trajectory(service, tmp_path, how):
    structures, (option, token) = [rattled(silicon(), seed=seed) for seed in range(6)], paced(tmp_path, 300)
    options = {"steps": 60, "ensemble": "npt", "temperature": 50, "pressure_gpa": 0, "seed": 3}

    def trajectories(client, frames, **more):
        client.md(structures, logger=frames.append, **options, **more)
        return sorted((frame.index, frame.step, frame.energy, frame.kinetic_energy) for frame in frames)

    with Replica(option, token=token) as slow, ThreadPoolExecutor() as pool:
        spare = Replica()
        both, seen = mlipd.Client(f"{slow.address},{spare.address}", token=token), []
        running = pool.submit(trajectories, both, seen, checkpoint_interval=7)
        # The server runs ahead, and only the checkpoints that have arrived outlast it.
        until(lambda: len(seen) > 150)
        slow.stop(how)
        with spare:
            assert running.result() == trajectories(mlipd.Client(service.address), [])
            assert 0 < spare.answered() < 6 * 61 - 60


def test_a_simulation_keeps_its_model_through_a_reload(tmp_path):
    (config := tmp_path / "mlipd.toml").write_text(f'[models]\nmine = "{TINY}"')
    with Service(f"--config={config}", model=None) as service:
        send, responses = call(service)
        send(0, start=simulation(interval=1))
        first = next(responses).started.model_sha256
        config.write_text(f'[models]\nmine = "{FIXTURES}/mace/one-layer.model"')
        until(lambda: service.stub().evaluate(WATER).model_sha256 != first)
        done = service.metric("requests_total")
        later = next(response.frame for response in responses if response.frame.step > done)
        assert later.response.model_sha256 == first
