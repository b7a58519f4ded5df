"""The catalogue and the cache, against a loopback web server and a folder of wheels."""

import hashlib
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import ase.io
import pytest
from known_models import TINY
from running import run
from samples import water

CONTENT = TINY.read_bytes()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        name = self.path.split("?")[0]
        body = {"/page.model": b"<html>Sign in</html>", "/moved.model": b"", "/gone.model": b""}.get(name, CONTENT)
        self.send_response({"/moved.model": 302, "/gone.model": 404}.get(name, 200))
        self.send_header("Location", "/tiny.model")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if name == "/cut.model" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def web():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.paths, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "a cache"


@pytest.fixture
def evaluate(tmp_path, cache):
    ase.io.write(tmp_path / "water.xyz", water())
    command = ["eval", tmp_path / "water.xyz", "--json", "--model"]
    return lambda source, **variables: run(*command, source, MLIPD_CACHE=cache, NO_PROXY="127.0.0.1", **variables)


def kept(cache):
    return [path for path in cache.glob("*") if path.name != ".lock"]


def test_a_url_is_fetched_once_by_processes_that_race(web, evaluate, cache):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(evaluate, [f"{web.url}/moved.model"] * 4))
    assert {(result.returncode, result.stdout) for result in results} == {(0, evaluate(TINY).stdout)}
    assert web.paths == ["/moved.model", "/tiny.model"]
    assert [path.read_bytes() for path in kept(cache)] == [CONTENT]


def test_a_damaged_copy_is_fetched_again(web, evaluate, cache):
    url = f"{web.url}/tiny.model#sha256={hashlib.sha256(CONTENT).hexdigest()}"
    assert evaluate(url).returncode == 0
    kept(cache)[0].write_bytes(CONTENT[:100])
    assert evaluate(url).returncode == 0
    assert kept(cache)[0].read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("gone.model?token=hidden", "404"),
        ("cut.model", "download failed"),
        ("page.model", "HTML page"),
        (f"tiny.model#sha256={'0' * 64}", "SHA-256"),
        (f"tiny.model#SHA256={'0' * 64}", "must be sha256="),
    ],
)
def test_a_bad_download_is_not_kept(web, evaluate, cache, path, cause):
    result = evaluate(f"{web.url}/{path}")
    assert result.returncode == 1
    assert cause in result.stderr
    assert "hidden" not in result.stderr
    assert kept(cache) == []


def test_a_wheel_with_other_weights_is_not_believed(evaluate, cache, tmp_path):
    with zipfile.ZipFile(tmp_path / "sevenn-0.13.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("sevenn/pretrained_potentials/SevenNet_0__11Jul2024/checkpoint_sevennet_0.pth", CONTENT)
        wheel.writestr("sevenn-0.13.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: sevenn\nVersion: 0.13.0\n")
        wheel.writestr("sevenn-0.13.0.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
    result = evaluate("7net-0", PIP_NO_INDEX=1, PIP_FIND_LINKS=tmp_path)
    assert "SHA-256" in result.stderr
    assert kept(cache) == []


def test_an_academic_licence_is_pointed_out(evaluate, cache):
    def listed():
        return next(line for line in run("models", MLIPD_CACHE=cache).stdout.splitlines() if "off23-small" in line)

    name, cached, licence = listed().split()[:3]
    assert (cached, licence) == ("no", "ASL")
    cache.mkdir()
    (cache / name).write_bytes(CONTENT)
    assert listed().split()[1] == "yes"
    assert "forbids commercial use" in evaluate(name).stderr
