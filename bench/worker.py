"""Time one calculator, in its own environment: a line of JSON comes in on standard input, and one goes out.

The first line says which calculator to make. Each later one holds a task and its structures.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator


def calculator(engine: str, model: str, dtype: str = "float32", head: str | None = None, **options: Any) -> Calculator:
    """Each package is imported here, since an environment has only some of them."""
    made: Calculator
    if engine == "mlipd":
        import mlipd

        configured = model.endswith(".toml")
        terms = [getattr(mlipd, options.pop("term"))(**options.pop("settings"))] if "term" in options else []
        server = mlipd.LocalServer([f"--config={model}"]) if configured else mlipd.local_server(model, dtype, **options)
        made = mlipd.RemoteCalculator(server.address, head=head, terms=terms)
    elif engine == "symmetrix-xl":
        from symmetrix import Symmetrix

        made = Symmetrix(model, dtype=dtype, **options)
    elif engine == "mace-torch":
        from mace.calculators import MACECalculator

        made = MACECalculator(model_paths=model, device="cpu", default_dtype=dtype, **({"head": head} if head else {}))
    elif engine == "torchani":
        made = torchani_calculator(Path(model), **options)
    elif engine in ("simple-dftd3", "torch-dftd", "torch-pme"):
        from term_peers import CALCULATORS  # type: ignore[import-not-found]

        made = CALCULATORS[engine](model, dtype, **options)
    elif engine == "chgnet":
        from chgnet.model import CHGNet, CHGNetCalculator

        made = CHGNetCalculator(CHGNet.load(model_name=model, use_device="cpu"), use_device="cpu")
    else:
        from sevenn.calculator import SevenNetCalculator

        made = SevenNetCalculator(model, device="cpu")
    return made


def torchani_calculator(info: Path, script: bool) -> Any:
    """It gives all properties in one call, where TorchANI's own would make one for each."""
    import torch
    import torchani
    from torchani import neurochem

    constants, energies, prefix, count = info.read_text().split()
    settings = neurochem.Constants(info.parent / constants)
    networks = neurochem.load_model_ensemble(settings.species, info.parent / prefix, int(count))
    parts = torchani.AEVComputer(**settings), networks, neurochem.load_sae(info.parent / energies)
    model = torchani.nn.Sequential(*parts).requires_grad_(False)
    made = torchani.ase.Calculator(settings.species, torch.jit.script(model) if script else model)
    calculate = made.calculate
    made.calculate = lambda atoms, _, changes: calculate(
        atoms, ["forces", *["stress"] * atoms.pbc.all().item()], changes
    )
    return made


def evaluate(calc: Any, frames: list[Atoms]) -> dict[str, Any]:
    """One after another, as the steps of a simulation."""
    atoms, seconds = frames[0].copy(), []
    atoms.calc = calc
    for frame in frames:
        atoms.positions = frame.positions
        start = time.perf_counter()
        energy, forces = atoms.get_potential_energy(), atoms.get_forces()
        stress = atoms.get_stress() if atoms.pbc.all() else None
        seconds.append(time.perf_counter() - start)
    stress = None if stress is None else stress.tolist()
    return {"seconds": seconds, "energy": float(energy), "forces": forces.tolist(), "stress": stress}


def evaluate_batch(calc: Any, frames: list[Atoms]) -> dict[str, Any]:
    """mace-torch on all frames as one batch, neighbour lists included."""
    from mace import data
    from mace.tools.torch_geometric import Batch

    start = time.perf_counter()
    graphs = [data.AtomicData.from_config(data.config_from_atoms(atoms), calc.z_table, calc.r_max) for atoms in frames]
    batch = Batch.from_data_list(graphs).to_dict()
    dtype = next(calc.models[0].parameters()).dtype
    output = calc.models[0]({key: x.to(dtype) if x.is_floating_point() else x for key, x in batch.items()})
    energy, forces = float(output["energy"][-1]), output["forces"][-len(frames[-1]) :].tolist()
    return {
        "seconds": [(time.perf_counter() - start) / len(frames)],
        "energy": energy,
        "forces": forces,
        "stress": None,
    }


def hessian(calc: Any, frames: list[Atoms]) -> dict[str, Any]:
    seconds = []
    for atoms in frames:
        start = time.perf_counter()
        matrix = calc.get_hessian(atoms)
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "hessian": matrix.ravel().tolist()}


def relax(calc: Any, frames: list[Atoms]) -> dict[str, Any]:
    """The demo's relaxations, one after another."""
    from ase.filters import FrechetCellFilter
    from ase.optimize import LBFGS

    start, evaluations = time.perf_counter(), 0
    for atoms in frames:
        atoms.calc = calc
        optimiser = LBFGS(FrechetCellFilter(atoms), logfile=None)
        evaluations += len(list(optimiser.irun(atoms.info["fmax"], steps=500)))
    seconds = (time.perf_counter() - start) / evaluations
    return {"seconds": [seconds], "energies": [float(atoms.get_potential_energy()) for atoms in frames]}


def neighbours(_: Any, frames: list[Atoms]) -> dict[str, Any]:
    """vesin's list of pairs and vectors, in both directions, without a copy of its arrays."""
    from vesin import NeighborList

    search, seconds = NeighborList(cutoff=frames[0].info["cutoff"], full_list=True), []
    for atoms in frames:
        start = time.perf_counter()
        pairs, _vectors = search.compute(atoms.positions, atoms.cell.array, True, quantities="PD", copy=False)
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "edges": len(pairs)}


def main() -> None:
    # The packages print to standard output.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    settings = json.loads(input())
    calc = calculator(**settings) if settings else None
    tasks = {task.__name__: task for task in [evaluate, evaluate_batch, hessian, relax, neighbours]}
    for request in map(json.loads, sys.stdin):
        frames = [Atoms(charges=frame.pop("initial_charges", None), **frame) for frame in request["frames"]]
        print(json.dumps(tasks[request["task"]](calc, frames)), file=answers, flush=True)


if __name__ == "__main__":
    main()
