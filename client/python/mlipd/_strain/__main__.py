"""`mlipd strain`."""

import argparse
import contextlib
import dataclasses
import itertools
import os
import signal
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._client import Client
from .._errors import Error
from .._files import check_writable
from .._local import LocalServer
from .._retries import PATIENCE
from .._terms import D3
from . import check_extra
from .settings import MMFF, Settings

if TYPE_CHECKING:
    from .served import Served
    from .writing import Row

_ENDINGS = (".parquet", ".csv", ".sdf", ".sdf.gz")
_EXAMPLES = """Examples:
  mlipd strain poses.sdf
  mlipd strain poses.sdf.gz --model my.model -o strain.parquet"""
_PROTOCOL = [
    ("threshold", "KCAL_MOL", "the most strain that passes"),
    ("conformers", "N", "how many to generate"),
    ("local_fmax", "EV_A", "the largest force, in eV/Å, at which the pose's loose relaxation ends"),
    ("global_fmax", "EV_A", "likewise for the strict ones"),
    ("steps", "N", "the most steps of a relaxation"),
    ("seed", "N", "of the conformers"),
]


def _parser() -> argparse.ArgumentParser:
    about = "Ligand strain: how far each pose's energy lies above that of its lowest conformer, in kcal/mol."
    parser = argparse.ArgumentParser(prog="mlipd strain", description=about, epilog=_EXAMPLES, allow_abbrev=False)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    add = parser.add_argument
    add("poses", metavar="POSES", type=Path, help="an SDF file, which may be gzipped, or a Parquet file")
    add("-o", "--output", metavar="OUT", type=Path, help=f"a {', '.join(_ENDINGS)} file; without it, CSV is printed")
    sources = f"a name from `mlipd models`, a path or a URL (default: {MMFF}); with --server, one of its models"
    add("--model", metavar="SOURCE", help=sources)
    add("--server", metavar="ADDRESS", help="HOST:PORT, tls://HOST:PORT or unix:PATH, or several with commas between")
    add("--head", help="of a model that has several")
    add("--term", action="append", default=[], help="dispersion to add to the model, such as d3:pbe")
    add("--dtype", choices=["float32", "float64"], help="what the model computes in (default: float32)")
    add("--device", action="append", default=[], help="auto, cpu, cuda[:N] or wgpu[:N]")
    threads = os.environ.get("MLIPD_THREADS") or None
    add("--threads", metavar="N", type=int, default=threads, help="the model's threads, and RDKit's processes")
    add("--patience", metavar="SECONDS", type=float, default=PATIENCE, help="how long to wait for a busy --server")
    for name, metavar, meaning in _PROTOCOL:
        default = getattr(Settings, name)
        described = f"{meaning} (default: {default})"
        add(f"--{name.replace('_', '-')}", metavar=metavar, type=type(default), default=default, help=described)
    return parser


def _check(arguments: argparse.Namespace) -> Settings:
    if arguments.output and not arguments.output.name.lower().endswith(_ENDINGS):
        raise ValueError(f"the name of the output must end in {', '.join(_ENDINGS)}, unlike {arguments.output}")
    unused = ["dtype", "device", "head", "term"] if _is_mmff(arguments) else ["dtype", "device"]
    for name in unused if arguments.server or _is_mmff(arguments) else []:
        if getattr(arguments, name):
            raise ValueError(f"--{name} has no effect with {'--server' if arguments.server else MMFF}")
    if arguments.threads is not None and arguments.threads < 1:
        raise ValueError(f"--threads must be at least 1, not {arguments.threads}")
    return Settings(**{name: getattr(arguments, name) for name, *_ in _PROTOCOL}, processes=arguments.threads)


def _is_mmff(arguments: argparse.Namespace) -> bool:
    return not arguments.server and (arguments.model is None or arguments.model.lower() == MMFF)


