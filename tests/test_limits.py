"""What one client can and cannot do to the others."""

import itertools
import queue
import re
import socket
from pathlib import Path

import pytest
from ase.build import bulk
from known_models import FIXTURES
from running import until
from samples import water
from service import WATER, Service, bearer, failure, numbered, token_file

import mlipd
from mlipd._messages import request

ONE_LAYER = FIXTURES / "mace/one-layer.model"
SLOW, QUICK = "the-token-with-a-quota", "the-token-without-one"


def silicon(*cells):
    return bulk("Si", "diamond", 5.43, cubic=True) * cells


def peak_memory(service):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1])


@pytest.fixture
def tokens(tmp_path):
    return f"--tokens={token_file(tmp_path / 'tokens.toml', slow=(SLOW, 1), quick=QUICK)}"


def test_two_hundred_thousand_atoms_go_both_ways_while_small_requests_go_on():
    with Service() as service:
        stub, crystal = service.stub(), silicon(25, 25, 40)
        large = stub.evaluate.future(request(crystal, None, None))
        until(lambda: service.metric("held_bytes") > 0 and service.metric("queue_requests") == 0)
        assert stub.evaluate(WATER).forces
        assert not large.done()
        cell = stub.evaluate(request(silicon(1, 1, 1), None, None))
        assert len(large.result().forces) == 600_000
        assert large.result().energy / 200_000 == pytest.approx(cell.energy / 8, abs=1e-5)


def test_an_absurd_density_is_refused_before_any_search():
    with Service("--max-edges=10000000") as service:
        before, crystal = peak_memory(service), silicon(20, 20, 20)
        crystal.set_cell(crystal.cell / 10, scale_atoms=True)
        for crystal.pbc in [True, False]:
            code, message = failure(service.stub().evaluate, request(crystal, None, None))
            assert (code, "limit of" in message) == ("RESOURCE_EXHAUSTED", True)
        # Ten million edges would take 320 MB.
        assert peak_memory(service) - before < 40e6
        assert service.metric("batch_structures_count") == 0


