"""Filling readings that are hidden in real lone series, beside three simple ways to do it.

A tenth of each series is hidden, singly or in runs, and `dmpjnet.clean` gets the rest, unaided.
"""

import numpy as np
import pandas as pd

import dmpjnet
from benchmarks.common import save
from benchmarks.true_files import part_from_flags, true_files

RUNS, HIDDEN = (1, 24, 96), 0.1


def lone_series(frame: pd.DataFrame, column: str) -> pd.Series:
    """One column under its times. A file without any is hourly, but for one of half hours."""
    if "year" in frame:
        times = pd.to_datetime(frame[["year", "month", "day", "hour"]])
    elif frame.shape[1] > 1:
        times = pd.to_datetime(frame.iloc[:, 0], utc=True)
    else:
        times = pd.date_range("2000", periods=len(frame), freq="30min" if column == "Y" else "h")
    return pd.Series(frame[column].to_numpy(float), pd.DatetimeIndex(times), name=column)


def hide(count: int, run: int) -> np.ndarray:
    """Mark runs of one length, at random places, with at least one reading between them."""
    random, runs = np.random.default_rng(run), round(HIDDEN * count / run)
    free = np.sort(random.choice(np.arange(1, count - runs * run), runs, replace=False))
    starts = free + run * np.arange(runs)
    return np.isin(np.arange(count), starts[:, None] + np.arange(run))


def simple_fills(seen: pd.Series) -> dict[str, pd.Series]:
    """A straight line, and the mean of the readings at that time of day, and of week."""
    line, times = seen.interpolate("time", limit_direction="both"), seen.index
    day, week = (seen.groupby(key) for key in (times.time, [times.day_of_week, times.time]))
    means = {"day": day.transform("mean"), "week": week.transform("mean")}
    return {"line": line} | {name: mean.fillna(line) for name, mean in means.items()}


def main() -> None:
    part, rows = part_from_flags(__doc__), []
    for entry, frame in (pair for pair in true_files(part) if pair[0]["lone"]):
        truth = lone_series(frame, entry["lone"])
        for run in RUNS:
            hidden = hide(len(truth), run)
            seen = truth.mask(hidden)
            fills = simple_fills(seen) | {"ours": dmpjnet.clean(seen).data}
            errors = {name: float((x - truth)[hidden].abs().mean()) for name, x in fills.items()}
            ratio = errors["ours"] / min(errors[name] for name in ("line", "day", "week"))
            rows.append({"series": entry["name"], "run": run} | errors | {"ratio": ratio})
        print(entry["name"], *(f"{row['ratio']:.2f}" for row in rows[-len(RUNS) :]), flush=True)
    ratios = [row["ratio"] for row in rows]
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.2f}")
    if part == "test":
        save("lone_series", rows)


if __name__ == "__main__":
    main()
