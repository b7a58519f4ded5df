"""The terms that a request can add to its model. The server checks their values."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any


@dataclass(frozen=True, repr=False)
class Term:
    """What `D3`, `Coulomb` and `EMLE` are, for annotations. The server knows no others."""

    def todict(self) -> dict[str, Any]:
        """What ASE's trajectories and databases record."""
        return {"term": type(self).__name__.lower(), **self._given()}

    def _given(self) -> dict[str, Any]:
        return {field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not None}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"


@dataclass(frozen=True, repr=False)
class D3(Term):
    """Grimme's DFT-D3 dispersion correction, for a functional or with explicit parameters.

    `damping` is "bj", which reads `s6`, `s8`, `a1` and `a2`, or "zero", which reads `s6`, `s8`, `rs6`, `rs8` and
    `alpha`. Those are in atomic units, as they are published, and replace the functional's.

    Cutoffs are in Å. Within `smoothing` Å of each, what it cuts goes smoothly to zero.
    """

    functional: str | None = None
    damping: str = "bj"
    _: KW_ONLY
    three_body: bool = False
    s6: float | None = None
    s8: float | None = None
    s9: float | None = None
    a1: float | None = None
    a2: float | None = None
    rs6: float | None = None
    rs8: float | None = None
    alpha: float | None = None
    cutoff: float | None = None
    coordination_cutoff: float | None = None
    three_body_cutoff: float | None = None
    smoothing: float | None = None


@dataclass(frozen=True, repr=False)
class Coulomb(Term):
    """The electrostatic energy of `atoms.get_initial_charges()`.

    `method` is "pme", "ewald", "dsf" or "direct". What is not given is chosen for each structure, from `accuracy`,
    which is 1e-6 by default. Lengths are in Å, and `alpha` in 1/Å.
    """

    method: str = "pme"
    _: KW_ONLY
    accuracy: float | None = None
    cutoff: float | None = None
    alpha: float | None = None
    mesh_spacing: float | None = None
    mesh_dimensions: Sequence[int] | None = None
    spline_order: int | None = None

    def __post_init__(self) -> None:
        # A list could be changed later, unseen by a calculator.
        if isinstance(self.mesh_dimensions, Iterable):
            object.__setattr__(self, "mesh_dimensions", tuple(self.mesh_dimensions))


@dataclass(frozen=True, repr=False)
class EMLE(Term):
    """The energy of a molecule among point charges, from the server's EMLE model of that name.

    `embedding` may be left out if the server has one. `method` is "electrostatic", "nonpol", "mechanical" or "mm",
    which takes the molecule's charges from `atoms.get_initial_charges()`.
    """

    embedding: str | None = None
    method: str = "electrostatic"


def listed(terms: Term | Iterable[Term] | None) -> tuple[Term, ...]:
    """One term may stand alone."""
    given = tuple(terms) if isinstance(terms, Iterable) else () if terms is None else (terms,)
    if not all(isinstance(term, D3 | Coulomb | EMLE) for term in given):
        raise TypeError(f"terms must be mlipd.D3, mlipd.Coulomb or mlipd.EMLE, not {terms!r:.100}")
    return given