def test_the_memory_bounds_a_structure_and_is_kept_to():
    with Service("--memory=400MB", model="7net-0") as service, mlipd.Client(service.address) as client:
        with pytest.raises(mlipd.LimitError, match=r"memory .* fewer than \d+ atoms") as caught:
            client.evaluate([silicon(12, 12, 12)])
        at_most = int(re.search(r"fewer than (\d+)", str(caught.value))[1])
        client.evaluate([silicon(5, 5, int(0.9 * at_most) // 200)])
        assert 150e6 < peak_memory(service) < 400e6


def test_a_message_over_the_limit_fails_alone():
    with Service("--max-message=100kB") as service:
        stub = service.stub()
        code, message = failure(stub.evaluate, request(silicon(10, 10, 10), None, None))
        assert (code, "100000" in message) == ("RESOURCE_EXHAUSTED", True)
        assert stub.evaluate(request(silicon(7, 7, 7), None, None)).forces


def test_long_lists_are_refused_before_they_are_built():
    with Service() as service:
        before, stub = peak_memory(service), service.stub()
        for field in [b"\x22\0", b"\x2a\1x"]:
            (message := type(WATER)()).MergeFromString(WATER.SerializeToString() + field * 3_000_000)
            for call in [stub.evaluate, lambda message: list(stub.stream(iter([numbered(message, 0)])))]:
                code, text = failure(call, message)
                assert (code, "3000000 terms and outputs" in text) == ("RESOURCE_EXHAUSTED", True)
        assert peak_memory(service) - before < 50e6


def test_a_flood_is_refused_leaves_room_for_others_and_is_dropped_when_cancelled(tokens):
    with Service(tokens, "--queue-memory=100kB") as service:
        stub, seen = service.stub(), bearer(QUICK)
        held = request(silicon(2, 2, 2), None, None)
        flood = [stub.evaluate.future(held, metadata=bearer(SLOW)) for _ in range(50)]
        until(lambda: sum(call.done() for call in flood) == 43)
        assert {call.code().name for call in flood if call.done()} == {"UNAVAILABLE"}
        assert stub.evaluate(WATER, metadata=seen).forces
        assert sum(call.cancel() for call in flood) == 7
        until(lambda: service.metric("held_bytes", seen) == 0)
        assert service.metric("requests_total", seen, code="CANCELLED") == 7
        assert service.metric("batch_structures_sum", seen) == 1


def test_a_client_that_stops_reading_holds_up_no_one_on_its_connection():
    with Service(model=ONE_LAYER) as service:
        stub, sent = service.stub(options=[("grpc.http2.bdp_probe", 0)]), itertools.count()
        message = request(water(cell=[9, 9, 9]) * (100, 1, 1), None, None)
        stalled = [stub.stream(numbered(message, next(sent)) for _ in range(5000)) for _ in range(12)]
        answered = []
        until(lambda: answered.append(service.metric("atoms_total")) or answered[-10:] == [answered[-1] or None] * 10)
        assert next(sent) < 5000
        assert stub.evaluate(WATER, timeout=60).forces
        assert len(list(stub.stream((numbered(message, n) for n in range(200)), timeout=60))) == 200
        assert all(stream.cancel() for stream in stalled)
        until(lambda: service.metric("held_bytes") == 0)


def test_streams_that_would_keep_too_much_are_answered_and_ended():
    with Service("--queue-memory=2MB", model=ONE_LAYER) as service, mlipd.Client(service.address) as client:
        stub, chain = service.stub(), water(cell=[9, 9, 9]) * (1000, 1, 1)
        streams = [stub.open() for _ in range(6)]
        for send, responses in streams:
            send(request(chain, None, None))
            assert next(responses).response.forces
        assert "buffers for streams" in failure(next, streams[-1][1])[1]
        send, responses = streams[0]
        send(request(chain, None, None))
        assert next(responses).response.forces
        assert len(client.evaluate([chain] * 3)) == 3


def test_a_unary_call_that_never_ends_keeps_its_share_of_what_is_arriving():
    with Service("--queue-memory=1MB", model=ONE_LAYER) as service:
        stub, large = service.stub(), request(water(cell=[9, 9, 9]) * (8000, 1, 1), None, None)
        unary, messages = stub.channel.stream_unary("/mlipd.v1.PotentialService/Evaluate"), queue.SimpleQueue()
        assert "takes one message" in failure(unary, iter([large.SerializeToString()] * 2))[1]
        messages.put(large.SerializeToString())
        endless = unary.future(iter(messages.get, None))
        until(lambda: messages.empty() and service.metric("calls") == 2)
        assert failure(stub.evaluate, large, timeout=2)[0] in ["CANCELLED", "DEADLINE_EXCEEDED"]
        messages.put(None)
        assert endless.result()
        assert stub.evaluate(large).forces


def test_a_client_gets_half_of_the_calls_and_they_come_back(tokens):
    with Service(tokens, "--max-calls=8") as service:
        stub = service.stub()
        streams = [stub.open(metadata=bearer(SLOW))[1] for _ in range(4)]
        until(lambda: service.metric("calls", bearer(QUICK)) == 5)
        assert "share of its calls" in failure(stub.evaluate, WATER, metadata=bearer(SLOW))[1]
        assert stub.evaluate(WATER, metadata=bearer(QUICK)).forces
        assert all(stream.cancel() for stream in streams)
        until(lambda: service.metric("calls", bearer(QUICK)) == 1)


def test_an_address_gets_half_of_the_connections_and_idle_ones_grow_old():
    with Service("--max-connections=4", "--max-connection-age=3", "--probe-listen=127.0.0.1:0") as service:
        host, port = service.address.split(":")
        *idle, refused = (socket.create_connection((host, int(port)), timeout=30) for _ in range(3))
        assert refused.recv(1) == b""
        assert service.stub(service.announced("probes on ")).health() == "SERVING"
        assert [connection.recv(1) for connection in idle] == [b"", b""]
        assert service.metric("refusals_total", reason="connections") == 1
        for connection in [*idle, refused]:
            connection.close()
