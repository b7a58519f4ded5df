"""Threads, processes, Ctrl-C, notebooks and the interpreter's exit. Whatever could hang runs in its own process."""

import contextlib
import copy
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from known_models import TINY
from running import until
from samples import rattled, water

import mlipd

PRELUDE = """
import asyncio, faulthandler, itertools, multiprocessing, os, random, signal, sys, threading, time
from concurrent.futures import ProcessPoolExecutor
import ase, mlipd

ADDRESS, MODEL = sys.argv[1:]
signal.signal(signal.SIGINT, signal.default_int_handler)
faulthandler.register(signal.SIGTERM, chain=True)

def water(stretch=0):
    return ase.Atoms("OH2", [(0, 0, 0.12 + stretch / 100), (0, 0.76, -0.48), (0, -0.76, -0.48)])

def energy(calculator, stretch=0):
    calculator.reset()
    return calculator.get_potential_energy(water(stretch))

def for_ever(work, *arguments):
    while True:
        work(*arguments)

def in_background(work, *arguments):
    threading.Thread(target=for_ever, args=(work, *arguments), daemon=True).start()

def step(unit):
    return energy(mlipd.RemoteCalculator(unit))

def endless(unit):
    step(unit)
    os.write(1, b"running\\n")
    for_ever(energy, mlipd.RemoteCalculator(unit))

calculator, client = mlipd.RemoteCalculator(ADDRESS), mlipd.Client(ADDRESS)
"""


@pytest.fixture(scope="module")
def address():
    with mlipd.local_server(TINY) as server:
        yield server.address


@pytest.fixture
def start(address, tmp_path):
    """Starts a script in a process group of its own, as a terminal does."""

    def start(main, definitions=""):
        body = textwrap.indent(textwrap.dedent(main), "    ")
        (path := tmp_path / "script.py").write_text(f'{PRELUDE}{definitions}\nif __name__ == "__main__":\n{body}')
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, path, address, TINY], start_new_session=True, **streams))
        return started[-1]

    started = []
    yield start
    for process in started:
        with process, contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def output(process):
    """Of one that must succeed. Its pipes stay open for as long as any child of its lives."""
    try:
        out, errors = process.communicate(timeout=60)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        pytest.fail(f"it hangs here:\n{process.communicate(timeout=10)[1]}")
    assert process.returncode == 0 and "Traceback" not in errors and "Exception ignored" not in errors, errors
    return out.strip()


def interrupt(process):
    """Python misses a signal that comes just before its main thread begins to wait for a lock, so it must be asleep."""

    def switches():
        return [line for line in Path(f"/proc/{process.pid}/status").read_text().splitlines() if "switches" in line]

    def is_asleep():
        before = switches()
        time.sleep(0.2)
        return switches() == before

    assert until(is_asleep)
    os.killpg(process.pid, signal.SIGINT)


def test_threads_that_share_a_calculator_each_get_their_own_result(address):
    structures, shared = [rattled(water(), seed=seed) for seed in range(200)], mlipd.RemoteCalculator(address)
    with ThreadPoolExecutor(8) as pool:
        forces = list(pool.map(shared.get_forces, structures))
    np.testing.assert_array_equal(forces, [result.forces for result in mlipd.Client(address).evaluate(structures)])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda given: pickle.loads(pickle.dumps(given))])
def test_a_copy_of_a_calculator_goes_its_own_way(address, duplicate):
    first, second = water(), rattled(water())
    expected = [result.energy for result in mlipd.Client(address).evaluate([first, second], terms=[mlipd.D3("pbe")])]
    first.calc = mlipd.RemoteCalculator(address, terms=[mlipd.D3("pbe")])
    first.get_forces()
    second.calc = duplicate(first.calc)
    assert [second.get_potential_energy(), first.calc.results["energy"]] == expected[::-1]
    second.calc.terms = []
    assert first.get_potential_energy() == expected[0]


def test_a_hessian_without_atoms_is_of_those_that_are_attached_as_they_are(address):
    atoms = water(calculator=mlipd.RemoteCalculator(address))
    assert atoms.calc.get_potential_energy() == atoms.get_potential_energy()
    atoms.rattle(0.05)
    np.testing.assert_array_equal(atoms.calc.get_hessian(), mlipd.RemoteCalculator(address).get_hessian(atoms))


def test_what_cannot_be_pickled_says_what_to_pass_instead(address):
    with mlipd.local_server(TINY) as server, pytest.raises(TypeError, match="pass its `address`"):
        pickle.dumps(server)
    with mlipd.InferenceBatcher(address) as batcher, pytest.raises(TypeError, match="pass `batch_predict_unit`"):
        copy.deepcopy(batcher)


