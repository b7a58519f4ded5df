"""A small campaign, and ways to cut it short. As a program, it takes a server's address, an output and a step."""

import contextlib
import os
import signal
import sys

import ase.io
import pytest
from samples import rattled, water

import mlipd
from mlipd._pipeline import campaign, database, xyz

STEPS = 12


class Death(BaseException):
    """Nothing that a campaign does while it passes may matter."""


def waters(count=3):
    return [rattled(water(info={"label": f"water-{number}"}), seed=number) for number in range(count)]


def pipeline(client, until=lambda frame: False, model=None, max_atoms=6, **changes):
    """A short relaxation, and dynamics with samples at steps 0, 3, 6 and 9."""
    relax = mlipd.Stage(mlipd.Relax(fmax=1e-6, steps=3), client, model, must_converge=False)
    task = mlipd.MD(**{"steps": STEPS, "timestep_fs": 0.2, "temperature": 300, "seed": 1, **changes})
    heat = mlipd.Stage(task, client, model, interval=3, sample=True, until=until, checkpoint_interval=6)
    return mlipd.Pipeline([relax, heat], max_atoms=max_atoms)


def read(path):
    """In the order of index, stage and step."""
    structures = database.read(path) if path.suffix == ".db" else ase.io.iread(path)
    return sorted(structures, key=place)


def place(atoms):
    return tuple(atoms.info[f"mlipd_{name}"] for name in ["index", "stage", "step"])


@contextlib.contextmanager
def dying(delivery, written):
    """Each change is saved at once. Of that delivery to the output only a share is written, and then `Death` comes."""
    count = 0

    def cut_short(append):
        def replacement(path, position, seal, records):
            nonlocal count
            count += bool(records)
            if count < delivery:
                return append(path, position, seal, records)
            end, _ = append(path, position, seal, records[: round(written * len(records))])
            if path.suffix != ".db" and 0 < written < 1:
                os.truncate(path, max(position, end - 50))
            raise Death

        return replacement

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(campaign, "_SAVE_SECONDS", 0)
        for kind in [xyz, database]:
            patch.setattr(kind, "append", cut_short(kind.append))
        yield


if __name__ == "__main__":
    address, output, last_step = sys.argv[1:]

    def kill(frame):
        if (frame.index, frame.step) == (1, int(last_step)):
            os.kill(os.getpid(), signal.SIGKILL)

    campaign._SAVE_SECONDS = 0
    pipeline(mlipd.Client(address), kill, max_atoms=3).run(waters(), output)
