"""What restoring found in a series, as a short table."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from dmpjnet.errors import printable

#: The columns of counts, in order.
COUNTED: tuple[str, ...] = ("gaps", "codes", "bounds", "dropouts", "spikes", "stuck", "offsets")
COUNTED += ("suspects", "denoised", "guessed", "unfilled")
_MOST_ROWS = 20


@dataclass(frozen=True)
class SensorFindings:
    """What was found in one sensor. `counts` are of cells, by the names in `COUNTED`.

    Attributes:
        change: The RMS change of its cells, as a share of its standard deviation.
        total: The sum of its values before and after. It is NaN where a sum means nothing.
        peak: Its highest value before and after.
    """

    name: str
    column: str
    kind: str
    noise: float
    counts: Counter[str]
    change: float
    total: tuple[float, float]
    peak: tuple[float, float]


@dataclass(frozen=True)
class Findings:
    """What was found in a whole series.

    Attributes:
        attention: The sensors that need a look, the worst first. A healthy file has none.
        opening: What was understood of the file.
        closing: What the user should know of the result.
    """

    name: str
    attention: list[str]
    opening: list[str]
    closing: list[str]
    sensors: list[SensorFindings]

    def table(self, most: int = _MOST_ROWS) -> tuple[list[str], list[list[str]]]:
        """A row for each sensor or, past `most`, for each column of the file.

        If those are too many as well, the least changed share rows by kind.
        """
        groups: dict[tuple[str, str], list[SensorFindings]] = defaultdict(list)
        for sensor in self.sensors:
            name = sensor.name if len(self.sensors) <= most else sensor.column
            groups[name, sensor.kind].append(sensor)
        if len(groups) > most:
            ranked = sorted(groups, key=lambda key: -max(s.change for s in groups[key]))
            rest: dict[str, list[SensorFindings]] = defaultdict(list)
            for key in ranked[most // 2 :]:
                rest[key[1]] += groups.pop(key)
            groups |= {(f"{len(others):,} others", kind): others for kind, others in rest.items()}
        shown = [name for name in COUNTED if any(sensor.counts[name] for sensor in self.sensors)]
        rows = []
        for (column, kind), sensors in groups.items():
            levels = [sensor.noise for sensor in sensors if sensor.noise]
            counts = (sum(sensor.counts[name] for sensor in sensors) for name in shown)
            noise = f"{np.median(levels):.3g}" if levels else "-"
            total = _from_to(*np.sum([sensor.total for sensor in sensors], 0))
            peak = _from_to(*np.fmax.reduce([sensor.peak for sensor in sensors], 0))
            rows.append(
                [column, kind, noise, *(f"{n:,}" if n else "-" for n in counts), total, peak]
            )
        return ["column", "kind", "noise", *shown, "total", "peak"], rows

    def brief(self) -> str:
        """The counts of all sensors together, on one line."""
        counts = sum((sensor.counts for sensor in self.sensors), Counter[str]())
        return ", ".join(f"{counts[x]:,} {x}" for x in COUNTED if counts[x]) or "no change"

    def __str__(self) -> str:
        header, rows = self.table()
        cells = [[printable(cell)[:32] for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = [str.ljust] * 2 + [str.rjust] * (len(header) - 2)
        padded = (zip(sides, row, widths, strict=True) for row in cells)
        lines = ["  ".join(pad(cell, width) for pad, cell, width in row) for row in padded]
        parts = self.attention, self.opening, lines, self.closing
        return "\n\n".join("\n".join(map(printable, part)) for part in parts if part)


def _from_to(before: float, after: float) -> str:
    def spelled(x: float) -> str:
        return "-" if np.isnan(x) else f"{x:,.0f}" if 1e4 <= abs(x) < 1e10 else f"{x:,.5g}"

    return "-" if np.isnan([before, after]).all() else f"{spelled(before)} → {spelled(after)}"
