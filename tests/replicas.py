"""Servers that can be stopped and started again at one address, and a name server for them."""

import random
import socket
import struct
import threading

from running import until
from service import Service, bearer, token_file


def free_port():
    """One below the range that the kernel hands out, so that no connection takes it while its server is down."""
    while True:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port := random.randrange(20_000, 32_000)))
            except OSError:
                continue
            return port


def paced(folder, quota):
    """The option and the token of a server that takes its time, with no work: `quota` atoms a second."""
    token = "a-token-for-the-tests"
    return f"--tokens={token_file(folder / 'tokens.toml', test=(token, quota))}", token


def accepts(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


class Replica(Service):
    """Without `wait`, its block begins as soon as its port is open."""

    def __init__(self, *arguments, address=None, token=None, **options):
        super().__init__("--threads=1", *arguments, listen=address or f"127.0.0.1:{free_port()}", **options)
        self._headers = bearer(token) if token else ()

    def __enter__(self):
        super().__enter__()
        until(lambda: self._wait or accepts(self.address))
        return self

    start = __enter__

    def answered(self):
        """The requests that it has served since it last started."""
        return self.metric("requests_total", self._headers, code="OK")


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
