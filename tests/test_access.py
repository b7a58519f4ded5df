"""Tokens, TLS and sockets, from the server's side."""

import base64
import json
import os
import signal
import ssl
from datetime import datetime

import ase.io
import grpc
import pytest
import trustme
from known_models import TINY
from running import run
from samples import water
from service import WATER, Service, bearer, failure, get, numbered, token_file

from mlipd._messages import request

FIRST, SECOND = "the-first-secret-token", "the-second-secret-token"

PAGES = ["/", "/status.js", "/status.css", "/status.json", "/metrics"]
METHODS = [
    *(f"/mlipd.v1.PotentialService/{name}" for name in ["Evaluate", "EvaluateStream", "ListModels", "Unknown"]),
    *(f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo" for version in ["v1", "v1alpha"]),
]
WRONG = [[], bearer(SECOND), bearer(FIRST[:-1]), bearer(FIRST + "x"), bearer(""), [("authorization", FIRST)]]


@pytest.fixture
def tokens(tmp_path):
    return token_file(tmp_path / "tokens.toml", first=FIRST)


@pytest.fixture
def frames(tmp_path):
    ase.io.write(path := tmp_path / "water.xyz", water())
    return path


def test_without_the_token_there_is_only_health(tokens):
    with Service("--tokens", tokens, "--probe-listen=127.0.0.1:0", MLIPD_LOG="trace") as service:
        stub, probes = service.stub(), service.announced("probes on ")
        for headers in WRONG:
            for method in METHODS:
                assert failure(stub.channel.unary_unary(method), b"", metadata=headers)[0] == "UNAUTHENTICATED"
            for page in [*PAGES, "/unknown"]:
                assert get(f"http://{service.address}{page}", headers)[0] == 401
        for address in [service.address, probes]:
            assert service.stub(address).health() == "SERVING"
            for path in ["/grpc.health.v1.Health/../metrics", "/grpc.health.v1.Health/Check/../../metrics"]:
                assert "mlipd_" not in get(f"http://{address}{path}")[1]
        assert failure(service.stub(probes).evaluate, WATER, metadata=bearer(FIRST))[0] == "UNIMPLEMENTED"
        assert get(f"http://{probes}/metrics", bearer(FIRST))[0] == 404

        assert stub.evaluate(WATER, metadata=bearer(FIRST)).forces
        basic = [("authorization", "Basic " + base64.b64encode(f"anyone:{FIRST}".encode()).decode())]
        pages = [get(f"http://{service.address}{page}", basic) for page in PAGES]
        assert [status for status, _ in pages] == [200] * len(PAGES)
        assert service.metric("requests_total", basic, client="first") == 1
        assert service.metric("refusals_total", basic, reason="unauthenticated") == len(WRONG) * 12
        assert "secret-toke" not in service.log() + str(pages)


def test_a_withdrawn_token_stops_even_an_open_stream(tokens):
    with Service("--tokens", tokens) as service:
        stub = service.stub()
        send, responses = stub.open(metadata=bearer(FIRST))
        tokens.write_text("")
        assert "it holds no token" in service.reload("tokens")
        send(WATER)
        assert next(responses).response.forces
        token_file(tokens, second=SECOND)
        service.reload("tokens")
        send(WATER)
        assert next(responses).error.code == grpc.StatusCode.UNAUTHENTICATED.value[0]
        assert failure(stub.evaluate, WATER, metadata=bearer(FIRST))[0] == "UNAUTHENTICATED"
        assert stub.evaluate(WATER, metadata=bearer(SECOND)).forces


def test_the_last_token_is_withdrawn_while_a_model_hangs_and_a_certificate_is_broken(tokens, tmp_path):
    authority = trustme.CA()
    cert, key = write_identity(tmp_path, "server", authority.issue_cert("localhost"))
    (config := tmp_path / "mlipd.toml").write_text("")
    with Service("--config", config, "--tokens", tokens, "--tls-cert", cert, "--tls-key", key) as service:
        # Reading it never ends.
        config.unlink()
        os.mkfifo(config)
        key.write_text("")
        assert "cannot reload" in service.reload("certificates")
        tokens.write_text("tokens = []")
        service.reload("tokens")
        stub = service.stub(credentials=credentials(authority))
        assert failure(stub.evaluate, WATER, metadata=bearer(FIRST))[0] == "UNAUTHENTICATED"
        assert "the models" not in service.log()


def test_a_quota_holds_back_its_own_client_alone(tokens):
    with Service("--tokens", token_file(tokens, first=(FIRST, 1), second=SECOND)) as service:
        stub, chain = service.stub(), request(water(cell=[4, 4, 4]) * (100, 1, 1), None, None)
        held = stub.stream(iter([numbered(chain, 0)]), metadata=bearer(FIRST))
        code, message = failure(stub.evaluate, chain, metadata=bearer(FIRST), timeout=60)
        assert (code, "quota of 1 atoms a second" in message) == ("RESOURCE_EXHAUSTED", True)
        assert stub.evaluate(chain, metadata=bearer(SECOND), timeout=60).forces
        assert held.cancel()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'[[tokens]]\nname = "a"\ntoken = {FIRST}', "line 3"),
        (f'[[tokens]]\nname = "a"\n{FIRST} = 1', "line 3"),
        (f'[[tokens]]\nname = "a"\ntoken = "{FIRST}"\nquota = "{FIRST}"', "line 4"),
        (f"{FIRST}\n", "line 1"),
        ('[[tokens]]\nname = "a"\ntoken = "secret"', "16 ASCII characters"),
        (f'[[tokens]]\nname = "a"\ntoken = "{FIRST}"\n[[tokens]]\nname = "b"\ntoken = "{FIRST}"', "line 4: an earlier"),
    ],
)
def test_a_bad_token_file_is_refused_and_not_quoted(tokens, text, message):
    tokens.write_text(text)
    result = run("serve", "--listen=127.0.0.1:0", "--tokens", tokens)
    assert (result.returncode, message in result.stderr, "secret" in result.stderr) == (1, True, False)


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0"])
def test_listening_beyond_loopback_takes_a_flag(address):
    # The model is missing, so that the server would end even if it took the address.
    result = run("serve", "--listen", address, "--model=/missing")
    assert (result.returncode, "--allow-anonymous" in result.stderr) == (1, True)


