"""ASE's nudged elastic band, with its images evaluated together."""

from typing import Any

import ase.mep
from ase import Atoms
from ase.build import minimize_rotation_and_translation

from ._calculator import RemoteCalculator
from ._errors import Error
from ._evaluation import Evaluation

__all__ = ["NEB"]


class NEB(ase.mep.NEB):
    """It takes the arguments of `ase.mep.NEB`, and gives the same band.

    At each step, all images that have a `RemoteCalculator` go to the server at once. They may have one each, or
    share one with `allow_shared_calculator=True`.
    """

    remove_rotation_and_translation: bool

    def get_forces(self) -> Any:
        # Under MPI each rank has its own image.
        if self.parallel and self.world.size > 1:
            return super().get_forces()
        # ASE would move the images after they had been evaluated.
        if align := self.remove_rotation_and_translation:
            for earlier, image in zip(self.images[:-1], self.images[1:], strict=True):
                minimize_rotation_and_translation(earlier, image)
        try:
            self.remove_rotation_and_translation = False
            # That method has no use for the ends.
            ends = (0, self.nimages - 1) if self.method == "aseneb" else ()
            _foresee({index: image for index, image in enumerate(self.images) if index not in ends})
            return super().get_forces()
        finally:
            self.remove_rotation_and_translation = align


def _foresee(images: dict[int, Atoms]) -> None:
    """Leaves each calculator with the predictions that ASE is about to ask it for, one image after another."""
    images = {index: image for index, image in images.items() if isinstance(image.calc, RemoteCalculator)}
    inputs = {index: image.calc._read(image) for index, image in images.items()}
    rounds: dict[object, list[int]] = {}
    for calculator in {image.calc for image in images.values()}:
        own = [inputs[index] for index, image in images.items() if image.calc is calculator]
        calculator._foreseen = [entry for entry in calculator._foreseen if entry[0] in own]
    for index, image in images.items():
        if not (image.calc._has_results(inputs[index]) or image.calc._foreseen_for(inputs[index])):
            rounds.setdefault(image.calc._source(), []).append(index)
    for indices in rounds.values():
        requests = [images[index].calc._request(images[index], images[index].calc._outputs) for index in indices]
        first = images[indices[0]].calc
        evaluation = Evaluation(requests, first._current_pin(), stop_at_error=False)
        first._client._complete(evaluation)
        for index, result in zip(indices, evaluation.results(), strict=True):
            if isinstance(result, Error):
                raise type(result)(f"image {index}: {result}")
            images[index].calc._keep_to(evaluation.pin)
            images[index].calc._foreseen.append((inputs[index], result))
