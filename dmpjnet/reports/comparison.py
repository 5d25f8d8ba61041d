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

#: The model in the rows that score the degraded input itself.
INPUT = "input"
_TUNING = ("setting", "tried")
#: What a table of video checkpoints says of its test, where there is something to say.
_OF_THE_TEST = ("blur", "noise", "frames")
_OPTIONAL = (*_OF_THE_TEST, *_TUNING, "note")
_TEXT = ("clip", "model", "note")  # the columns that hold no figures


@dataclass(frozen=True)
class Entry:
    """The runs of one model at one noise level and shift operator, by seed.

    `clip` is the video that they were scored on, unless it is all the data.
    """

    label: str
    sigma: float
    runs: dict[int, Row]
    clip: str = ""

    def says(self, name: str) -> bool:
        """Whether any run has something in this column."""
        return any(run.get(name) for run in self.runs.values())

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
    """For each noise level, and each clip before the whole, the entries from best to worst."""
    several_shifts = len({row["gso"] for row in rows} - {""}) > 1
    grouped: dict[tuple[float, str], dict[str, dict[int, Row]]] = defaultdict(dict)
    for row in rows:
        label = f"{row['model']} ({row['gso']})" if several_shifts and row["gso"] else row["model"]
        grouped[row["sigma"], row.get("clip", "")].setdefault(label, {})[row["seed"]] = row
    return [
        sorted(
            (Entry(label, sigma, runs, clip) for label, runs in grouped[sigma, clip].items()),
            key=lambda entry: entry.values(metric).mean() * (1 if metric == "mae" else -1),
        )
        for sigma, clip in sorted(grouped, key=lambda key: (key[0], not key[1]))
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
    # The user's metrics are shown too. Every score has an input_ column. A / or @ marks a part's.
    names = (x.removeprefix("input_") for row in scored for x in row if x.startswith("input_"))
    own = [name for name in names if name not in ("snr", "mse") and not set("/@") & set(name)]
    shown = list(dict.fromkeys(["mse"] * ("ssim" in metrics) + metrics + own))
    cells = [_cells(x, _best(level), shown, metrics[0]) for level in levels for x in level]
    same_seeds = len({frozenset(entry.runs) for level in levels for entry in level}) == 1
    unneeded = ["seeds"] * same_seeds + [x for x in _OPTIONAL if not any(row[x] for row in cells)]
    unneeded += ["clip"] * ("clip" not in scored[0]) + ["train (s)"] * ("seen" in scored[0])
    header = [name for name in cells[0] if name not in unneeded]
    body = [[row[name] for name in header] for row in cells]
    text = [index for index, name in enumerate(header) if name in _TEXT]
    write_text(out / "results.md", markdown(header, body, text))
    write_text(out / "results.tex", latex(header, body, text))
    _draw(out / "results.png", [level for level in levels if not level[0].clip], metrics[0])
    print_table(console, header, body, text)


def draw_frames(path: Path, examples: dict[str, dict[str, np.ndarray]], caption: str) -> None:
    """Draw one test frame as each model restored it, from their clean, degraded and restored."""
    first = next(iter(examples.values()))
    panels = {"clean": first["clean"]}
    shown = [("degraded", first["degraded"]), *((k, x["restored"]) for k, x in examples.items())]
    for name, frame in shown:
        error = np.nanmean((frame - first["clean"]) ** 2)
        panels[f"{name}, {10 * np.log10(255**2 / max(error, 1e-12)):.2f} dB"] = frame
    save_figure(frames(panels, caption=caption), path)


def _best(level: list[Entry]) -> Entry:
    """The best model that has not trained on the test's frames, if there is one."""
    return min(level, key=lambda entry: (entry.label == INPUT, entry.says("seen")))


def _refuse_other_seeds(level: list[Entry]) -> None:
    """The seed draws the noise, so only models that share one can be ranked."""
    for entry in (x for x in level if not x.runs.keys() & level[0].runs.keys()):
        raise DmpjnetError(
            f"{entry.label} and {level[0].label} have no --seed in common, so they were given "
            "different noise. Run every model with the same seeds."
        )


def _cells(entry: Entry, best: Entry, metrics: Sequence[str], ranked: str) -> dict[str, str]:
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
    gap = figure(*paired_difference(entry, best, ranked), style_of(ranked))
    return {
        "clip": entry.clip or "all",
        "model": entry.label,
        "σ": f"{entry.sigma:g}",
        **{name: listed(name) for name in _OF_THE_TEST},
        **scores,
        "vs best (95%)": "best" if entry is best else gap,
        "seeds": str(len(entry.runs)),
        "window": listed("window"),
        "parameters": figure(entry.values("parameters").mean(), style=",.0f"),
        "train (s)": figure(entry.values("train_seconds").mean(), style=".1f"),
        "test (s)": figure(entry.values("test_seconds").mean()),
        **{name: listed(name) for name in (*_TUNING, "note")},
    }


def _draw(path: Path, levels: list[list[Entry]], metric: str) -> None:
    size = 1 + 4.5 * len(levels), 1.3 + 0.26 * max(map(len, levels))
    figure = Figure(size, layout="constrained")
    for axes, level in zip(figure.subplots(1, len(levels), squeeze=False)[0], levels, strict=True):
        for place, entry in enumerate(level):
            values = entry.values(metric)
            axes.plot(values, [place] * len(values), ".", color="0.6")
            axes.plot(values.mean(), place, "|", color="tab:red", markersize=12, markeredgewidth=2)
        labels = [entry.label + "*" * entry.says("note") for entry in level]
        axes.set_yticks(range(len(level)), labels, parse_math=False)
        marks = "\n* see its note in the table" * any(entry.says("note") for entry in level)
        before = level[0].values(f"input_{metric}").mean()
        axes.set(
            xlabel=f"{LABELS[metric]}: each seed, and their mean{marks}",
            title=f"σ = {level[0].sigma:g}, input {before:.3g}{' dB' * (metric != 'mae')}",
        )
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
    save_figure(figure, path)
