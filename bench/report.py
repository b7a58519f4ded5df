"""The results as tables and a plot, and their place in the manual."""

import datetime
import os
import platform
import re
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from .environments import HERE

PAGE = HERE.parent / "docs" / "performance.md"
HEADER = ["Work", "mlipd", "Beside", "Its time", "mlipd's speed", "Target"]


@dataclass
class Comparison:
    """Two times for the same work. The target is the least that theirs may be, as a multiple of ours."""

    work: str
    ours: float
    beside: str
    theirs: float
    target: float
    peer: bool = True
    """Whether `beside` is another package."""

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    def cells(self) -> list[str]:
        verdict = f"{self.target:.3g}×" + ("" if self.ratio >= self.target else ", **missed**")
        return [self.work, _duration(self.ours), self.beside, _duration(self.theirs), f"**{self.ratio:.3g}×**", verdict]


@dataclass
class Amount:
    """Something of which less is better."""

    what: str
    value: float
    unit: str
    limit: float

    def cells(self) -> list[str]:
        verdict = f"{self.limit:.4g} {self.unit}".strip() + ("" if self.value <= self.limit else ", **missed**")
        return [self.what, f"{float(f'{self.value:.3g}'):g} {self.unit}".strip(), verdict]


@dataclass
class Kernel:
    """A kernel's GFLOP/s on each instruction set, beside those of a large matrix product."""

    name: str
    gflops: dict[str, float]
    peak: float

    def cells(self) -> list[str]:
        return [self.name, *(f"{rate:.0f} ({rate / self.peak:.0%})" for rate in self.gflops.values())]


Result = Comparison | Amount | Kernel


def _duration(seconds: float) -> str:
    unit, scale = ("s", 1.0) if seconds >= 0.9995 else ("ms", 1e3) if seconds >= 0.9995e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])


def _machine() -> str:
    fields = dict(re.findall(r"(?m)^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text()))
    family = f" (family {fields['cpu family']}, model {fields['model']})" if "cpu family" in fields else ""
    name = fields.get("model name", platform.machine())
    return f"Measured on {datetime.date.today()}, on {len(os.sched_getaffinity(0))} cores of an {name}{family}."


def write(results: list[Result]) -> None:
    """The peers gain less from AVX-512 than we do, so processors with and without it each keep their own tables."""
    comparisons = [result for result in results if isinstance(result, Comparison)]
    kernels = [result for result in results if isinstance(result, Kernel)]
    peak = f"OpenBLAS multiplies large float32 matrices at {kernels[0].peak:.0f} GFLOP/s on one of these cores."
    kind = "wide" if "avx512" in kernels[0].gflops else "narrow"
    parts = {
        f"peers {kind}": _table(HEADER, [each.cells() for each in comparisons if each.peer]),
        f"scaling {kind}": _table(HEADER, [each.cells() for each in comparisons if not each.peer]),
        "memory": _table(["What", "Measured", "Limit"], [each.cells() for each in results if isinstance(each, Amount)]),
        f"kernels {kind}": f"{peak}\n\n" + _table(["Kernel", *kernels[0].gflops], [each.cells() for each in kernels]),
    }
    _replace({name: f"{_machine()}\n\n{part}" for name, part in parts.items()})
    _plot([each for each in comparisons if each.peer][::-1], PAGE.with_name(f"performance-{kind}.png"))


def write_table(part: str, results: list[Result]) -> None:
    _replace({part: f"{_machine()}\n\n{_table(HEADER, [each.cells() for each in results])}"})


def write_tables(part: str, results: list[Result]) -> None:
    comparisons = [each.cells() for each in results if isinstance(each, Comparison)]
    amounts = [each.cells() for each in results if isinstance(each, Amount)]
    tables = [_machine(), _table(HEADER, comparisons), _table(["What", "Measured", "Limit"], amounts)]
    _replace({part: "\n\n".join(tables)})


def write_client(results: list[Result]) -> None:
    _replace({"client": f"{_machine()}\n\n{_table(['What', 'Measured', 'Limit'], [each.cells() for each in results])}"})


def write_service(results: list[Result]) -> None:
    comparisons = [each.cells() for each in results if isinstance(each, Comparison)]
    amounts = [each.cells() for each in results if isinstance(each, Amount)]
    header = ["Load", "An evaluation", "Beside", "An evaluation there", "Throughput", "Target"]
    tables = [_machine(), _table(header, comparisons), _table(["What", "Measured", "Limit"], amounts)]
    _replace({"service": "\n\n".join(tables)})


def _replace(parts: dict[str, str]) -> None:
    text = PAGE.read_text()
    for name, part in parts.items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        text = f"{text[: text.index(start)]}{start}\n{part}\n{text[text.index(end) :]}"
    PAGE.write_text(text)


def _plot(comparisons: list[Comparison], path: Path) -> None:
    figure = Figure(figsize=(9, 0.32 * len(comparisons) + 0.9), layout="constrained")
    axes, rows = figure.subplots(), range(len(comparisons))
    for peer in dict.fromkeys(each.beside for each in comparisons):
        own = [row for row in rows if comparisons[row].beside == peer]
        axes.barh(own, [comparisons[row].ratio for row in own], label=peer)
    for row, each in enumerate(comparisons):
        axes.text(1.08 * max(each.ratio, each.target), row, f"{each.ratio:.3g}×", va="center")
    axes.scatter(
        [each.target for each in comparisons], rows, marker="|", s=200, color="black", label="target", zorder=3
    )
    axes.set_yticks(rows, [each.work.replace("`", "") for each in comparisons])
    axes.set(
        xscale="log", xlim=(0.8, 2 * max(each.ratio for each in comparisons)), xlabel="mlipd's speed, as a multiple"
    )
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.legend(loc="upper right", reverse=True, frameon=False)
    figure.savefig(path, dpi=110)
