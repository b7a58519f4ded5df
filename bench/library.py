"""The kernel library beside e3nn, polytensor and PyTorch, on the same arrays."""

import json
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .contenders import Answer, alternate
from .environments import HERE, WORK, python, variables
from .report import Comparison

FOLDER = WORK / "arrays"
OURS = ["cargo", "run", "--quiet", "--release", "--manifest-path", str(HERE / "kernels/Cargo.toml")]
POINTS = 1_000_000


def _ask(process: subprocess.Popen[str]) -> Answer:
    assert process.stdin
    assert process.stdout
    print(0.5, file=process.stdin, flush=True)
    answer: Answer = json.loads(process.stdout.readline())
    return answer


def _times(case: Mapping[str, Any], arrays: Mapping[str, ArrayLike]) -> tuple[float, float]:
    """Ours and theirs, once it is seen that both give the same numbers."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    (FOLDER / "case.json").write_text(json.dumps(case))
    for name, array in arrays.items():
        np.save(FOLDER / name, np.asarray(array, np.float32))
    with ExitStack() as stack:
        contenders = []
        for command in [OURS, [str(python("library")), str(HERE / "library_peer.py")]]:
            pipe = subprocess.PIPE
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=FOLDER, env=variables())
            contenders.append(partial(_ask, stack.enter_context(process)))
            contenders[-1]()
        (ours, _), (theirs, _) = alternate(contenders, rounds=5)
    for path in FOLDER.glob("theirs-*.npy"):
        expected, found = np.load(path), np.load(path.with_name(path.name.replace("theirs", "ours")))
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max(), err_msg=path.name)
    return ours, theirs


def _compare(
    work: str, peer: str, target: float, case: Mapping[str, Any], arrays: Mapping[str, ArrayLike]
) -> Iterator[Comparison]:
    for backward in [False, True]:
        ours, theirs = _times({**case, "backward": backward}, arrays)
        yield Comparison(work + (", with gradients" if backward else ""), ours, peer, theirs, target)


def tensor_product() -> Iterator[Comparison]:
    """That of MACE-MPA-0's second layer, for as many edges as 108 atoms of copper have."""
    random, atoms, edges = np.random.default_rng(0), 108, 8424
    for work, rows in [("Channel-wise tensor product", edges), ("The same, from atoms and summed to atoms", atoms)]:
        case = {"kind": "tensor product", "first": "128x0e+128x1o", "second": "0e+1o+2e+3o", "graph": rows == atoms}
        shapes = {"weights": (edges, 1280), "first": (rows, 512), "second": (edges, 16), "pull": (rows, 5120)}
        arrays: dict[str, ArrayLike] = {name: random.normal(size=shape) for name, shape in shapes.items()}
        arrays |= {"senders": random.integers(atoms, size=edges), "receivers": np.arange(edges) * atoms // edges}
        yield from _compare(work, "e3nn", 10, case, arrays)


def sparse_polynomial() -> Iterator[Comparison]:
    random, terms = np.random.default_rng(1), list[tuple[int, ...]]()
    for degree, count in [(1, 32), (2, 56), (3, 56), (4, 56)]:
        every = list(combinations_with_replacement(range(32), degree))
        terms += [every[at] for at in random.choice(len(every), count, replace=False)]
    arrays = {"points": random.normal(size=(POINTS, 32)), "coefficients": random.normal(size=len(terms))}
    work = f"Sparse polynomial: 32 variables, {len(terms)} terms up to degree 4"
    yield from _compare(work, "polytensor", 20, {"kind": "polynomial", "terms": terms}, arrays)


def dense_polynomial() -> Iterator[Comparison]:
    random = np.random.default_rng(2)
    for count, degree in [(100, 2), (32, 3)]:
        coefficients = [0, *random.normal(size=sum(count**each for each in range(1, degree + 1)))]
        arrays: dict[str, ArrayLike] = {"points": random.normal(size=(POINTS, count)), "coefficients": coefficients}
        work = f"Dense polynomial: {count} variables, degree {degree}"
        yield from _compare(work, "polytensor", 1, {"kind": "polynomial", "degree": degree}, arrays)


def triangle_update() -> Iterator[Comparison]:
    random, shape = np.random.default_rng(3), (1, 128, 128, 128)
    arrays = {"pairs": random.normal(size=shape), "pull": random.normal(size=shape)}
    arrays["mask"] = (random.random(shape[:3]) < 0.9).astype(float)
    for name in [f"{side}_{part}" for side in ["left", "right", "output"] for part in ["projection", "gate"]]:
        arrays |= {name: random.normal(size=(128, 128)) / 128**0.5, f"{name}_bias": random.normal(size=128)}
    for direction in ["outgoing", "incoming"]:
        case = {"kind": "triangle", "incoming": direction == "incoming"}
        yield from _compare(f"Triangle update, {direction}: N = 128, D = 128", "PyTorch", 1, case, arrays)
