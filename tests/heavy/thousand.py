"""A campaign of 1,000 molecules on Ray. As a program, it takes the cluster's address, a model and the output."""

import itertools
import sys

import ray
from ase.build import molecule

import mlipd
from mlipd.ray import Replicas

COUNT = 1000
STEPS = 100


def molecules():
    kinds = [molecule(name) for name in ["CH3OH", "CH3CH2OH", "CH3OCH3", "C2H6", "CH4"]]
    for number, atoms in zip(range(COUNT), itertools.cycle(kinds)):
        atoms = atoms.copy()
        atoms.rattle(0.03, seed=number)
        atoms.info["label"] = f"molecule-{number}"
        yield atoms


def run(client, output, progress=None):
    relax = mlipd.Stage(mlipd.Relax(fmax=0.05), client)
    heat = mlipd.MD(steps=STEPS, timestep_fs=0.5, temperature=300, seed=1)
    stages = [relax, mlipd.Stage(heat, client, checkpoint_interval=25)]
    return mlipd.Pipeline(stages, max_atoms=500).run(molecules(), output, progress=progress)


if __name__ == "__main__":
    address, model, output = sys.argv[1:]
    ray.init(address, log_to_driver=False)
    with Replicas(model, 2) as replicas:
        run(replicas.client, output, lambda summary: print(summary.finished, flush=True))
