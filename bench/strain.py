"""Ligand strain. Each side's time is all of it: starting Python, loading the model, the conformers, the relaxations."""

import csv
import json
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import units

from .contenders import MLIPD
from .environments import HERE, SHARED, WORK, python, variables
from .report import Comparison

MODEL = SHARED / "models/mace/ani500k_small_CC.model"
LIGANDS = SHARED / "structures/kinases.sdf"
# That of `mlipd strain --seed 0`, so that both sides start from the same conformers.
RDKIT_SEED = 1_000_003


def _write_poses() -> Path:
    """Those whose elements the model covers."""
    from rdkit import Chem

    if not (MODEL.exists() and LIGANDS.exists()):
        raise SystemExit(f"the benchmark of strain needs {MODEL} and {LIGANDS}")
    given = Chem.SDMolSupplier(str(LIGANDS), removeHs=False)
    covered = [each for each in given if {atom.GetSymbol() for atom in each.GetAtoms()} <= set("HCNO")]
    WORK.mkdir(exist_ok=True)
    with Chem.SDWriter(str(path := WORK / "poses.sdf")) as writer:
        for pose in covered:
            writer.write(pose)
    return path


def _ours(poses: Path) -> tuple[float, list[float]]:
    command = [MLIPD, "strain", str(poses), f"--model={MODEL}"]
    start = time.perf_counter()
    table = subprocess.check_output(command, text=True)
    seconds = time.perf_counter() - start
    return seconds, [float(row["mlipd_strain_kcal_mol"]) for row in csv.DictReader(table.splitlines(True))]


def _theirs(poses: Path) -> tuple[float, list[float]]:
    from rdkit import Chem
    from rdkit.Chem import rdDistGeom

    # NumPy's threads, which BFGS would wake at each step, would spin beside PyTorch's.
    interpreter, environment = python("mace"), variables() | {"OPENBLAS_NUM_THREADS": "1"}
    parameters = rdDistGeom.ETKDGv3()
    parameters.randomSeed, parameters.pruneRmsThresh, parameters.maxIterations = RDKIT_SEED, 0.1, 10
    parameters.numThreads = 0
    start, starts, counts = time.perf_counter(), [], []
    for molecule in Chem.SDMolSupplier(str(poses), removeHs=False):
        numbers, pose = [atom.GetAtomicNum() for atom in molecule.GetAtoms()], molecule.GetConformer().GetPositions()
        rdDistGeom.EmbedMultipleConfs(molecule, 20, parameters)
        own = [(pose, 0.5), (pose, 0.05), *((each.GetPositions(), 0.05) for each in molecule.GetConformers())]
        starts += [{"numbers": numbers, "positions": positions.tolist(), "fmax": fmax} for positions, fmax in own]
        counts.append(len(own))
    with (WORK / "workers.log").open("a") as log:
        command = [interpreter, HERE / "strain_peer.py", MODEL]
        ends = json.loads(
            subprocess.check_output(command, input=json.dumps(starts).encode(), stderr=log, env=environment)
        )
    seconds = time.perf_counter() - start
    energies = [end["energy"] if end["converged"] else np.nan for end in ends]
    ligands = np.split(np.array(energies) / (units.kcal / units.mol), np.cumsum(counts)[:-1])
    return seconds, [own[0] - np.nanmin(own[1:]) for own in ligands]


def strain() -> Iterator[Comparison]:
    """The peer takes minutes, so it runs once, between runs of ours."""
    poses = _write_poses()
    before = [_ours(poses) for _ in range(2)]
    theirs, expected = _theirs(poses)
    times, strains = zip(*before, *(_ours(poses) for _ in range(2)), strict=True)
    message = f"strain in kcal/mol, after {np.round(times, 2)} s and {theirs:.0f} s"
    np.testing.assert_allclose(strains[0], expected, rtol=0, atol=0.2, err_msg=message)
    work = f"`{MODEL.stem}`, the strain of {len(expected)} ligands"
    yield Comparison(work, statistics.median(times), "mace-torch", theirs, 30)
