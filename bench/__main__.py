"""Run the benchmarks. All of them rewrite the tables of docs/performance.md; some of them only print."""

import argparse
import os

from . import peers, report, scaling

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in [
        *(peers.symmetrix, peers.sevenn, peers.mace_torch, peers.many_clients, peers.demo, peers.start_up),
        *(peers.neighbours, scaling.threads, scaling.instruction_sets, scaling.elements, scaling.streams),
        *(scaling.sizes, scaling.kernels),
    ]
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS)
    only = parser.parse_args().only
    os.environ["MLIPD_DEVICE"] = "cpu"
    results: list[report.Result] = []
    for name in only or BENCHMARKS:
        for result in BENCHMARKS[name]():
            results.append(result)
            print(" | ".join(result.cells()), flush=True)
    if not only:
        report.write(results)


if __name__ == "__main__":
    main()
