"""Preparing ligands in other processes.

Threads will not do: RDKit swaps the handler of Ctrl-C while it embeds, and two threads leave its own there for good.
Nor will `multiprocessing`, which either forks beside gRPC's threads or runs the caller's script again.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from .ligand import Ligand, Pose, prepare
from .settings import Settings

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# By default. Each takes about 150 MB, and a container may have far fewer cores than it sees.
_MOST = 32


class Processes:
    """Each starts when there is first work for it. One that dies takes only its ligand along."""

    def __init__(self, settings: Settings, *, mmff: bool) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._count, self._arguments = settings.processes or min(cores, _MOST), (settings, mmff)
        self._threads = ThreadPoolExecutor(self._count, "mlipd strain")
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        self._started: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def prepared(self, poses: Iterable[Pose]) -> Iterator["Future[Ligand]"]:
        """In order. It reads a few poses ahead for each process."""
        ahead: deque[Future[Ligand]] = deque()
        for pose in poses:
            ahead.append(self._threads.submit(self._prepare, pose))
            if len(ahead) > 8 * self._count:
                yield ahead.popleft()
        yield from ahead

    def _prepare(self, pose: Pose) -> Ligand:
        try:
            process = self._idle.get_nowait()
        except queue.Empty:
            process = self._start()
        assert process.stdin and process.stdout
        try:
            pickle.dump((pose, *self._arguments), process.stdin)
            process.stdin.flush()
            ligand: Ligand = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            return Ligand(pose.name, error=f"RDKit's process ended on it, with the status {_end(process)}")
        self._idle.put(process)
        return ligand

    def _start(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise RuntimeError("the run has ended")
            # In a session of its own it is spared Ctrl-C, which RDKit would answer with too few conformers.
            process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
            self._started.append(process)
            return process

    def __enter__(self) -> "Processes":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
        for process in self._started:
            process.kill()
        self._threads.shutdown()
        for process in self._started:
            _end(process)


def _end(process: "subprocess.Popen[bytes]") -> int:
    assert process.stdin and process.stdout
    with contextlib.suppress(BrokenPipeError):
        process.stdin.close()
    process.stdout.close()
    return process.wait()


def serve() -> None:
    """Until its input closes. RDKit's remarks are dropped, since they do not say which ligand they are about."""
    with contextlib.suppress(EOFError, BrokenPipeError), os.fdopen(os.dup(1), "wb") as answers:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        while True:
            pickle.dump(prepare(*pickle.load(sys.stdin.buffer)), answers)
            answers.flush()
