"""Times one case of `library.py` in e3nn, polytensor or PyTorch, as `kernels/src/main.rs` does in mlipd-kernels."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polytensor
import torch
from e3nn import o3
from torch.nn.functional import layer_norm, linear

Case = dict[str, Any]
Work = Callable[[], list[torch.Tensor]]


def read(name: str) -> torch.Tensor:
    return torch.from_numpy(np.load(f"{name}.npy"))


def layout(irreps: o3.Irreps) -> torch.Tensor:
    """For each of our numbers, where e3nn has it."""
    blocks = zip(irreps.slices(), irreps, strict=True)
    return torch.cat([torch.arange(at.start, at.stop).reshape(count, -1).T.flatten() for at, (count, _) in blocks])


def tensor_product(case: Case) -> tuple[Work, list[torch.Tensor]]:
    first, second = o3.Irreps(case["first"]), o3.Irreps(case["second"])
    pairs = [(i, j, count, a * b) for i, (count, a) in enumerate(first) for j, (_, b) in enumerate(second)]
    ways = [(i, j, count, irrep) for i, j, count, irreps in pairs for irrep in irreps if irrep in second]
    ways.sort(key=lambda way: way[3].l)
    output = o3.Irreps([way[2:] for way in ways])
    instructions = [(i, j, k, "uvu", True) for k, (i, j, _, _) in enumerate(ways)]
    product = o3.TensorProduct(first, second, output, instructions, shared_weights=False, internal_weights=False)
    pull = read("pull")[:, layout(output).argsort()]
    inputs = [read("weights"), read("first")[:, layout(first).argsort()], read("second")]
    weights, features, harmonics = (each.requires_grad_(case["backward"]) for each in inputs)
    senders, receivers = (read(name).long() if case["graph"] else None for name in ["senders", "receivers"])

    def work() -> list[torch.Tensor]:
        result = product(features[senders] if case["graph"] else features, harmonics, weights)
        if case["graph"]:
            result = torch.zeros_like(pull).index_add_(0, receivers, result)
        return [result, *(torch.autograd.grad(result, inputs, pull) if case["backward"] else [])]

    orders = [layout(output), slice(None), layout(first), slice(None)]
    return work, [result[:, order] for result, order in zip(work(), orders, strict=False)]


def polynomial(case: Case) -> tuple[Work, list[torch.Tensor]]:
    points, coefficients = read("points"), read("coefficients")
    if "degree" in case:
        # Its dense kind has no constant, so the case's is 0.
        shapes = [(points.shape[1],) * degree for degree in range(1, case["degree"] + 1)]
        parts = coefficients[1:].split([int(np.prod(shape)) for shape in shapes])
        tensors = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        function = polytensor.DensePolynomial(tensors[:1])
        # Set afterwards, because it refuses entries below the diagonal.
        function.coefficients = tensors
    else:
        function = polytensor.SparsePolynomial(dict(zip(map(tuple, case["terms"]), coefficients.tolist(), strict=True)))

    def one(part: torch.Tensor) -> list[torch.Tensor]:
        part = part.detach().requires_grad_(case["backward"])
        values = function(part)
        return [values.detach(), *(torch.autograd.grad(values.sum(), part) if case["backward"] else [])]

    def in_parts(size: int, points: torch.Tensor = points) -> list[torch.Tensor]:
        return [torch.cat(parts) for parts in zip(*map(one, points.split(size)), strict=True)]

    # It is much faster on parts that stay in the cache, so it gets the size that suits it best.
    trial = points[: 2**16]
    size = min((2**power for power in range(9, 17)), key=lambda size: min(timed(lambda: in_parts(size, trial), 0.3)))
    return lambda: in_parts(size), in_parts(size)


def triangle(case: Case) -> tuple[Work, list[torch.Tensor]]:
    pairs, mask, pull = read("pairs").requires_grad_(case["backward"]), read("mask")[..., None], read("pull")
    names = [f"{side}_{part}" for side in ["left", "right", "output"] for part in ["projection", "gate"]]
    layers = {name: [read(name).T.contiguous(), read(f"{name}_bias")] for name in names}
    width = pairs.shape[-1:]
    layers |= {name: [torch.ones(width), torch.zeros(width)] for name in ["input_norm", "output_norm"]}
    parameters = [each.requires_grad_(case["backward"]) for layer in layers.values() for each in layer]

    def work() -> list[torch.Tensor]:
        z = layer_norm(pairs, width, *layers["input_norm"])
        a, b = (
            mask * linear(z, *layers[f"{side}_gate"]).sigmoid() * linear(z, *layers[f"{side}_projection"])
            for side in ["left", "right"]
        )
        # Contiguous matrices for each channel are faster than einsum.
        a, b = (each.permute(0, 3, 1, 2).contiguous() for each in [a, b])
        products = (a.mT @ b if case["incoming"] else a @ b.mT).permute(0, 2, 3, 1)
        projected = linear(layer_norm(products, width, *layers["output_norm"]), *layers["output_projection"])
        output = linear(z, *layers["output_gate"]).sigmoid() * projected
        if not case["backward"]:
            return [output]
        by_pairs, _, _, by_gate, *_ = torch.autograd.grad((output * pull).sum(), [pairs, *parameters])
        return [output, by_pairs, by_gate.T]

    return work, work()


def timed(work: Work, duration: float) -> list[float]:
    end, seconds = time.perf_counter() + duration, list[float]()
    while not seconds or time.perf_counter() < end:
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    case = json.loads(Path("case.json").read_text())
    work, results = {"tensor product": tensor_product, "polynomial": polynomial, "triangle": triangle}[case["kind"]](
        case
    )
    for number, result in enumerate(results):
        np.save(f"theirs-{number}.npy", result.detach().flatten().numpy())
    for line in sys.stdin:
        print(json.dumps({"seconds": timed(work, float(line))}), flush=True)


if __name__ == "__main__":
    main()