def test_closing_a_client_under_its_threads_raises_only_our_error(start):
    script = """
        def call():
            try:
                client.evaluate([water()] * random.choice([1, 3]))
            except mlipd.UnavailableError as error:
                refusals.append(str(error))
        refusals = []
        sys.setswitchinterval(1e-5)
        for _ in range(4):
            in_background(call)
        while len(refusals) < 200:
            time.sleep(0.001)
            client.close()
        print(all("was closed during the call" in refusal for refusal in refusals))
    """
    assert output(start(script)) == "True"


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_pools_work_after_the_parent_has_called(start, method):
    script = f"""
        expected = [energy(calculator, stretch) for stretch in range(4)]
        context = multiprocessing.get_context("{method}")
        with context.Pool(2) as pool, ProcessPoolExecutor(2, context) as executor:
            print(pool.starmap(energy, [(calculator, stretch) for stretch in range(4)]) == expected)
            print(list(executor.map(inherited, range(4))) == expected)
        print(energy(calculator) == expected[0])
    """
    assert output(start(script, "def inherited(stretch): return energy(calculator, stretch)")).split() == ["True"] * 3


def test_forks_while_other_threads_call_in_every_way(start):
    script = """
        def check(result):
            assert result == expected
        expected = energy(calculator)
        in_background(lambda: check(calculator.get_potential_energy(water(random.random())) and expected))
        in_background(lambda: check(step(ADDRESS)))
        in_background(lambda: check(client.evaluate([water()] * 5)[4].energy))
        in_background(lambda: check(asyncio.run(mlipd.AsyncClient(ADDRESS).evaluate([water()] * 3))[2].energy))
        statuses = []
        for _ in range(30):
            if not (child := os.fork()):
                os._exit(energy(calculator) != expected or client.evaluate([water()] * 2)[1].energy != expected)
            statuses.append(os.waitpid(child, 0)[1])
        print(set(statuses))
    """
    assert output(start(script)) == "{0}"


def test_a_fork_during_a_simulation_gives_an_error_in_the_child_alone(start):
    script = """
        def fork(frame):
            if frame.step == 1:
                with multiprocessing.get_context("fork").Pool(1) as pool:
                    try:
                        pool.apply(energy, [calculator])
                    except mlipd.Error as error:
                        print(pool.apply(abs, [-7]), error)
        print(client.md(water(), steps=10**9, temperature=10, logger=fork, until=lambda frame: frame.step == 99).steps)
    """
    refusal, steps = output(start(script)).splitlines()
    assert refusal.startswith("7 this process was forked during a simulation") and "spawn" in refusal and steps == "99"


def test_a_fork_straight_after_a_simulation_is_sound(start):
    script = """
        expected, statuses = energy(calculator), []
        for _ in range(20):
            client.md(water(), steps=10**9, temperature=10, until=lambda frame: frame.step == 2)
            if not (child := os.fork()):
                os._exit(energy(calculator) != expected)
            statuses.append(os.waitpid(child, 0)[1])
        print(set(statuses))
    """
    assert output(start(script)) == "{0}"


def test_a_forked_child_exits_in_the_ordinary_way_and_spares_its_parents_server(start):
    script = """
        with mlipd.local_server(MODEL) as server:
            own = mlipd.RemoteCalculator(server.address, patience=0)
            expected = energy(own)
            if not os.fork():
                sys.exit(energy(own) != expected)
            print(os.wait()[1], energy(own) == expected)
    """
    assert output(start(script)) == "0 True"


def test_a_worker_does_not_wait_for_a_local_server_that_has_ended(start):
    script = """
        with mlipd.local_server(MODEL) as server:
            energy(own := mlipd.RemoteCalculator(server.address))
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                pool.apply(energy, [own])
            except mlipd.UnavailableError as error:
                print(error)
    """
    assert "nothing is listening" in output(start(script))


