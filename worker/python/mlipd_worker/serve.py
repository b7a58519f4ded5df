"""Loading the model, answering batches, and reporting errors."""

from __future__ import annotations

import dataclasses
import importlib
import os
import re
import sys
import traceback
from typing import IO, Any

from . import identity, wire
from .model import Model
from .options import OptionError, check

MAX_MESSAGE = 1000
"""An error's text goes to the client in a header, whose size gRPC bounds."""

UNFIT = re.compile(
    r"^(\w*MemoryError|AcceleratorError):|out of memory|can't allocate memory|not enough memory|bad_alloc"
    r"|RESOURCE_EXHAUSTED|(CUDA|HIP|cuDNN)[ _](runtime |driver )?error|(CUBLAS|CUDNN|CUSOLVER)_STATUS_",
    re.IGNORECASE,
)
"""Errors after which only a new process can be trusted. Most have no class but `RuntimeError`, so the text decides."""


def serve(reader: IO[bytes], writer: IO[bytes], adapter: str, options: dict[str, Any]) -> None:
    def send(message: bytes) -> None:
        writer.write(message)
        writer.flush()

    try:
        # First, because a constructor may change its arguments.
        stated = identity.of_options(options)
        model = _load(adapter, options)
        sha256 = identity.digest([adapter, stated, model.identity])
        send(wire.message({"loaded": {**dataclasses.asdict(model.description), "sha256": sha256}}))
    except OptionError as error:
        return send(wire.message({"raised": str(error)}))
    except Exception as error:
        traceback.print_exc()
        where = f" (the interpreter is {sys.executable})" if isinstance(error, ImportError) else ""
        return send(wire.message({"raised": _text(error) + where}))

    while (batch := wire.read_batch(reader)) is not None:
        try:
            answer = wire.answer(batch, model.evaluate(batch))
        except Exception as error:
            traceback.print_exc()
            answer = wire.message({"broken" if _leaves_unfit(error) else "raised": _text(error)})
        except BaseException as error:
            # An orderly exit would wait for the model's threads, and the server for its timeout.
            traceback.print_exc()
            os._exit(error.code if isinstance(error, SystemExit) and isinstance(error.code, int) else 1)
        send(answer)


def _load(adapter: str, options: dict[str, Any]) -> Model:
    constructor = importlib.import_module(f"{__package__}.adapters.{adapter}").Adapter
    check(adapter, constructor, options)
    model: Model = constructor(**options)
    return model


def _text(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}".strip().removesuffix(":")
    # The name of a file can hold surrogates, which are not UTF-8.
    return text[:MAX_MESSAGE].encode(errors="replace").decode()


def _leaves_unfit(error: BaseException) -> bool:
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    return any(UNFIT.search(f"{type(link).__name__}: {link}") for link in chain)
