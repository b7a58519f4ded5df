"""Tokens and certificates, from the client's side."""

import copy

import ase.io
import pytest
import trustme
from replicas import NameServer, Replica, free_port, paced
from samples import water

import mlipd


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """An authority with a server and a user, and another that has a user too."""
    folder, ours, theirs = tmp_path_factory.mktemp("tls"), trustme.CA(), trustme.CA()
    ours.cert_pem.write_to_path(folder / "ca.pem")
    theirs.cert_pem.write_to_path(folder / "other-ca.pem")
    for name, authority, host in [("server", ours, "127.0.0.1"), ("user", ours, "u.test"), ("other", theirs, "o.test")]:
        issued = authority.issue_cert(host, common_name=name)
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    return folder


def identity(files):
    return f"--tls-cert={files / 'server.pem'}", f"--tls-key={files / 'server.key'}"


@pytest.fixture(scope="module")
def secure(files):
    with Replica(*identity(files)) as server:
        yield f"tls://{server.address}"


@pytest.fixture(scope="module")
def mutual(files):
    with Replica(*identity(files), f"--tls-client-ca={files / 'ca.pem'}") as server:
        yield f"tls://{server.address}"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    tokens, token = paced(tmp_path_factory.mktemp("tokens"), 1_000_000)
    with Replica(tokens) as server:
        yield server.address, token


def energy(address, **options):
    # The patience only keeps a failing test from taking ten minutes.
    return water(calculator=mlipd.RemoteCalculator(address, **{"patience": 30, **options})).get_potential_energy()


def test_a_token_comes_from_the_argument_or_else_the_variable(guarded, monkeypatch):
    address, token = guarded
    monkeypatch.setenv("MLIPD_TOKEN", token)
    expected = energy(address)
    monkeypatch.setenv("MLIPD_TOKEN", "not-the-right-token")
    assert energy(address, token=token) == expected
    client = mlipd.Client(address, token=token)
    assert [result.energy for result in client.evaluate([water(), water()])] == [expected] * 2
    assert client.models()


@pytest.mark.parametrize("token", [None, "the-wrong-secret-token", "two\nsecret lines", "secret-é"])
def test_a_missing_or_wrong_token_is_refused_and_not_repeated(guarded, token):
    client = mlipd.Client(guarded[0], token=token, patience=30)
    for call in [client.models, lambda: client.evaluate([water()]), lambda: client.evaluate([water()] * 2)]:
        with pytest.raises(mlipd.AuthenticationError, match="token") as caught:
            call()
        assert "secret" not in repr([caught.value, caught.value.__context__])


@pytest.mark.parametrize("name", ["out.traj", "out.extxyz", "out.db"])
def test_a_token_is_not_shown_or_stored(guarded, tmp_path, name):
    address, token = guarded
    atoms = water(calculator=mlipd.RemoteCalculator(address, token=token))
    atoms.get_forces()
    ase.io.write(tmp_path / name, atoms)
    assert token.encode() not in (tmp_path / name).read_bytes()
    assert token not in repr([atoms, atoms.calc, atoms.calc.todict(), vars(atoms.calc), vars(atoms.calc._client)])


def test_tls_trusts_the_argument_or_else_the_variable_or_else_the_system(secure, files, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(files / "ca.pem"))
    expected = energy(secure)
    monkeypatch.setenv("SSL_CERT_FILE", str(files / "other-ca.pem"))
    monkeypatch.setenv("MLIPD_CA", str(files / "ca.pem"))
    assert energy(secure) == expected
    monkeypatch.setenv("MLIPD_CA", str(files / "other-ca.pem"))
    assert energy(secure, ca=files / "ca.pem") == expected


def test_tls_applies_to_every_entry_of_a_list(secure, files):
    assert energy(f"tls://127.0.0.1:{free_port()},{secure.removeprefix('tls://')}", ca=files / "ca.pem")


@pytest.mark.filterwarnings("error:waiting up to")
def test_a_failed_handshake_is_not_waited_out(secure, files):
    with pytest.raises(mlipd.AuthenticationError, match=r"TLS with .* failed.*CERTIFICATE_VERIFY_FAILED"):
        energy(secure, ca=files / "other-ca.pem", timeout=30)


def test_the_servers_name_must_be_in_its_certificate(secure, files):
    # The name has one address, since gRPC reports only the last failure among several.
    with NameServer("127.0.0.1") as dns, pytest.raises(mlipd.AuthenticationError, match=r"TLS with .* failed"):
        energy(f"tls://{dns.address(secure.rpartition(':')[2])}", ca=files / "ca.pem", patience=0.5)


def test_a_mix_of_tls_and_plain_text_is_explained(secure, guarded, files):
    with pytest.raises(mlipd.UnavailableError, match="begin the address with tls://"):
        energy(secure.removeprefix("tls://"), patience=0)
    with pytest.raises(mlipd.AuthenticationError, match=r"TLS with .* failed.*leave out tls://"):
        energy(f"tls://{guarded[0]}", ca=files / "ca.pem", patience=0)


def test_mutual_tls(mutual, files, monkeypatch):
    options = {"ca": files / "ca.pem", "cert": files / "user.pem", "key": files / "user.key"}
    calculator = copy.deepcopy(mlipd.RemoteCalculator(mutual, **options))
    expected = calculator.get_potential_energy(water())
    for variable, path in zip(["CA", "CLIENT_CERT", "CLIENT_KEY"], options.values(), strict=True):
        monkeypatch.setenv(f"MLIPD_{variable}", str(path))
    assert energy(mutual) == expected


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({}, "TLS with .* failed"),
        ({"cert": "other.pem", "key": "other.key"}, "TLS with .* failed"),
        ({"cert": "user.pem"}, "both cert and key"),
        ({"cert": "user.pem", "key": "other.key"}, "not a PEM certificate and its plain key"),
        ({"cert": "absent.pem", "key": "user.key"}, "cannot read the cert file .*absent.pem"),
        ({"ca": "user.key"}, "holds no PEM certificate"),
    ],
)
def test_a_missing_or_wrong_certificate_is_refused(mutual, files, names, message):
    with pytest.raises(mlipd.AuthenticationError, match=message):
        energy(mutual, patience=0, **{role: files / name for role, name in {"ca": "ca.pem", **names}.items()})


def test_a_key_given_in_place_of_its_path_is_not_repeated(mutual, files):
    with pytest.raises(mlipd.AuthenticationError, match=r"^key must be the path of a PEM file, not its contents$"):
        energy(mutual, cert=files / "user.pem", key=(files / "user.key").read_text())
