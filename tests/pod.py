"""The chart's pod, run as a process: its volumes are folders, and its ports are free ones on loopback."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import grpc
import trustme
from chart import pod_spec, render
from grpc_health.v1 import health_pb2, health_pb2_grpc
from known_models import TINY
from running import MLIPD

TOKEN = "a-token-of-the-tests"


def write_secrets(folder):
    """A folder for each secret that `chart.EVERYTHING` names, with a file for each key."""
    authority = trustme.CA()
    server = authority.issue_cert("mlipd-headless.lab.svc", "127.0.0.1")
    client = authority.issue_cert("client.lab.svc", common_name="client")
    files = {
        "tokens/tokens.toml": f'[[tokens]]\nname = "tests"\ntoken = "{TOKEN}"\n'.encode(),
        "tokens/token": TOKEN.encode(),
        "authority/ca.crt": authority.cert_pem.bytes(),
        "server/tls.crt": server.cert_chain_pems[0].bytes(),
        "server/tls.key": server.private_key_pem.bytes(),
        "client/tls.crt": client.cert_chain_pems[0].bytes(),
        "client/tls.key": client.private_key_pem.bytes(),
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def project(folder, files):
    """Fills or updates a volume as the kubelet does: each file is a link through `..data`, which is swapped."""
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    for name, text in files.items():
        (version / name).write_text(text, encoding="utf-8")
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..new").symlink_to(version.name)
    (folder / "..new").replace(folder / "..data")


class Pod:
    """Its model volume holds tiny.model, and its image's cache holds the files `in_image`."""

    def __init__(self, folder, values, in_image=()):
        self.folder, self.objects = folder, render(values)
        self.spec = pod_spec(self.objects)
        (self.container,) = self.spec["containers"]
        self.secrets, self.log, self.image_cache = folder / "secrets", folder / "log", folder / "image"
        write_secrets(self.secrets)
        self.image_cache.mkdir()
        for path in in_image:
            shutil.copy(path, self.image_cache)
        for volume in self.spec["volumes"]:
            self._fill(volume)
        for container in self.spec["initContainers"]:
            subprocess.run([self._moved(word, container) for word in container["command"]], check=True)

    def volume(self, name):
        return self.folder / "volumes" / name

    def _fill(self, volume):
        folder = self.volume(volume["name"])
        folder.mkdir(parents=True)
        if "configMap" in volume:
            assert volume["configMap"]["name"] == self.objects["ConfigMap"]["metadata"]["name"]
            self.update(self.objects["ConfigMap"])
        elif "secret" in volume:
            secret = self.secrets / volume["secret"]["secretName"]
            project(folder, {item["path"]: (secret / item["key"]).read_text() for item in volume["secret"]["items"]})
        elif "persistentVolumeClaim" in volume:
            shutil.copy(TINY, folder / "tiny.model")

    def _moved(self, text, container):
        places = {mount["mountPath"]: self.volume(mount["name"]) for mount in container["volumeMounts"]}
        places["/var/cache/mlipd"] = self.image_cache
        return re.sub(rf'(?<![^="])({"|".join(places)})(?![^/])', lambda found: str(places[found[1]]), text)

    def update(self, config_map):
        files = {name: self._moved(text, self.container) for name, text in config_map["data"].items()}
        project(self.volume("config"), files)

    def start(self):
        arguments = [re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", argument) for argument in self.container["args"]]
        command = [MLIPD, *(self._moved(argument, self.container) for argument in arguments)]
        environment = {each["name"]: self._moved(each["value"], self.container) for each in self.container["env"]}
        # It has been given no GPU, whatever this machine has.
        environment["CUDA_VISIBLE_DEVICES"] = ""
        with self.log.open("w") as log:
            return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True, env=environment)

    @contextlib.contextmanager
    def running(self):
        with self.start() as self.process:
            try:
                self.addresses = {}
                for flag, announcement in [("--listen=", "listening on "), ("--probe-listen=", "probes on ")]:
                    line = self.process.stdout.readline()
                    assert line.startswith(announcement), self.log.read_text()
                    (argument,) = [each for each in self.container["args"] if each.startswith(flag)]
                    self.addresses[int(argument.rpartition(":")[2])] = line.split()[-1]
                yield self
            finally:
                self.process.kill()

    def address(self, service="Service"):
        """Where a service's port leads."""
        (port,) = self.objects[service]["spec"]["ports"]
        (number,) = [each["containerPort"] for each in self.container["ports"] if each["name"] == port["targetPort"]]
        return self.addresses[number]

    def passes(self, probe):
        """As the kubelet asks: in plaintext, with no token."""
        asked = self.container[f"{probe}Probe"]["grpc"]
        with grpc.insecure_channel(self.addresses[asked["port"]]) as channel:
            request = health_pb2.HealthCheckRequest(service=asked["service"])
            reply = health_pb2_grpc.HealthStub(channel).Check(request, timeout=30)
        return reply.status == health_pb2.HealthCheckResponse.SERVING

    def credentials(self):
        """What a client needs for the access of `chart.EVERYTHING`."""
        files = {"ca": "authority/ca.crt", "cert": "client/tls.crt", "key": "client/tls.key"}
        return {"token": TOKEN, **{name: self.secrets / path for name, path in files.items()}}
