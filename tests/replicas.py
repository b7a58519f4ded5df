"""Servers that can be stopped and started again at one address, and a name server for them."""

import contextlib
import http.client
import os
import random
import re
import signal
import socket
import struct
import subprocess
import threading
import time

from known_models import TINY
from running import MLIPD


def free_port():
    """One below the range that the kernel hands out, so that no connection takes it while its server is down."""
    while True:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port := random.randrange(20_000, 32_000)))
            except OSError:
                continue
            return port


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)


def paced(folder, quota):
    """The option and the token of a server that takes its time, with no work: `quota` atoms a second."""
    token = "a-token-for-the-tests"
    (folder / "tokens.toml").write_text(f'[[tokens]]\nname = "test"\ntoken = "{token}"\nquota = {quota}\n')
    return f"--tokens={folder / 'tokens.toml'}", token


def accepts(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


class Replica:
    """A server that runs during a `with` block. Without `wait`, the block begins as soon as its port is open."""

    def __init__(self, *arguments, address=None, model=TINY, wait=True, token=None):
        self.address, self._wait = address or f"127.0.0.1:{free_port()}", wait
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        models = [f"--model={model}"] if model else []
        self._command = [MLIPD, "serve", f"--listen={self.address}", "--exit-with-stdin", "--threads=1", *models]
        self._command += arguments

    def __enter__(self):
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(self._command, env={"MLIPD_LOG": "warn", **os.environ}, **streams)
        if self._wait:
            assert self.process.stdout.readline().startswith("listening on ")
        else:
            until(lambda: accepts(self.address))
        return self

    def __exit__(self, *_):
        self.stop()

    start = __enter__

    def stop(self, how=signal.SIGKILL):
        """Returns the exit status."""
        self.process.send_signal(how)
        status = self.process.wait(60)
        self.process.stdin.close()
        self.process.stdout.close()
        return status

    def answered(self):
        """The requests that it has served since it last started."""
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=30)) as connection:
            connection.request("GET", "/metrics", headers=self._headers)
            page = connection.getresponse()
            assert page.status == 200
            counts = re.findall(r'^mlipd_requests_total\{.*code="OK".*\} (\S+)$', page.read().decode(), re.M)
        return sum(map(float, counts))


class NameServer:
    """Gives `hosts` as the IPv4 addresses of any name, or says that there is no such name."""

    A, AAAA = 1, 28

    def __init__(self, *hosts):
        self.hosts, self.questions, self.kinds_asked = hosts, 0, set()
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._socket.sendto(b"", self._socket.getsockname())
        self._thread.join()
        self._socket.close()

    def address(self, port):
        return f"dns://127.0.0.1:{self._socket.getsockname()[1]}/replicas.test:{port}"

    def _serve(self):
        while (packet := self._socket.recvfrom(512))[0]:
            self._socket.sendto(self._reply(packet[0]), packet[1])

    def _reply(self, query):
        # RFC 1035, section 4.1: a 12-byte header, then a name that ends in a zero byte, a type and a class.
        question = query[12 : query.index(0, 12) + 5]
        kind, hosts = int.from_bytes(question[-4:-2], "big"), self.hosts
        self.questions += 1
        self.kinds_asked.add(kind)
        records = [struct.pack("!HHHIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(host) for host in hosts]
        records = records if kind == self.A else []
        header = struct.pack("!5H", 0x8180 if hosts else 0x8183, 1, len(records), 0, 0)
        return query[:2] + header + question + b"".join(records)
