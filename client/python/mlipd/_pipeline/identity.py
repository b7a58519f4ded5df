"""What makes a stage the same one when a campaign goes on."""

import dataclasses
import json
from typing import Any

from ase import Atoms
from ase.io import jsonio

from .._errors import InvalidRequestError
from .._results import ModelCard, card_of
from .._terms import D3
from .stage import Stage, frame_interval


def identity(number: int, stage: Stage) -> dict[str, Any]:
    """All that its results depend on. It raises if the server would refuse every structure alike."""
    try:
        card = _card(stage)
        if dispersion := [term for term in stage.terms if isinstance(term, D3)]:
            stage.client.evaluate([Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])], "none", terms=dispersion)
    except InvalidRequestError as error:
        raise InvalidRequestError(f"stage {number}: {error}") from None
    settings = {
        "task": type(stage.task).__name__,
        **dataclasses.asdict(stage.task),
        "model": card and card.sha256,
        "precision": card and card.precision,
        "served terms": card and card.terms,
        "head": stage.head,
        "terms": stage.terms,
        "until": stage.until is not None,
        "sample": stage.sample,
        "interval": frame_interval(stage),
        "must_converge": bool(stage.must_converge),
    }
    return dict(json.loads(jsonio.encode(settings)))


def difference(earlier: list[dict[str, Any]], present: list[dict[str, Any]]) -> str | None:
    """The first between two lists of identities."""
    if len(earlier) != len(present):
        return f"their number was {len(earlier)}, and is now {len(present)}"
    for number, (old, new) in enumerate(zip(earlier, present, strict=True)):
        for name in {**old, **new}:
            if old.get(name) != new.get(name):
                return f"{name} of stage {number} was {old.get(name)!r}, and is now {new.get(name)!r}"
    return None


def _card(stage: Stage) -> ModelCard | None:
    cards = stage.client.models()
    if stage.model == "none":
        if not stage.terms:
            raise InvalidRequestError('the model "none" needs terms')
        return None
    card = card_of(stage.model, cards)
    heads = card.heads
    if stage.head not in heads and (stage.head or len(heads) > 1):
        raise InvalidRequestError(f"the head must be one of the model's ({', '.join(heads)}), not {stage.head!r}")
    return card