def test_everything_works_again_after_ctrl_c_at_any_moment(start):
    script = """
        expected = energy(calculator)
        ways = [
            lambda: energy(calculator, random.random()),
            lambda: client.evaluate([water()] * 5),
            lambda: list(client.ievaluate([water()] * 5)),
            lambda: client.relax(water(), steps=3),
        ]
        for way in ways:
            way()
        def interrupt(*_):
            raise KeyboardInterrupt
        # Python drops an interrupt that lands in a destructor, so it comes again as an impatient user's does.
        sys.unraisablehook = lambda _: None
        signal.signal(signal.SIGALRM, interrupt)
        right = []
        for way in ways * 25:
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-3, 1e-2), 2)
                for_ever(way)
            except KeyboardInterrupt:
                signal.setitimer(signal.ITIMER_REAL, 0)
            right.append(calculator.get_potential_energy(water()) == client.evaluate([water()])[0].energy == expected)
        print(sum(right))
    """
    assert output(start(script)) == "100"


@pytest.mark.parametrize("backend", ["threads", "processes"])
@pytest.mark.parametrize("waiting", ["futures[0].result()", "pass"])
def test_ctrl_c_ends_a_batcher_whose_simulations_would_never_end(start, backend, waiting):
    script = f"""
        with mlipd.InferenceBatcher(ADDRESS, 2, concurrency_backend="{backend}") as batcher:
            futures = [batcher.executor.submit(endless, batcher.batch_predict_unit) for _ in range(9)]
            print("submitted", flush=True)
            {waiting}
    """
    process = start(script)
    assert sorted(process.stdout.readline() for _ in range(3)) == ["running\n", "running\n", "submitted\n"]
    interrupt(process)
    assert process.communicate(timeout=30)[1].count("Traceback") >= 1 and process.returncode == -signal.SIGINT


def test_ctrl_c_ends_a_batcher_that_has_no_block(start):
    script = """
        batcher = mlipd.InferenceBatcher(ADDRESS, 1)
        futures = [batcher.executor.submit(endless, batcher.batch_predict_unit) for _ in range(3)]
        print("submitted", flush=True)
        futures[0].result()
    """
    process = start(script)
    assert sorted(process.stdout.readline() for _ in range(2)) == ["running\n", "submitted\n"]
    interrupt(process)
    assert process.wait(30) == -signal.SIGINT


def test_the_interpreter_exits_with_everything_left_open(start):
    script = """
        class Tidy:
            def __del__(self):
                self.client.close()
        server, batcher = mlipd.local_server(MODEL), mlipd.InferenceBatcher(MODEL)
        batcher.executor.submit(step, batcher.batch_predict_unit).result()
        (tidy := Tidy()).client, simulating = client, threading.Event()
        in_background(energy, calculator)
        in_background(step, ADDRESS)
        in_background(client.evaluate, [water()] * 500)
        in_background(lambda: client.md(water(), steps=10**9, temperature=10, logger=lambda _: simulating.set()))
        next(results := client.ievaluate(map(water, itertools.cycle(range(9)))))
        loop = asyncio.new_event_loop()
        task = loop.create_task(mlipd.AsyncClient(ADDRESS).evaluate([water()] * 500))
        in_background(loop.run_forever)
        simulating.wait()
        print(server.address, batcher.batch_predict_unit.client._address)
    """
    first, second = output(start(script)).split()
    assert until(lambda: has_ended(first) and has_ended(second))


def has_ended(address):
    try:
        return not mlipd.Client(address, patience=0).models()
    except mlipd.UnavailableError:
        return True


def test_a_notebook(tmp_path, monkeypatch):
    from jupyter_client.manager import run_kernel

    def cell(code, interrupt=False):
        def hook(message):
            if message["content"].get("name") == "stdout":
                printed.append(message["content"]["text"])
            if interrupt and message["content"].get("text", "").startswith("started"):
                kernel.parent.interrupt_kernel()

        printed = []
        reply = kernel.execute_interactive(code, timeout=60, output_hook=hook, stop_on_error=False)["content"]
        return reply.get("ename") or "".join(printed).strip()

    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    with run_kernel(kernel_name="python3") as kernel:
        setup = f"import ase.build, mlipd; server = mlipd.local_server('{TINY}'); atoms = ase.build.molecule('H2O')"
        cell(f"{setup}; atoms.calc = mlipd.RemoteCalculator(server.address)")
        expected = float(cell("print(atoms.get_potential_energy())"))
        endless = "print('started', flush=True)\nwhile True: atoms.calc.reset(); atoms.get_forces()"
        assert cell(endless, interrupt=True) == "KeyboardInterrupt"
        for result in [
            "atoms.calc.reset() or atoms.get_potential_energy()",
            "(await mlipd.AsyncClient(server.address).evaluate([atoms]))[0].energy",
            "list(mlipd.Client(server.address).ievaluate([atoms], progress=True))[0].energy",
        ]:
            assert cell(f"print({result})") == str(expected)
