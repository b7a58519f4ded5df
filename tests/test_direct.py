"""The calls to a server on this machine that do not go through grpcio."""

import contextlib
import os
import random
import signal
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import grpc
import hpack
import numpy as np
import pytest
from running import until
from samples import assert_same, rattled, silicon, water
from scripted import Scripted
from service import Service

import mlipd
from mlipd import _connection, _direct, _http2
from mlipd._addresses import targets
from mlipd._messages import message_class

DATA, HEADERS, RESET, SETTINGS, PING, GO_AWAY, CONTINUATION = 0, 1, 3, 4, 6, 7, 9


@pytest.fixture(scope="module")
def service():
    with Service() as service:
        yield service


@pytest.fixture
def grpcio():
    with mock.patch.object(_connection, "call_grpc", side_effect=_connection.call_grpc) as spy:
        yield spy


def through_grpcio(address, structures, **options):
    with mock.patch.object(_direct, "to", return_value=None), mlipd.Client(address) as client:
        return client.evaluate(structures, **options)


@pytest.mark.parametrize(
    ("address", "nearby"),
    [
        ("127.0.0.1:1", ("127.0.0.1", 1)),
        ("localhost:2", ("127.0.0.1", 2)),
        ("[::1]:3", ("::1", 3)),
        ("unix:/a b%", "/a b%"),
        ("unix:relative", None),
        ("127.999.0.1:1", None),
        ("unix:///run/a", "/run/a"),
        *[(far, None) for far in ["tls://localhost:1", "127.example.org:1", "10.0.0.1:1", "dns://a/localhost:1"]],
    ],
)
def test_only_plain_text_on_this_machine_is_direct(address, nearby):
    assert targets(address)[0].nearby() == nearby


@pytest.mark.parametrize(("rows", "direct"), [([1], True), ([350], True), ([3, 350, 1, 450], True), ([1350], False)])
def test_the_bits_are_those_through_grpcio(service, grpcio, rows, direct):
    structures = [rattled(silicon().repeat((count, 1, 1))) for count in rows]
    found = mlipd.Client(service.address).evaluate(structures)
    assert grpcio.called != direct
    for ours, theirs in zip(found, through_grpcio(service.address, structures), strict=True):
        assert_same(ours, theirs)


def test_a_unix_socket(tmp_path, grpcio):
    with Service(listen=f"unix:{tmp_path}/a b"):
        assert mlipd.Client(f"unix:{tmp_path}/a b").evaluate([water()])[0].energy and not grpcio.called


