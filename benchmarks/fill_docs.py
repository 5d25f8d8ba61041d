"""Write the committed results into the docs, between `<!-- table: NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.common import RESULTS, SENSOR_SETS
from dmpjnet.models import zoo
from dmpjnet.models.registry import GNNS
from dmpjnet.reports.tables import markdown
from dmpjnet.settings import SHIFTS
from dmpjnet.storage import write_text

ROOT = Path(__file__).parent.parent
_NAMES = {"pemsd7m": "PEMSD7(M)", "pems08": "PEMS08", "sst": "SST", "weather": "weather"}
_TABLES: dict[str, Callable[[], pd.DataFrame]] = {}


def table(make: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
    """Offer a function's frame to the docs under the function's name."""
    _TABLES[make.__name__] = make
    return make


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def _pivot(rows: pd.DataFrame, index: str, columns: pd.Series, cells: pd.Series) -> pd.DataFrame:
    """Cells by row and column, both in order of first appearance."""
    frame = pd.DataFrame({index: rows[index], "column": columns, "cell": cells})
    return frame.pivot_table("cell", index, "column", "first", sort=False)


def _fixed(values: pd.Series, digits: int = 1) -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:,.{digits}f}")


def _with_paper(rows: pd.DataFrame) -> pd.Series:
    return _fixed(rows.snr) + " (" + _fixed(rows.paper_snr) + ")"


def _by_data_and_sigma(rows: pd.DataFrame) -> pd.Series:
    return rows.data.map(_NAMES) + " σ=" + _fixed(rows.sigma, 0)


@table
def paper_models() -> pd.DataFrame:
    rows = _read("paper_models")
    return _pivot(rows, "model", _by_data_and_sigma(rows), _with_paper(rows))


@table
def paper_shifts() -> pd.DataFrame:
    rows = _read("paper_shifts")
    rows["data, model"] = rows.data.map(_NAMES) + ", " + rows.model
    return _pivot(rows, "data, model", rows.gso, _with_paper(rows))[list(SHIFTS)]


@table
def paper_regular() -> pd.DataFrame:
    rows = _read("paper_regular").assign(graph="complete graph, adj")
    return _pivot(rows, "graph", rows.model, _with_paper(rows))


@table
def paper_oracle() -> pd.DataFrame:
    rows = _read("paper_oracle").query("gso == 'lap'")
    rows = rows[rows.sigma == rows.groupby("data").sigma.transform("min")]
    cells = _with_paper(rows) + " / " + _fixed(rows.fresh_snr)
    return _pivot(rows, "model", _by_data_and_sigma(rows), cells)


@table
def paper_shortfalls() -> pd.DataFrame:
    counts = {}
    for name in ("paper_models", "paper_shifts", "paper_oracle"):
        gap = (rows := _read(name)).snr - rows.paper_snr
        counts[name] = [
            str(len(gap)),
            str(sum(gap < -1)),
            f"{gap.min():+.1f}",
            f"{gap.median():+.1f}",
        ]
    columns = ["runs", "over 1 dB short", "worst (dB)", "median (dB)"]
    return pd.DataFrame.from_dict(counts, "index", columns=columns).rename_axis("table")


@table
def default() -> pd.DataFrame:
    rows = _read("default")
    noisy = rows.drop_duplicates(["data", "seed"]).assign(
        model="noisy input", snr=lambda r: r.input_snr
    )
    scores = pd.concat([rows, noisy]).groupby(["model", "data", "sigma"], sort=False).snr
    scores = scores.agg(["mean", "std"]).reset_index()
    cells = _fixed(scores["mean"], 2) + " ± " + _fixed(scores["std"], 2)
    ranking = scores.groupby("model")["mean"].mean().sort_values(ascending=False).index
    return _pivot(scores, "model", _by_data_and_sigma(scores), cells).loc[ranking]


@table
def headline() -> pd.DataFrame:
    rows, alone = _read("default"), _read("blind").query("case == 'noise'")
    means = rows.pivot_table("snr", "model", "data")
    lines = {
        "noisy input": rows.groupby("data").input_snr.mean(),
        "the paper's dmpjfrft-i-i": means.loc["dmpjfrft-i-i"],
        "best of ten GNNs": means.loc[list(GNNS)].max(),
        "wiener": means.loc["wiener"],
        "dmpjfrft-adaptive": means.loc["dmpjfrft-adaptive"],
        "restore, with no clean data": alone.groupby("data").snr.mean(),
    }
    frame = pd.DataFrame(lines).T[list(SENSOR_SETS)].apply(_fixed)
    return frame.rename(columns=_NAMES).rename_axis("test SNR (dB)")


@table
def ablation() -> pd.DataFrame:
    rows = _read("ablation")
    change = rows.snr - rows.groupby("data").snr.transform("first")
    cells = change.map("{:+.2f}".format).where(rows.variant != "whole model", _fixed(rows.snr, 2))
    return _pivot(rows, "variant", rows.data.map(_NAMES), cells)


@table
def blind() -> pd.DataFrame:
    rows = _read("blind").groupby(["data", "case"], sort=False).mean().reset_index()
    cells = _fixed(rows.input_snr).replace("inf", "clean") + " → " + _fixed(rows.snr)
    return _pivot(rows, "case", rows.data.map(_NAMES), cells)


@table
def blind_findings() -> pd.DataFrame:
    rows = (
        _read("blind").query("case == 'noise'").groupby("data", sort=False).mean(numeric_only=True)
    )
    names = {
        "sigma": "σ",
        "sigma_found": "σ found",
        "expected_rms": "RMS error expected",
        "actual_rms": "RMS error",
        "cpu_seconds": "CPU seconds",
    }
    return rows[list(names)].apply(_fixed).rename(_NAMES).rename(columns=names)


@table
def video() -> pd.DataFrame:
    rows = _read("video")
    before = rows.drop_duplicates("task").assign(
        model="input", psnr=lambda r: r.input_psnr, ssim=lambda r: r.input_ssim
    )
    published = [
        {
            "model": "dmpjfrft-adaptive (trained longer)",
            "task": entry["task"],
            **entry["scores"]["test"],
        }
        for name, entry in zoo.entries().items()
        if name.startswith("dmpjfrft-adaptive.video")
    ]
    rows = pd.concat([before, rows, pd.DataFrame(published)], ignore_index=True)
    return _pivot(rows, "model", rows.task, _fixed(rows.psnr, 2) + " / " + _fixed(rows.ssim, 3))


@table
def video_oracle() -> pd.DataFrame:
    names = {"input_psnr": "input", "psnr": "fitted", "fresh_psnr": "later frames"}
    return _read("video_oracle").set_index("model")[list(names)].apply(_fixed).rename(columns=names)


@table
def against_bm4d() -> pd.DataFrame:
    rows = _read("against_bm4d").query("side == 128")
    rows = rows.loc[rows.groupby(["method", "clip"], sort=False).psnr.idxmax()]
    rows["method"] = rows.method.replace("BM4D", "BM4D in its best setting")
    cells = _fixed(rows.psnr, 2) + " dB, " + _fixed(rows.cpu_seconds) + " s"
    return _pivot(rows, "method", rows["clip"], cells)


@table
def bm4d_settings() -> pd.DataFrame:
    rows = _read("against_bm4d").query("side == 64")
    return _pivot(rows, "setting", rows["clip"], _fixed(rows.psnr, 2))


@table
def steadiness() -> pd.DataFrame:
    scores = _read("steadiness").groupby("model", sort=False).snr
    rows = {"mean": scores.mean(), "span": scores.max() - scores.min()}
    return pd.DataFrame(rows).apply(_fixed, digits=2).T.rename_axis("dB")


def _orders(noise: str) -> pd.DataFrame:
    rows = _read("orders").query("noise == @noise")
    scores = rows.groupby(["variant", "data"], sort=False).snr.agg(["mean", "std"]).reset_index()
    cells = _fixed(scores["mean"], 2) + " ± " + _fixed(scores["std"], 2)
    return _pivot(scores, "variant", scores.data.map(_NAMES), cells).rename_axis(noise)


_TABLES |= {f"orders_{noise}": partial(_orders, noise) for noise in ("white", "chirps", "moving")}


@table
def orders_headline() -> pd.DataFrame:
    means = _read("orders").pivot_table("snr", "variant", "noise", sort=False)
    white = _read("default").pivot_table("snr", "model", "data")
    means.loc["best of ten GNNs", "white"] = white.loc[list(GNNS)].max().mean()
    means.loc["wiener, told the statistics", "white"] = white.loc["wiener"].mean()
    means.loc["dmpjfrft-adaptive", "white"] = white.loc["dmpjfrft-adaptive"].mean()
    means = means.drop(["one learned order", "one for each frequency"])
    names = {"white": "white noise", "moving": "moving front"}
    return means.apply(_fixed).rename(columns=names).rename_axis("mean of the three datasets (dB)")


@table
def screening() -> pd.DataFrame:
    rows = _read("screening").set_index("data")
    columns = {"readings": _fixed(rows.readings, 0)}
    columns |= {name: _fixed(rows[name], 0) for name in ("dropouts", "spikes", "stuck")}
    share = 100 * (rows.dropouts + rows.spikes + rows.stuck) / rows.readings
    return pd.DataFrame(columns | {"flagged (%)": _fixed(share, 3)})


@table
def speed() -> pd.DataFrame:
    rows = _read("speed").set_index("task")

    def ratio(row: pd.Series) -> str:
        median, low, high = row.ours_over_yardstick, row.lower_quartile, row.upper_quartile
        if row.yardstick in ("floor", "bare loop"):
            return f"{median:.2f}× its time ({low:.2f} to {high:.2f})"
        return f"{1 / median:.1f}× as fast ({1 / high:.1f} to {1 / low:.1f})"

    columns = {"ours (ms)": _fixed(rows.ours_ms), "yardstick": rows.yardstick}
    return pd.DataFrame(columns | {"against it": rows.apply(ratio, axis=1)})


def _scaling(group: str) -> pd.DataFrame:
    return _read("scaling").set_index(["group", "case"]).loc[group]


@table
def growth() -> pd.DataFrame:
    rows = _scaling("growth")
    base = rows.dropna(subset="seconds").iloc[0]
    columns = {
        "set-up (s)": _fixed(rows.setup_seconds, 2),
        "step (ms)": _fixed(rows.step_ms),
        "epoch (s)": _fixed(rows.seconds, 2),
        "epoch, relative": _fixed(rows.seconds / base.seconds),
        "multiplications, relative": _fixed(rows.epoch_products / base.epoch_products),
        "peak (MB)": _fixed(rows.peak_mb, 0),
    }
    return pd.DataFrame(columns)


@table
def large_graph() -> pd.DataFrame:
    rows = _scaling("large graph").rename_axis("model")
    columns = {
        "set-up (s)": _fixed(rows.setup_seconds),
        "in eighs": _fixed(rows.setup_seconds / rows.eigh_seconds),
        "from the cache (s)": _fixed(rows.cached_seconds),
        "run of one epoch (s)": _fixed(rows.seconds),
        "peak (MB)": _fixed(rows.peak_mb, 0),
    }
    return pd.DataFrame(columns)


@table
def long_files() -> pd.DataFrame:
    rows = _scaling("long files")
    return pd.DataFrame({"peak (MB)": _fixed(rows.peak_mb, 0)})


@table
def processes() -> pd.DataFrame:
    rows = _scaling("processes").rename_axis("processes")
    return pd.DataFrame({"epoch (s)": _fixed(rows.seconds, 2)})


def filled(text: str) -> str:
    """A page with each of its tables made afresh."""

    def render(match: re.Match[str]) -> str:
        frame = _TABLES[match[1]]().rename_axis(columns=None).reset_index()
        body = markdown(list(frame.columns), frame.to_numpy().tolist()).replace("\\_", "_")
        return f"<!-- table: {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- table: (\w+) -->.*?<!-- end -->", render, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        write_text(page, filled(page.read_text(encoding="utf-8")))
