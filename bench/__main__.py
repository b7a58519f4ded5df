"""Run the benchmarks of speed, or those of the service. A whole set rewrites its tables in docs/performance.md."""

import argparse
import os

from . import peers, report, scaling, service

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in [
        *(peers.symmetrix, peers.sevenn, peers.mace_torch, peers.many_clients, peers.demo, peers.start_up),
        *(peers.neighbours, scaling.threads, scaling.instruction_sets, scaling.elements, scaling.streams),
        *(scaling.sizes, scaling.kernels),
    ]
}

SERVICE = {each.__name__: each for each in [service.many_streams, service.overload, service.neighbourly, service.soak]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--service", action="store_true", help="load, fairness and a soak, in place of speed")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS | SERVICE, help="only print these")
    arguments = parser.parse_args()
    os.environ["MLIPD_DEVICE"] = "cpu"
    results: list[report.Result] = []
    for name in arguments.only or (SERVICE if arguments.service else BENCHMARKS):
        for result in (BENCHMARKS | SERVICE)[name]():
            results.append(result)
            print(" | ".join(result.cells()), flush=True)
    if not arguments.only:
        (report.write_service if arguments.service else report.write)(results)


if __name__ == "__main__":
    main()