def test_responses_go_on_beyond_the_window(service, monkeypatch):
    window, atoms = 1 << 17, rattled(silicon().repeat(5))
    greeting = _http2._GREETING[:-4] + struct.pack(">I", window - _http2.BODY)
    monkeypatch.setattr(_http2, "_GREETING", greeting)
    monkeypatch.setattr(_http2, "_RENEWAL", window // 4)
    [expected] = through_grpcio(service.address, [atoms], graph_cutoff=8.0)
    with mlipd.Client(service.address.replace("127.0.0.1", "localhost"), timeout=20) as client:
        for _ in range(3):
            [found] = client.evaluate([atoms], graph_cutoff=8.0)
            assert found.outputs["graph"].distances.nbytes > window
            np.testing.assert_array_equal(found.outputs["graph"].distances, expected.outputs["graph"].distances)


def test_a_refusal_keeps_its_words_and_is_not_asked_for_again(grpcio):
    words = "Å % " + "x" * 5000

    with Scripted(lambda _, context: context.abort(grpc.StatusCode.INVALID_ARGUMENT, words)) as server:
        with pytest.raises(mlipd.InvalidRequestError) as caught:
            mlipd.Client(server.address, token="t" * 300, timeout=1e8).evaluate([water()])
        assert (str(caught.value), len(server.seen), grpcio.called) == (words, 1, False)
        assert server.headers["authorization"] == "Bearer " + "t" * 300


def test_calculators_share_one_socket_and_threads_do_not_wait_for_it():
    both = threading.Barrier(2, timeout=20)

    def script(request, context):
        peers.add(context.peer())
        if request.structure.positions[0] == 1:
            both.wait()

    def energy(calculator, shift):
        atoms = water()
        atoms.translate([shift, 0, 0])
        return calculator.get_potential_energy(atoms)

    peers = set()
    with Scripted(script) as server, ThreadPoolExecutor(2) as pool:
        calculators = [mlipd.RemoteCalculator(server.address) for _ in range(5)]
        assert [energy(each, 2) for each in calculators] == [2] * 5 and len(peers) == 1
        assert [*pool.map(energy, calculators, [1, 1])] == [1, 1]


def test_a_users_alarm_comes_through_and_withdraws_the_call():
    def script(_, context):
        os.kill(os.getpid(), signal.SIGUSR1)
        until(lambda: not context.is_active())
        withdrawn.set()

    def alarm(*_):
        raise TimeoutError("mine")

    withdrawn, before = threading.Event(), signal.signal(signal.SIGUSR1, alarm)
    try:
        with Scripted(script) as server:
            with pytest.raises(TimeoutError, match="mine"):
                mlipd.Client(server.address).evaluate([water()])
            assert withdrawn.wait(20)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_a_server_that_has_hung_up_raises_no_sigpipe(tmp_path):
    broken, address = [], f"unix:{tmp_path}/socket"
    before, client = signal.signal(signal.SIGPIPE, lambda *_: broken.append(True)), mlipd.Client(address, patience=0)
    try:
        for _ in range(2):
            with Service(listen=address) as service:
                client.evaluate([water()])
                service.process.terminate()
                service.process.wait(20)
    finally:
        signal.signal(signal.SIGPIPE, before)
    assert not broken


def test_it_makes_way_when_the_server_allows_one_connection():
    with Service("--max-connections=2") as service, mlipd.Client(service.address, timeout=20) as client:
        assert client.evaluate([water()]) and client.models() and client.evaluate([water()])


def test_a_silent_listener_neither_prolongs_a_timeout_nor_swallows_an_alarm():
    def alarm(*_):
        raise TimeoutError("mine")

    left, since = [], _connection.since
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client = mlipd.Client(f"127.0.0.1:{listener.getsockname()[1]}", timeout=0.2)
        with mock.patch.object(_http2.Http2, "_wait", alarm), pytest.raises(TimeoutError, match="mine"):
            client.evaluate([water()])
        with (
            mock.patch.object(_connection, "since", side_effect=lambda *given: left.append(since(*given)) or left[0]),
            pytest.raises(mlipd.UnavailableError, match="timeout"),
        ):
            client.evaluate([water()])
    assert left[0]["timeout"] <= 0


def test_closing_ends_a_call_that_is_still_connecting(service):
    client, connect = mlipd.Client(service.address), _direct._connect
    client.models()
    client.close()
    with (
        mock.patch.object(_direct, "_connect", lambda *given: client.close() or connect(*given)),
        pytest.raises(mlipd.UnavailableError, match="closed during the call"),
    ):
        client.evaluate([water()])


def frame(kind, flags, payload=b"", stream=1):
    return struct.pack(">IBI", len(payload) << 8 | kind, flags, stream) + payload


def block(**headers):
    return hpack.Encoder().encode([(name.replace("_", "-"), value) for name, value in headers.items()])


@contextlib.contextmanager
def peer(*pieces):
    """A call whose server sends those bytes, one read at a time, and then nothing. Also that server's socket."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs, mock.patch.object(_direct, "_connect", return_value=ours):
        theirs.send(frame(SETTINGS, 0, stream=0))
        send = _http2.Http2.send

        def answer(*arguments):
            send(*arguments)
            for piece in pieces:
                theirs.send(piece) if piece else theirs.shutdown(socket.SHUT_WR)

        with mock.patch.object(_http2.Http2, "send", answer):
            request = message_class("EvaluateRequest")()
            yield (
                lambda timeout=20: _direct.Direct("", "").evaluate(mock.Mock(closed=False), request, timeout, ()),
                theirs,
            )


MESSAGE = message_class("EvaluateResponse")(energy=1.5, forces=range(30)).SerializeToString()
BODY, FINE = len(MESSAGE).to_bytes(5, "big") + MESSAGE, frame(HEADERS, 5, block(grpc_status="0"))


@pytest.mark.parametrize("seed", range(20))
def test_a_response_is_read_however_it_is_framed_and_cut(seed):
    chance, trailers = random.Random(seed), block(grpc_status="0", more="words")
    cut, padding = chance.randrange(len(BODY)), chance.randrange(9)
    frames = [
        frame(HEADERS, 4, block(content_type="application/grpc")),
        frame(DATA, 8, bytes([padding]) + BODY[:cut] + bytes(padding)),
        frame(PING, 0, b"12345678", stream=0),
        frame(GO_AWAY, 0, struct.pack(">II", 1, 0), stream=0),
        frame(200, 255, b"unknown"),
        frame(DATA, 0, BODY[cut:]),
        frame(HEADERS, 1 | 8 | 32, bytes([padding]) + bytes(5) + trailers[:7] + bytes(padding)),
        frame(CONTINUATION, 4, trailers[7:]),
    ]
    whole = b"".join(frames)
    cuts = [0, *sorted(chance.sample(range(1, len(whole)), seed)), len(whole)]
    with peer(*map(whole.__getitem__, map(slice, cuts, cuts[1:]))) as (call, server):
        assert call().SerializeToString() == MESSAGE
        assert frame(PING, 1, b"12345678", stream=0) in [server.recv(999) for _ in range(4)]


@pytest.mark.parametrize(
    ("pieces", "code"),
    [
        ([frame(DATA, 0, BODY), b""], "UNAVAILABLE"),
        ([frame(DATA, 0, BODY), frame(RESET, 0, struct.pack(">I", 2))], "UNAVAILABLE"),
        ([frame(HEADERS, 5, b"\xff")], "UNAVAILABLE"),
        ([frame(HEADERS, 4, block(**{":status": "503"})), frame(DATA, 1, b"no healthy upstream")], "UNAVAILABLE"),
        ([frame(DATA, 1, BODY)], "UNKNOWN"),
        ([frame(DATA, 0, BODY[:-8]), FINE], "INTERNAL"),
        ([frame(DATA, 0, BODY * 2), FINE], "INTERNAL"),
        ([frame(DATA, 0, b"\0\0\0\0\1\xff"), FINE], "INTERNAL"),
        ([frame(DATA, 0, BODY), frame(HEADERS, 5, block(grpc_status="8"))], "RESOURCE_EXHAUSTED"),
    ],
)
def test_what_is_not_a_whole_response_is_no_result(pieces, code):
    with peer(*pieces) as (call, _), pytest.raises(grpc.RpcError) as caught:
        call()
    assert caught.value.code().name == code


@pytest.mark.parametrize("refusal", [frame(GO_AWAY, 0, bytes(8), stream=0), frame(RESET, 0, struct.pack(">I", 7))])
def test_a_request_that_was_not_begun_is_left_to_grpcio(refusal):
    with peer(refusal) as (call, _), pytest.raises(_http2.NotTakenError):
        call()


def test_silence_ends_at_the_deadline_or_after_a_ping(monkeypatch):
    with peer() as (call, _), pytest.raises(grpc.RpcError) as caught:
        start = time.monotonic()
        call(0.05)
    assert caught.value.code().name == "DEADLINE_EXCEEDED" and time.monotonic() - start >= 0.05
    monkeypatch.setattr(_http2, "PING_AFTER", 0.01)
    monkeypatch.setattr(_http2, "GIVE_UP_AFTER", 0.01)
    with peer() as (call, _), pytest.raises(grpc.RpcError) as caught:
        call(None)
    assert "does not answer a ping" in caught.value.details()
