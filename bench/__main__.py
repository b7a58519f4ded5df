"""Run one set of benchmarks. A whole set rewrites its tables in docs/performance.md."""

import argparse
import os
from collections.abc import Callable
from functools import partial

from . import client, library, models, peers, report, scaling, service, simulations, strain, terms, training

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in [
        *(peers.symmetrix, peers.sevenn, peers.mace_torch, peers.many_clients, peers.demo, peers.start_up),
        *(peers.neighbours, scaling.threads, scaling.instruction_sets, scaling.elements, scaling.streams),
        *(scaling.sizes, scaling.kernels),
    ]
}

SERVICE = {each.__name__: each for each in [service.many_streams, service.overload, service.neighbourly, service.soak]}


MODELS = {
    each.__name__: each for each in [models.mh_1, models.ani, models.hessian, models.loading, models.python_worker]
}

TERMS = {each.__name__: each for each in [terms.dispersion, terms.pme, terms.pme_scaling, terms.emle]}

SIMULATIONS = {each.__name__: each for each in [simulations.relaxations, strain.strain]}

TRAINING = {training.from_scratch.__name__: training.from_scratch}

LIBRARY = {
    each.__name__: each
    for each in [library.tensor_product, library.sparse_polynomial, library.dense_polynomial, library.triangle_update]
}

CLIENT = {client.overhead.__name__: client.overhead}


def main() -> None:
    every = BENCHMARKS | SERVICE | MODELS | TERMS | SIMULATIONS | TRAINING | LIBRARY | CLIENT
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--service", action="store_true", help="load, fairness and a soak, in place of speed")
    choice.add_argument(
        "--models", action="store_true", help="MH-1, ANI-2x, the Hessian, loading and the Python worker"
    )
    choice.add_argument("--terms", action="store_true", help="D3, PME and EMLE")
    choice.add_argument("--simulations", action="store_true", help="relaxations on the server, and ligand strain")
    choice.add_argument("--training", action="store_true", help="epochs, memory and errors beside mace_run_train")
    choice.add_argument("--library", action="store_true", help="mlipd-kernels beside e3nn, polytensor and PyTorch")
    choice.add_argument("--client", action="store_true", help="what the ASE calculator adds to the engine's time")
    choice.add_argument("--only", nargs="+", choices=every, help="only print these")
    arguments = parser.parse_args()
    write: Callable[[list[report.Result]], None]
    names, write = BENCHMARKS.keys(), report.write
    if arguments.service:
        names, write = SERVICE.keys(), report.write_service
    elif arguments.models:
        names, write = MODELS.keys(), partial(report.write_table, "models")
    elif arguments.terms:
        names, write = TERMS.keys(), partial(report.write_tables, "terms")
    elif arguments.simulations:
        names, write = SIMULATIONS.keys(), partial(report.write_table, "simulations")
    elif arguments.training:
        names, write = TRAINING.keys(), partial(report.write_tables, "training")
    elif arguments.library:
        names, write = LIBRARY.keys(), partial(report.write_table, "library")
    elif arguments.client:
        names, write = CLIENT.keys(), report.write_client
    os.environ["MLIPD_DEVICE"] = "cpu"
    results: list[report.Result] = []
    for name in arguments.only or names:
        for result in every[name]():
            results.append(result)
            print(" | ".join(result.cells()), flush=True)
    if not arguments.only:
        write(results)


if __name__ == "__main__":
    main()
