"""Keeping one client's structures from affecting another's, in a model that nothing is known about.

Clearing a calculator's cache is not enough. AIMNet2, for one, changes its Coulomb sum for good at its first crystal,
and after a sparse structure it can drop neighbours of a dense one.
"""

from __future__ import annotations

import copy
import gc
from collections.abc import Callable
from typing import Any, TypeVar

from .options import OptionError

T = TypeVar("T")


class Copies:
    """Lends copies of a model that has never run, or with `reuse` the model itself."""

    def __init__(self, model: object, reuse: bool) -> None:
        self.model, self.reuse = model, reuse
        if not reuse:
            try:
                copy.deepcopy(model)
            except Exception as error:
                raise OptionError(
                    f"the {type(model).__name__} cannot be copied ({type(error).__name__}: {error}); "
                    "if its results never depend on earlier structures, set the option `reuse = true`"
                ) from error
            # Later collections then pass over all that is loaded by now.
            gc.collect()
            gc.freeze()

    def lend(self, work: Callable[[Any], T]) -> T:
        if self.reuse:
            return work(self.model)
        try:
            return work(copy.deepcopy(self.model))
        finally:
            # A copy with a cycle would keep its weights until Python next collects, which takes no account of bytes.
            gc.collect()
