"""Stages in a row."""

import os
from collections.abc import Iterable
from pathlib import Path

from ase import Atoms

from .._tasks import check_count
from .stage import Stage
from .summary import CampaignSummary, Progress


class Pipeline:
    """Each system goes through the stages in order, as soon as it is ready.

    At most `max_atoms` are under way in all stages together. A larger system runs alone.
    """

    def __init__(self, stages: Iterable[Stage], *, max_atoms: int = 50_000) -> None:
        self._stages, self._max_atoms = tuple(stages), max_atoms
        if not self._stages:
            raise ValueError("a pipeline needs a stage")
        for number, stage in enumerate(self._stages):
            if not isinstance(stage, Stage):
                raise TypeError(f"expected mlipd.Stage, but stage {number} is {type(stage).__name__}")
        check_count("max_atoms", max_atoms, 1)

    def run(
        self,
        source: Iterable[Atoms] | Atoms | str | os.PathLike[str],
        output: str | os.PathLike[str],
        *,
        progress: Progress | None = None,
    ) -> CampaignSummary:
        """Runs a campaign, or goes on with the one that `output` belongs to.

        `source` is an iterable of `Atoms`, which is read as needed, or a file that ASE reads. It must give the same
        structures in the same order on each run.

        `output` ends with .extxyz, .xyz or .db. Each structure comes out once, in the order of finishing, even if it
        is refused, blows up or does not converge. What is needed to go on is kept beside it, in OUTPUT.campaign.

        `progress` gets the summary so far whenever the output has grown.
        """
        # ASE's readers would double the time of `import mlipd`.
        from .campaign import run
        from .source import Source

        return run(self._stages, self._max_atoms, Source(source), Path(output), progress)
