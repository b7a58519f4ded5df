"""From the arguments of an evaluation to a request for each structure."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ase import Atoms
from numpy.typing import ArrayLike

from . import _messages
from ._terms import Term, listed

Maker = Callable[..., Any]
"""It makes a message, or raises that structure's error."""


def makers(
    structures: Iterable[Atoms],
    model: str | None,
    head: str | None,
    *,
    terms: Iterable[Term] = (),
    point_charges: Iterable[tuple[ArrayLike, ArrayLike]] | None = None,
    outputs: Iterable[str] = (),
    hessian_vectors: Iterable[ArrayLike] | None = None,
    graph_cutoff: float | None = None,
    max_neighbours: int | None = None,
) -> Iterable[Maker]:
    """The structures are read as needed, unless an argument has an entry for each."""
    shared: dict[str, Any] = {"graph_cutoff": graph_cutoff, "max_neighbours": max_neighbours, "terms": listed(terms)}
    request = partial(_messages.request, model=model, head=head, outputs=_messages.names(outputs), **shared)
    requests: Iterable[Maker] = (partial(request, atoms) for atoms in structures)
    for name, given in [("hessian_vectors", hessian_vectors), ("point_charges", point_charges)]:
        if given is not None:
            requests, entries = list(requests), list(given)
            if len(entries) != len(requests):
                raise ValueError(f"{name} has {len(entries)} entries, for {len(requests)} structures")
            requests = [partial(each, **{name: own}) for each, own in zip(requests, entries, strict=True)]
    return requests
