"""Relax a folder of molecular crystals, cells included, with a model and D3 dispersion.

For the X23 set:

    python examples/crystal_campaign.py x23 --pattern '*/POSCAR_solid' --model 7net-0 --output x23.extxyz

Kill it at any time. The same command goes on from where it was.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import ase.io
from ase import Atoms

import mlipd


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="of files that ASE reads")
    parser.add_argument("--pattern", default="*", help="which files in it; all by default")
    parser.add_argument("--model", default="7net-0", help="a name from `mlipd models`, a path or a URL")
    parser.add_argument("--functional", default="pbe", help="the one that the model was trained on, for D3")
    parser.add_argument("--fmax", type=float, default=0.005, help="in eV/Å; these crystals are soft")
    parser.add_argument("--output", type=Path, required=True, help="an .extxyz or .db file outside the folder")
    return parser.parse_args()


def crystals(folder: Path, paths: list[Path]) -> Iterator[Atoms]:
    for path in paths:
        for atoms in ase.io.iread(path):
            atoms.info["file"] = str(path.relative_to(folder))
            yield atoms


def show(summary: mlipd.CampaignSummary) -> None:
    print(f"{summary.finished} converged, {summary.unconverged} did not, {summary.failed} failed", flush=True)


def main() -> None:
    given = options()
    # A campaign that goes on needs them in the same order.
    paths = sorted(path for path in given.folder.glob(given.pattern) if path.is_file())
    if not paths:
        raise SystemExit(f"no file in {given.folder} matches {given.pattern}")
    with mlipd.local_server(given.model) as server:
        task = mlipd.Relax(fmax=given.fmax, steps=2000, cell=True)
        stage = mlipd.Stage(task, mlipd.Client(server.address), terms=[mlipd.D3(given.functional)])
        summary = mlipd.Pipeline([stage]).run(crystals(given.folder, paths), given.output, progress=show)
    print(f"The crystals are in {given.output}")
    if summary.unconverged or summary.failed:
        raise SystemExit("some did not converge; see mlipd_converged and mlipd_error there")


if __name__ == "__main__":
    try:
        main()
    except mlipd.Error as error:
        raise SystemExit(f"error: {error}") from None
