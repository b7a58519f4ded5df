"""The gRPC interface, from a client that knows only what reflection tells it."""

import hashlib
import queue
from types import SimpleNamespace

import grpc
import pytest
from google.protobuf import descriptor_pool, message_factory
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from known_models import TINY

SERVICE = "mlipd.v1.PotentialService"
PAIR = {"numbers": [6, 8], "positions": [0, 0, 0, 1.1, 0, 0]}


@pytest.fixture(scope="module")
def channel(servers):
    with grpc.insecure_channel(servers.address("float32")) as channel:
        yield channel


@pytest.fixture(scope="module")
def service(channel):
    """Each method, taking dictionaries."""

    def stub(method):
        request, response = map(message_factory.GetMessageClass, (method.input_type, method.output_type))
        make = channel.stream_stream if method.client_streaming else channel.unary_unary
        return make(f"/{SERVICE}/{method.name}", lambda d: request(**d).SerializeToString(), response.FromString)

    pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    return SimpleNamespace(**{method.name: stub(method) for method in pool.FindServiceByName(SERVICE).methods})


@pytest.mark.parametrize("name", ["", SERVICE])
def test_health(channel, name):
    response = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name))
    assert response.status == response.SERVING


def test_cards(service):
    cards = {card.name: card for card in service.ListModels({}).models}
    tiny, published = cards["mace-l2"], cards["7net-mf-0"]
    assert (tiny.architecture, tiny.elements, tiny.cutoff, tiny.precision) == ("MACE", [1, 6, 8, 14], 4, "float32")
    assert (tiny.sha256, tiny.licence) == (hashlib.sha256(TINY.read_bytes()).hexdigest(), "")
    assert tiny.outputs[:4] == ["energy", "forces", "stress", "energies"]
    assert (tiny.members, tiny.conservative, tiny.inputs, "hessian" in tiny.outputs) == (1, True, [], True)
    assert (tiny.embedding_irreps, tiny.embedding_size, tiny.invariant_size) == ("4x0e+4x1o+4x2e+4x0e", 40, 8)
    assert (sorted(published.heads), published.licence, len(published.elements)) == (["PBE", "R2SCAN"], "MIT", 89)


BAD = [
    ({"structure": {**PAIR, "numbers": [6, 8, 1]}}, "INVALID_ARGUMENT", "3 atomic numbers but 2 positions"),
    ({"structure": {**PAIR, "positions": [0] * 7}}, "INVALID_ARGUMENT", "`positions` has 7"),
    ({"structure": {**PAIR, "cell": [5, 5, 5], "pbc": [True] * 3}}, "INVALID_ARGUMENT", "`cell` has 3"),
    ({"structure": {**PAIR, "cell": [5, 0, 0, 0, 5, 0, 0, 0, 5]}}, "INVALID_ARGUMENT", "`pbc` has 0"),
    ({"structure": {**PAIR, "pbc": [True] * 3}}, "INVALID_ARGUMENT", "axis 0"),
    ({"structure": {**PAIR, "charges": [1]}}, "INVALID_ARGUMENT", "`charges` has 1"),
    ({}, "INVALID_ARGUMENT", "no atoms"),
    ({"structure": PAIR, "terms": [{}]}, "INVALID_ARGUMENT", "of a kind that this server lacks"),
    (
        {"structure": PAIR, "terms": [{"d3": {"functional": "pbe", "damping": 7}}]},
        "INVALID_ARGUMENT",
        "damping numbered 7",
    ),
    ({"structure": PAIR, "terms": [{"coulomb": {"mesh_dimensions": [8, 8]}}]}, "INVALID_ARGUMENT", "has 2 values"),
    ({"structure": PAIR, "outputs": ["energy", "colour"]}, "INVALID_ARGUMENT", 'no output "colour"'),
    ({"structure": PAIR, "model": "/etc/passwd"}, "NOT_FOUND", "no model"),
    ({"structure": {"numbers": [1] * 300_000, "positions": [0] * 900_000}}, "RESOURCE_EXHAUSTED", "250000"),
]


@pytest.mark.parametrize(("fields", "code", "message"), BAD, ids=[message for *_, message in BAD])
def test_a_bad_request_has_the_same_status_alone_and_in_a_stream(service, fields, code, message):
    bad, good = {"model": "mace-l2", **fields}, {"model": "mace-l2", "structure": PAIR}
    with pytest.raises(grpc.RpcError) as caught:
        service.Evaluate(bad)
    assert caught.value.code().name == code
    assert message in caught.value.details()

    requests = [{"id": 7, "request": good}, {"id": 2**63, "request": bad}, {"id": 0, "request": good}]
    responses = {response.id: response for response in service.EvaluateStream(iter(requests))}
    status = responses[2**63].error
    assert (status.code, status.message) == (caught.value.code().value[0], caught.value.details())
    assert responses[7].response.forces == responses[0].response.forces == service.Evaluate(good).forces


def test_a_stream_answers_while_it_is_open(service):
    requests = queue.SimpleQueue()
    responses = service.EvaluateStream(iter(requests.get, None), timeout=60)
    for number in range(3):
        requests.put({"id": number, "request": {"model": "mace-l2", "structure": PAIR}})
        response = next(responses)
        assert (response.id, response.response.batch_size, response.response.model) == (number, 1, "mace-l2")
    requests.put(None)
    assert list(responses) == []


def test_results_return_as_they_finish(service):
    chain = {"numbers": [6] * 3000, "positions": [x for atom in range(3000) for x in (1.3 * atom, 0, 0)]}
    slow, quick = {"model": "7net-l3i5", "structure": chain}, {"model": "no such model"}
    responses = service.EvaluateStream(iter([{"id": 1, "request": slow}, {"id": 2, "request": quick}]))
    assert [response.id for response in responses] == [2, 1]
