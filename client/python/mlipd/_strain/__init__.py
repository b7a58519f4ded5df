"""Ligand strain, by the protocol of Wallace, Frey and Rackers (StrainRelief, arXiv:2503.13352).

RDKit and pyarrow are an extra, so the modules that need them are imported on first use.
"""

import contextlib
import importlib.util
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from .._client import Client
from .._local import local_server
from .._terms import Term, listed
from .result import StrainResult
from .settings import MMFF, Settings

if TYPE_CHECKING:
    from rdkit.Chem import Mol

__all__ = ["StrainResult", "strain"]


def check_extra() -> None:
    if missing := [name for name in ["rdkit", "pyarrow"] if not importlib.util.find_spec(name)]:
        raise ImportError(
            f"ligand strain needs {' and '.join(missing)}; install the extra: pip install 'mlipd[strain]'"
        )


def strain(
    poses: "Iterable[Mol | None] | str | os.PathLike[str]",
    model: str | os.PathLike[str] | None = None,
    head: str | None = None,
    *,
    client: Client | None = None,
    terms: Iterable[Term] = (),
    threshold: float = Settings.threshold,
    conformers: int = Settings.conformers,
    local_fmax: float = Settings.local_fmax,
    global_fmax: float = Settings.global_fmax,
    steps: int = Settings.steps,
    seed: int = Settings.seed,
    processes: int | None = None,
) -> list[StrainResult]:
    """The strain of each pose, in order. `poses` are RDKit molecules, or the path of an SDF or Parquet file.

    With a `client`, `model`, `head` and `terms` are as for its `evaluate`. Without one, `model` is "mmff94s", which is
    the default, or a source for `local_server`.

    The pose relaxes to `local_fmax` eV/Å. It and up to `conformers` that are generated from `seed` relax to
    `global_fmax`, each for at most `steps`. The strain is the first energy less the lowest of the others, and passes if
    it is at most `threshold` kcal/mol. RDKit runs in up to `processes`, by default one for each core.

    A ligand that fails has an `error`, and the others go on.
    """
    check_extra()
    from . import protocol, reading
    from .served import Served

    settings = Settings(threshold, conformers, local_fmax, global_fmax, steps, seed, processes)
    if isinstance(poses, str | os.PathLike):
        given = (record.pose for record in reading.open_poses(Path(poses)).records())
    else:
        given = (reading.pose_of(molecule) for molecule in reading.molecules(poses))
    if not isinstance(client, Client | None) or not isinstance(model, str | os.PathLike | None):
        raise TypeError("model must be a name or a path, and client an mlipd.Client; give a server as client=")
    name, terms = None if model is None else os.fspath(model), listed(terms)
    with contextlib.ExitStack() as stack:
        if client:
            served = Served(client, name, head, terms)
        elif name is not None and name.lower() != MMFF:
            address = stack.enter_context(local_server(name)).address
            served = Served(stack.enter_context(Client(address)), None, head, terms)
        elif head or terms:
            raise ValueError(f"head and terms have no effect with {MMFF}")
        else:
            served = None
        results = [result for _, result in protocol.strains(given, served, settings)]
    if failed := [index for index, result in enumerate(results) if result.error]:
        first = f"pose {failed[0]}: {results[failed[0]].error}"
        warnings.warn(f"{len(failed)} of {len(results)} ligands failed, as `error` says; {first}", stacklevel=2)
    return results