def write_identity(folder, name, certificate):
    certificate.cert_chain_pems[0].write_to_path(folder / f"{name}.crt")
    certificate.private_key_pem.write_to_path(folder / f"{name}.key")
    return folder / f"{name}.crt", folder / f"{name}.key"


def credentials(authority, client=None):
    own = [client.private_key_pem.bytes(), client.cert_chain_pems[0].bytes()] if client else []
    return grpc.ssl_channel_credentials(authority.cert_pem.bytes(), *own)


def test_mutual_tls_admits_and_names_the_clients_of_its_authority(tmp_path, frames):
    authority, stranger = trustme.CA(), trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.crt")
    cert, key = write_identity(tmp_path, "server", authority.issue_cert("localhost", "127.0.0.1"))
    client = authority.issue_cert("node.test", common_name='group "one"')
    with Service("--tls-cert", cert, "--tls-key", key, "--tls-client-ca", ca) as service:
        for refused in [None, credentials(authority), credentials(authority, stranger.issue_cert("node.test"))]:
            assert failure(service.stub(credentials=refused).evaluate, WATER, timeout=30)[0] == "UNAVAILABLE"
        assert service.stub(credentials=credentials(authority, client)).evaluate(WATER).forces

        own = dict(zip(["MLIPD_CLIENT_CERT", "MLIPD_CLIENT_KEY"], write_identity(tmp_path, "c", client), strict=True))
        command = ["eval", frames, "--json", f"--server=tls://{service.address}"]
        assert json.loads(run(*command, MLIPD_CA=ca, **own).stdout)["forces"]
        assert "set MLIPD_CA" in run(*command, **own).stderr
        assert run(*command, MLIPD_CA=ca).returncode == 1

        context = ssl.create_default_context(cafile=ca)
        client.configure_cert(context)
        assert r'client="group \"one\""' in get(f"https://{service.address}/metrics", context=context)[1]

        write_identity(tmp_path, "server", stranger.issue_cert("localhost"))
        service.reload("certificates")
        assert service.stub(credentials=credentials(stranger, client)).evaluate(WATER).forces


def test_files_that_make_no_tls_are_named(tmp_path):
    (cert, key), (_, other) = (write_identity(tmp_path, name, trustme.CA().issue_cert("a.test")) for name in "ab")
    old, old_key = write_identity(tmp_path, "old", trustme.CA().issue_cert("a.test", not_after=datetime(2021, 1, 1)))
    for files, message in [
        ([f"--tls-cert={old}", f"--tls-key={old_key}"], f"{old}: it expired on Jan  1"),
        ([f"--tls-cert={cert}"], "needs both"),
        ([f"--tls-client-ca={cert}"], "needs both"),
        ([f"--tls-cert={key}", f"--tls-key={key}"], f"{key}: it holds no certificate"),
        ([f"--tls-cert={cert}", f"--tls-key={cert}"], f"{cert}: it holds no unencrypted private key"),
        ([f"--tls-cert={cert}", f"--tls-key={other}"], f"{other}: it is not the key of"),
    ]:
        assert message in run("serve", "--listen=127.0.0.1:0", *files).stderr


def test_a_unix_socket_replaces_only_a_dead_one(tmp_path, tokens, frames):
    address = f"unix:{tmp_path}/s"
    for how in [signal.SIGKILL, signal.SIGTERM]:
        with Service("--tokens", tokens, listen=address) as service:
            assert "in use" in run("serve", "--listen", address, f"--model={TINY}").stderr
            assert run("eval", frames, "--server", address, MLIPD_TOKEN=FIRST).returncode == 0
            assert "MLIPD_TOKEN" in run("eval", frames, "--server", address).stderr
            service.process.send_signal(how)
            service.process.wait(60)
        assert (tmp_path / "s").exists() == (how == signal.SIGKILL)
    assert "in use" in run("serve", f"--listen=unix:{tokens}").stderr
    assert FIRST in tokens.read_text()