def _dispersion(text: str) -> D3:
    """The server checks the values."""
    if text.partition(":")[0].strip().lower() != "d3":
        raise ValueError(f"--term {text}: only d3 applies, as a ligand has neither partial nor point charges here")
    settings: dict[str, Any] = {}
    for entry in filter(str.strip, text.partition(":")[2].split(",")):
        key, _, value = map(str.strip, (entry if "=" in entry else f"functional={entry}").partition("="))
        known = [field.name for field in dataclasses.fields(D3) if field.name not in settings]
        if key not in known:
            raise ValueError(f"--term {text}: {key} is unknown or given twice; the other keys are {', '.join(known)}")
        settings[key] = {"true": True, "false": False}.get(value.lower(), value)
        with contextlib.suppress(ValueError):
            settings[key] = float(value)
    return D3(**settings)


def _served(arguments: argparse.Namespace, terms: tuple[D3, ...], stack: contextlib.ExitStack) -> "Served | None":
    from .served import Served

    if _is_mmff(arguments):
        return None
    if not (address := arguments.server):
        options = [(name, getattr(arguments, name)) for name in ["model", "dtype", "threads"]]
        options += [("device", device) for device in arguments.device]
        given = [f"--{name}={value}" for name, value in options if value is not None]
        address = stack.enter_context(LocalServer(given)).address
    client = stack.enter_context(Client(address, patience=arguments.patience))
    return Served(client, arguments.model if arguments.server else None, arguments.head, terms)


class _Tally:
    """It shows progress and a summary on a terminal. Elsewhere it reports only failures and warnings."""

    def __init__(self, total: int, progress: bool) -> None:
        self.counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        self._total, self._progress, self._start = total, progress, time.monotonic()

    def following(self, rows: Iterable["Row"]) -> Iterator["Row"]:
        self._show(0)
        for number, row in enumerate(rows, 1):
            self.counts["passes"] += bool(row.result.passes)
            for kind in ["warning", "error"]:
                if text := getattr(row.result, kind):
                    name = f" ({row.result.name!r:.60})" if row.result.name else ""
                    self.counts[kind] += 1
                    self._first.setdefault(kind, f"number {number}{name}: {text}")
            self._show(number)
            yield row

    def _show(self, done: int) -> None:
        if self._progress:
            bar = "#" * (30 * done // self._total)
            print(f"\r[{bar:30}] {done} of {self._total} ligands", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._progress:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def summarise(self, threshold: float) -> None:
        passed, failed = self.counts["passes"], self.counts["error"]
        if sys.stderr.isatty():
            verdicts = f"{passed} within {threshold:g} kcal/mol, {self._total - passed - failed} above, {failed} failed"
            print(f"{self._total} ligands in {time.monotonic() - self._start:.1f} s: {verdicts}", file=sys.stderr)
        for kind, first in sorted(self._first.items(), reverse=True):
            which = f"{self.counts[kind]} of {self._total} ligands, as mlipd_{kind} says"
            print(f"{kind}: {which}; the first is {first}", file=sys.stderr)


def _run(arguments: argparse.Namespace, settings: Settings, terms: tuple[D3, ...]) -> int:
    check_extra()
    from . import protocol, reading, writing

    if arguments.output:
        check_writable(arguments.output)
    poses = reading.open_poses(arguments.poses)
    if poses.fault and arguments.output and arguments.output.exists() and arguments.output.samefile(arguments.poses):
        raise ValueError(f"{poses.fault}, so replacing {arguments.poses} could lose some of it; name another output")
    tally = _Tally(poses.count, sys.stderr.isatty() and bool(arguments.output or not sys.stdout.isatty()))
    with contextlib.ExitStack() as stack:
        served = _served(arguments, terms, stack)
        records, ahead = itertools.tee(poses.records())
        found = protocol.strains((record.pose for record in ahead), served, settings)
        stack.callback(found.close)
        stack.callback(tally.clear)
        rows = tally.following(writing.Row(record, *each) for record, each in zip(records, found, strict=True))
        if arguments.output:
            writing.write(arguments.output, poses.schema, rows)
        else:
            with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as file:
                writing.write_csv(file, poses.schema, rows)
    tally.summarise(settings.threshold)
    return 1 if tally.counts["error"] else 0


def main() -> int:
    parser = _parser()
    arguments = parser.parse_args()
    try:
        settings = _check(arguments)
        terms = tuple(map(_dispersion, arguments.term))
    except ValueError as error:
        parser.error(str(error))
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    # So that the draft of the output is removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return _run(arguments, settings, terms)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 1
    except (Error, ImportError, OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
