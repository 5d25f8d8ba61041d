"""A comparison's rows as CSV, Markdown, LaTeX and a figure."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from scipy import stats

from dmpjnet.errors import DmpjnetError
from dmpjnet.reports.console import LABELS, headline, print_table, style_of
from dmpjnet.reports.plots import frames, save_figure
from dmpjnet.reports.tables import Row, latex, markdown, write_rows
from dmpjnet.storage import write_text

_TUNING = ("setting", "tried")


@dataclass(frozen=True)
class Entry:
    """The runs of one model at one noise level and shift operator, by seed."""

    label: str
    sigma: float
    runs: dict[int, Row]

    def values(self, name: str) -> np.ndarray:
        """One column over the seeds; NaN where a run has no such figure."""
        return np.array([run.get(name) for run in self.runs.values()], dtype=float)


def paired_difference(entry: Entry, best: Entry, metric: str) -> tuple[float, float]:
    """The mean difference from `best` over shared seeds, and its 95% Student half-width."""
    seeds = [seed for seed in entry.runs if seed in best.runs]
    gaps = np.array([entry.runs[seed][metric] - best.runs[seed][metric] for seed in seeds])
    if len(gaps) < 2:
        return (gaps[0] if len(gaps) else np.nan), np.nan
    return gaps.mean(), stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps)


def rank(rows: list[Row], metric: str) -> list[list[Entry]]:
    """For each noise level, the entries from best to worst."""
    several_shifts = len({row["gso"] for row in rows} - {""}) > 1
    grouped: dict[float, dict[str, dict[int, Row]]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        label = f"{row['model']} ({row['gso']})" if several_shifts and row["gso"] else row["model"]
        grouped[row["sigma"]][label][row["seed"]] = row
    return [
        sorted(
            (Entry(label, sigma, runs) for label, runs in grouped[sigma].items()),
            key=lambda entry: entry.values(metric).mean() * (1 if metric == "mae" else -1),
        )
        for sigma in sorted(grouped)
    ]


def publish(out: Path, rows: list[Row], console: Console) -> None:
    """Write results.csv and, from the runs that succeeded, the tables and the figure."""
    scored = [row for row in rows if not row["error"] and row.get("chosen", True)]
    metrics = headline(scored[0] if scored else ())
    levels = rank(scored, metrics[0])
    for level in levels:
        _refuse_other_seeds(level)
    write_rows(out / "results.csv", rows)
    if not scored:
        return
    # The user's metrics are shown too. Every score has an input_ column, and a channel's has a /.
    names = (x.removeprefix("input_") for row in scored for x in row if x.startswith("input_"))
    own = [name for name in names if name not in ("snr", "mse") and "/" not in name]
    metrics = list(dict.fromkeys(metrics + own))
    cells = [_cells(entry, level[0], metrics) for level in levels for entry in level]
    same_seeds = len({frozenset(entry.runs) for level in levels for entry in level}) == 1
    unneeded = ["seeds"] * same_seeds + [x for x in _TUNING if not any(row[x] for row in cells)]
    header = [name for name in cells[0] if name not in unneeded]
    body = [[row[name] for name in header] for row in cells]
    write_text(out / "results.md", markdown(header, body))
    write_text(out / "results.tex", latex(header, body))
    _draw(out / "results.png", levels, metrics[0])
    print_table(console, header, body)


def draw_frames(path: Path, examples: dict[str, dict[str, np.ndarray]]) -> None:
    """Draw one test frame as each model restored it, from their clean, degraded and restored."""
    first = next(iter(examples.values()))
    panels = {"clean": first["clean"]}
    shown = {"degraded": first["degraded"]} | {name: x["restored"] for name, x in examples.items()}
    for name, frame in shown.items():
        error = np.mean((frame - first["clean"]) ** 2)
        panels[f"{name}, {10 * np.log10(255**2 / max(error, 1e-12)):.2f} dB"] = frame
    save_figure(frames(panels), path)


def _refuse_other_seeds(level: list[Entry]) -> None:
    """The seed draws the noise, so only models that share one can be ranked."""
    for entry in (x for x in level if not x.runs.keys() & level[0].runs.keys()):
        raise DmpjnetError(
            f"{entry.label} and {level[0].label} have no --seed in common, so they were given "
            "different noise. Run every model with the same seeds."
        )


def _cells(entry: Entry, best: Entry, metrics: Sequence[str]) -> dict[str, str]:
    def figure(value: float, margin: float = np.nan, style: str = ".2f") -> str:
        interval = "" if np.isnan(margin) else f" ± {margin:{style}}"
        return "" if np.isnan(value) else f"{value:{style}}{interval}"

    def listed(name: str) -> str:
        return ", ".join(dict.fromkeys(str(run.get(name, "")) for run in entry.runs.values()))

    scores = {}
    for name in metrics:
        values = entry.values(name)
        deviation = values.std(ddof=1) if len(values) > 1 else np.nan
        scores[LABELS.get(name, name)] = figure(values.mean(), deviation, style_of(name))
    gap = figure(*paired_difference(entry, best, metrics[0]), style_of(metrics[0]))
    return {
        "model": entry.label,
        "σ": f"{entry.sigma:g}",
        **scores,
        "vs best (95%)": "best" if entry is best else gap,
        "seeds": str(len(entry.runs)),
        "window": listed("window"),
        "parameters": figure(entry.values("parameters").mean(), style=",.0f"),
        "train (s)": figure(entry.values("train_seconds").mean(), style=".1f"),
        "test (s)": figure(entry.values("test_seconds").mean()),
        **{name: listed(name) for name in _TUNING},
    }


def _draw(path: Path, levels: list[list[Entry]], metric: str) -> None:
    size = 1 + 4.5 * len(levels), 1.3 + 0.26 * max(map(len, levels))
    figure = Figure(size, layout="constrained")
    for axes, level in zip(figure.subplots(1, len(levels), squeeze=False)[0], levels, strict=True):
        for place, entry in enumerate(level):
            values = entry.values(metric)
            axes.plot(values, [place] * len(values), ".", color="0.6")
            axes.plot(values.mean(), place, "|", color="tab:red", markersize=12, markeredgewidth=2)
        axes.set_yticks(range(len(level)), [entry.label for entry in level], parse_math=False)
        before = level[0].values(f"input_{metric}").mean()
        axes.set(
            xlabel=f"{LABELS[metric]}: each seed, and their mean",
            title=f"σ = {level[0].sigma:g}, input {before:.3g}{' dB' * (metric != 'mae')}",
        )
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
    save_figure(figure, path)
