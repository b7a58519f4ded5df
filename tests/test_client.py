"""What the client sends again and what it does not, against servers that fail on cue."""

import copy
import pickle
import random
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from ase import Atoms
from opentelemetry import trace
from replicas import free_port
from running import run, until
from scripted import Scripted

import mlipd

UNAVAILABLE = grpc.StatusCode.UNAVAILABLE
OTHER = {"model_sha256": "b" * 64}


def numbered(count):
    return [Atoms("H", [(index, 0, 0)]) for index in range(count)]


def energies(results):
    return [result.energy for result in results]


def in_turn(*outcomes):
    """A script that succeeds once it has run out."""
    remaining = iter(outcomes)
    return lambda *_: next(remaining, None)


@pytest.mark.parametrize("address", ["", "host", "host:1,", "http://host:1", "tls://unix:/path", "unix:", "::1:5"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(ValueError, match="HOST:PORT"):
        mlipd.Client(address)


@pytest.mark.parametrize("options", [{"patience": -1}, {"patience": np.nan}, {"timeout": np.nan}, {"ca": "ca.pem"}])
def test_options_that_cannot_be_meant_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mlipd.Client("127.0.0.1:1", **options)


def test_an_unavailable_server_is_asked_again_without_touching_the_users_random_numbers():
    state = random.getstate()
    with Scripted(in_turn(UNAVAILABLE, grpc.StatusCode.CANCELLED, UNAVAILABLE)) as server:
        assert energies(mlipd.Client(server.address).evaluate(numbered(1))) == [0]
    assert server.seen == [0] * 4
    assert random.getstate() == state


@pytest.mark.parametrize(
    ("code", "error"),
    [
        ("INVALID_ARGUMENT", mlipd.InvalidRequestError),
        ("NOT_FOUND", mlipd.InvalidRequestError),
        ("RESOURCE_EXHAUSTED", mlipd.LimitError),
        ("UNAUTHENTICATED", mlipd.AuthenticationError),
        ("INTERNAL", mlipd.ServerError),
        ("DEADLINE_EXCEEDED", mlipd.UnavailableError),
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_other_failures_are_final(code, error, count):
    with Scripted(in_turn(grpc.StatusCode[code])) as server, pytest.raises(error, match=code):
        mlipd.Client(server.address).evaluate(numbered(count))
    assert server.seen.count(0) == 1


def test_patience_runs_out_and_the_tries_thin_out():
    with Scripted(lambda *_: UNAVAILABLE) as server:
        with pytest.raises(mlipd.UnavailableError, match="UNAVAILABLE; gave up"):
            mlipd.Client(server.address, patience=0).evaluate(numbered(1))
        assert len(server.seen) == 1
        with pytest.raises(mlipd.UnavailableError, match="UNAVAILABLE; gave up"):
            mlipd.Client(server.address, patience=1).evaluate(numbered(1))
        assert 3 <= len(server.seen) <= 12


def test_a_stream_sends_again_only_what_is_unanswered():
    def script(request, context):
        if len(server.seen) == 5:
            context.abort(UNAVAILABLE, "stopping")
        return {2: UNAVAILABLE, 3: grpc.StatusCode.INVALID_ARGUMENT}.get(len(server.seen))

    with Scripted(script) as server:
        results = mlipd.Client(server.address).evaluate(numbered(7), return_exceptions=True)
    assert isinstance(results.pop(2), mlipd.InvalidRequestError)
    assert energies(results) == [0, 1, 3, 4, 5, 6]
    assert server.seen == [0, 1, 2, 3, 4, 1, 4, 5, 6]


def test_giving_up_keeps_the_results_so_far():
    with Scripted(lambda request, _: UNAVAILABLE if request.structure.positions[0] else None) as server:
        first, second = mlipd.Client(server.address, patience=0.1).evaluate(numbered(2), return_exceptions=True)
    assert (type(first), type(second)) == (mlipd.Prediction, mlipd.UnavailableError)


def test_a_large_structure_goes_alone():
    with Scripted() as server:
        mlipd.Client(server.address).evaluate([Atoms(np.ones(count, int)) for count in [1, 50_001, 50_000]])
    assert server.calls == ["unary", "stream"]


def test_a_stream_keeps_the_answers_of_one_model():
    with Scripted(in_turn(None, None, OTHER, OTHER)) as server:
        results = mlipd.Client(server.address).evaluate(numbered(6))
    assert energies(results) == list(range(6))
    assert {result.model_sha256 for result in results} == {"a" * 64}


def test_a_stream_whose_model_is_gone_fails_for_the_rest():
    with Scripted(lambda *_: OTHER if len(server.seen) > 2 else None) as server:
        results = mlipd.Client(server.address, patience=0.2).evaluate(numbered(4), return_exceptions=True)
    assert [type(result) for result in results] == [mlipd.Prediction] * 2 + [mlipd.ModelChangedError] * 2


@pytest.mark.parametrize("change", [OTHER, {"precision": "float64"}])
def test_a_calculator_checks_the_reply_of_a_server_that_ignores_its_pin(change):
    with Scripted(lambda request, _: change if request.model_sha256 == "a" * 64 else None) as server:
        calculator, (first, second) = mlipd.RemoteCalculator(server.address, patience=0), numbered(2)
        calculator.get_potential_energy(first)
        with pytest.raises(mlipd.ModelChangedError, match=r"aaaa.*float32.*(bbbb|float64).*new calculator"):
            calculator.get_potential_energy(second)


def test_a_list_is_served_by_the_entries_that_answer():
    with Scripted() as first, Scripted() as second, socket.create_server(("127.0.0.1", 0)) as silent:
        entries = [f"127.0.0.1:{silent.getsockname()[1]}", first.address, f"127.0.0.1:{free_port()}", second.address]
        # With no second try, any request that went to one of the others would fail.
        client = mlipd.Client(", ".join(entries), patience=0)
        until(lambda: client.evaluate(numbered(1)) and min(len(first.seen), len(second.seen)) >= 20)


def test_the_error_of_a_list_gives_the_reason_of_each_entry():
    dead = f"127.0.0.1:{free_port()}"
    with Scripted(lambda *_: UNAVAILABLE) as server, pytest.raises(mlipd.UnavailableError) as caught:
        mlipd.Client(f"{dead},{server.address}", patience=2).evaluate(numbered(1))
    assert f"{dead}: nothing is listening" in str(caught.value)
    assert f"{server.address}: UNAVAILABLE" in str(caught.value)


def test_closing_ends_another_threads_wait():
    with Scripted(lambda *_: UNAVAILABLE) as server, ThreadPoolExecutor(1) as pool:
        client = mlipd.Client(server.address, patience=30)
        call = pool.submit(client.evaluate, numbered(1))
        until(lambda: len(server.seen) > 3)
        client.close()
        with pytest.raises(mlipd.UnavailableError, match="closed during the call"):
            call.result()


def test_a_call_that_succeeds_is_one_request_and_starts_no_thread(monkeypatch):
    starters, start = [], threading.Thread.start
    with Scripted() as server:
        client = mlipd.Client(server.address)
        monkeypatch.setattr(threading.Thread, "start", lambda new: starters.append(threading.get_ident()) or start(new))
        for atoms in numbered(10):
            client.evaluate([atoms])
    assert server.seen == list(range(10))
    assert threading.get_ident() not in starters


@pytest.mark.parametrize("count", [1, 2])
def test_the_current_span_is_passed_on(count):
    span = trace.NonRecordingSpan(trace.SpanContext(0xABC, 0xDEF, is_remote=False, trace_flags=trace.TraceFlags(1)))
    with Scripted() as server:
        client = mlipd.Client(server.address)
        with trace.use_span(span):
            client.evaluate(numbered(count))
        assert server.headers["traceparent"] == f"00-{'abc':0>32}-{'def':0>16}-01"
        client.evaluate(numbered(count))
        assert "traceparent" not in server.headers


def test_a_copy_has_the_token_that_was_given_and_not_the_variables(monkeypatch):
    monkeypatch.setenv("MLIPD_TOKEN", "from-the-variable\n")
    with Scripted() as server:
        for given, sent in [("given", "Bearer given"), (None, "Bearer from-the-variable"), ("", None)]:
            client = copy.deepcopy(mlipd.Client(server.address, token=given))
            client.evaluate(numbered(1))
            assert server.headers.get("authorization") == sent
            assert b"from-the-variable" not in pickle.dumps(client)


def test_importing_the_package_loads_nothing_slow():
    modules = run("-c", "import mlipd, sys; print(*sys.modules)", program=sys.executable).stdout.split()
    assert "mlipd" in modules and not {"scipy", "ase.io", "rdkit", "pyarrow", "ray"} & {*modules}
