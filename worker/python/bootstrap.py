"""Run by `python -c`. It takes the package `mlipd_worker` from the server's first message, and hands over to it."""

import sys

if sys.version_info < (3, 9):  # noqa: UP036
    sys.exit("the worker needs Python 3.9 or later, and this is " + sys.version.split()[0])

# The working directory comes last, so that no file beside the configuration hides an installed package.
if "" in sys.path:
    sys.path.remove("")

import importlib.abc
import importlib.machinery
import importlib.util
import json
import os
import struct

sys.path.append(os.getcwd())  # noqa: PTH109


class Importer(importlib.abc.MetaPathFinder, importlib.abc.ExecutionLoader):
    def __init__(self, sources: "dict[str, str]") -> None:
        self.sources = sources
        self.paths = {path[:-3].removesuffix("/__init__").replace("/", "."): path for path in sources}

    def find_spec(self, name: str, path: object, target: object = None) -> "importlib.machinery.ModuleSpec | None":
        return importlib.util.spec_from_loader(name, self) if name in self.paths else None

    def get_filename(self, name: str) -> str:
        return self.paths[name]

    def is_package(self, name: str) -> bool:
        return self.paths[name].endswith("/__init__.py")

    def get_source(self, name: str) -> str:
        return self.sources[self.paths[name]]


def main() -> None:
    # The socket leaves standard input, where a model or its children might read from it.
    socket = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    reader, writer = os.fdopen(socket, "rb"), os.fdopen(os.dup(socket), "wb")
    size, _ = struct.unpack("<QQ", reader.read(16))
    order = json.loads(reader.read(size))
    sys.meta_path.insert(0, Importer(order["sources"]))
    # Some packages parse the command line as they are imported.
    del sys.argv[1:]

    from mlipd_worker.serve import serve

    serve(reader, writer, order["adapter"], order["options"])


main()
