"""A server as its operator sees it, and calls to it that nothing retries."""

import contextlib
import os
import queue
import re
import signal
import subprocess
import tempfile
import urllib.error
import urllib.request

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from known_models import TINY
from prometheus_client.parser import text_string_to_metric_families
from running import MLIPD, until
from samples import water

from mlipd._connection import _method
from mlipd._messages import message_class, request

WATER = request(water(), None, None)


def token_file(path, **tokens):
    """Each token is a text, or a text and a quota."""
    entries = []
    for name, token in tokens.items():
        token, quota = (token, None) if isinstance(token, str) else token
        entries.append(f'[[tokens]]\nname = "{name}"\ntoken = "{token}"\n' + (f"quota = {quota}\n" if quota else ""))
    path.write_text("".join(entries))
    return path


def bearer(token):
    return [("authorization", f"Bearer {token}")]


def failure(call, *arguments, **options):
    """The code and the message of a call that must fail."""
    try:
        call(*arguments, **options)
    except grpc.RpcError as error:
        return error.code().name, error.details()
    raise AssertionError("the call succeeded")


def get(url, headers=(), context=None, method="GET"):
    """The status and the text of a page."""
    handlers = [urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)]
    try:
        asked = urllib.request.Request(url, headers=dict(headers), method=method)
        with urllib.request.build_opener(*handlers).open(asked, timeout=30) as page:
            return page.status, page.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Stub:
    """One connection of its own."""

    def __init__(self, address, credentials=None, options=()):
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.max_receive_message_length", -1), *options]
        options.append(("grpc.default_authority", "localhost"))
        secure = (credentials,) if credentials else ()
        self.channel = (grpc.secure_channel if secure else grpc.insecure_channel)(address, *secure, options)
        self.evaluate = self.channel.unary_unary(*_method("Evaluate"))
        self.stream = self.channel.stream_stream(*_method("EvaluateStream"))
        self.list_models = self.channel.unary_unary(*_method("ListModels"))

    def health(self, service=""):
        reply = health_pb2_grpc.HealthStub(self.channel).Check(health_pb2.HealthCheckRequest(service=service), 30)
        return reply.ServingStatus.Name(reply.status)

    def cards(self):
        return {card.name: card for card in self.list_models(message_class("ListModelsRequest")()).models}

    def open(self, **options):
        """A stream that stays open: the function that sends a request, and the responses."""
        requests = queue.SimpleQueue()
        responses = self.stream(iter(requests.get, None), timeout=120, **options)
        responses.add_done_callback(lambda _: requests.put(None))
        return lambda message, id=0: requests.put(numbered(message, id)), responses


def numbered(message, id):
    return message_class("EvaluateStreamRequest")(id=id, request=message)


class Service:
    """It runs during a `with` block."""

    def __init__(self, *arguments, model=TINY, listen="127.0.0.1:0", wait=True, **variables):
        given = {"model": model, "listen": listen}
        options = [f"--{name}={value}" for name, value in given.items() if value]
        self._command, self._wait = [MLIPD, "serve", "--exit-with-stdin", *options, *map(str, arguments)], wait
        self._variables = {**os.environ, **{name: str(value) for name, value in variables.items()}}
        self.address, self._stubs = listen, []

    def __enter__(self):
        self._log = tempfile.NamedTemporaryFile("a")
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._log, "text": True}
        self.process = subprocess.Popen(self._command, env=self._variables, **streams)
        if self._wait:
            self.address = self.announced("listening on ")
        return self

    def __exit__(self, *_):
        for stub in self._stubs:
            stub.channel.close()
        self.stop()

    def stop(self, how=signal.SIGKILL):
        """Returns the exit status."""
        with self.process, contextlib.closing(self._log):
            self.process.send_signal(how)
            return self.process.wait(60)

    def announced(self, start):
        line = self.process.stdout.readline()
        assert line.startswith(start), self.log()
        return line.removeprefix(start).strip()

    def stub(self, address=None, **options):
        self._stubs.append(Stub(address or self.address, **options))
        return self._stubs[-1]

    def log(self):
        with open(self._log.name) as file:  # noqa: PTH123
            return file.read()

    def reload(self, what="models"):
        """Waits for the next reload to end, and returns what it logged."""
        before = len(self.log())
        self.process.send_signal(signal.SIGHUP)
        until(lambda: re.search(f"reload(ed)? the {what}", self.log()[before:]))
        return self.log()[before:]

    def samples(self, headers=()):
        status, text = get(f"http://{self.address}/metrics", headers)
        assert status == 200
        return [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def metric(self, name, headers=(), **labels):
        """The sum of the series that have those labels."""
        named = (sample for sample in self.samples(headers) if sample.name == f"mlipd_{name}")
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())
