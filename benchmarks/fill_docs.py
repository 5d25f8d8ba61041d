"""Write the committed results into the docs, between `<!-- table: NAME -->` and `<!-- end -->`."""

import re
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import restore_tables  # noqa: F401
from benchmarks.common import SENSOR_SETS
from benchmarks.doc_tables import NAMES, TABLES, fixed, pivot, read, table
from dmpjnet.models.registry import GNNS
from dmpjnet.reports.tables import markdown
from dmpjnet.settings import SHIFTS
from dmpjnet.storage import write_text

ROOT = Path(__file__).parent.parent


def _with_paper(rows: pd.DataFrame) -> pd.Series:
    return fixed(rows.snr) + " (" + fixed(rows.paper_snr) + ")"


def _by_data_and_sigma(rows: pd.DataFrame) -> pd.Series:
    return rows.data.map(NAMES) + " σ=" + fixed(rows.sigma, 0)


@table
def paper_models() -> pd.DataFrame:
    rows = read("paper_models")
    return pivot(rows, "model", _by_data_and_sigma(rows), _with_paper(rows))


@table
def stand_in() -> pd.DataFrame:
    rows = read("stand_in")
    return pivot(rows, "model", _by_data_and_sigma(rows), fixed(rows.snr))


@table
def paper_shifts() -> pd.DataFrame:
    rows = read("paper_shifts")
    rows["data, model"] = rows.data.map(NAMES) + ", " + rows.model
    return pivot(rows, "data, model", rows.gso, _with_paper(rows))[list(SHIFTS)]


@table
def paper_regular() -> pd.DataFrame:
    rows = read("paper_regular").assign(graph="complete graph, adj")
    return pivot(rows, "graph", rows.model, _with_paper(rows))


@table
def paper_oracle() -> pd.DataFrame:
    rows = read("paper_oracle").query("gso == 'lap'")
    rows = rows[rows.sigma == rows.groupby("data").sigma.transform("min")]
    cells = _with_paper(rows) + " / " + fixed(rows.fresh_snr)
    return pivot(rows, "model", _by_data_and_sigma(rows), cells)


@table
def paper_shortfalls() -> pd.DataFrame:
    counts = {}
    for name in ("paper_models", "paper_shifts", "paper_oracle"):
        gap = (rows := read(name)).snr - rows.paper_snr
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
    rows = read("default")
    noisy = rows.drop_duplicates(["data", "seed"]).assign(
        model="noisy input", snr=lambda r: r.input_snr
    )
    scores = pd.concat([rows, noisy]).groupby(["model", "data", "sigma"], sort=False).snr
    scores = scores.agg(["mean", "std"]).reset_index()
    cells = fixed(scores["mean"], 2) + " ± " + fixed(scores["std"], 2)
    ranking = scores.groupby("model")["mean"].mean().sort_values(ascending=False).index
    return pivot(scores, "model", _by_data_and_sigma(scores), cells).loc[ranking]


@table
def headline() -> pd.DataFrame:
    rows, alone = read("default"), read("blind").query("case == 'noise'")
    means = rows.pivot_table("snr", "model", "data")
    lines = {
        "noisy input": rows.groupby("data").input_snr.mean(),
        "the paper's dmpjfrft-i-i": means.loc["dmpjfrft-i-i"],
        "best of ten GNNs": means.loc[list(GNNS)].max(),
        "wiener": means.loc["wiener"],
        "dmpjfrft-adaptive": means.loc["dmpjfrft-adaptive"],
        "restore, with no clean data": alone.groupby("data").snr.mean(),
    }
    frame = pd.DataFrame(lines).T[list(SENSOR_SETS)].apply(fixed)
    return frame.rename(columns=NAMES).rename_axis("test SNR (dB)")


@table
def ablation() -> pd.DataFrame:
    rows = read("ablation")
    change = rows.snr - rows.groupby("data").snr.transform("first")
    cells = change.map("{:+.2f}".format).where(rows.variant != "whole model", fixed(rows.snr, 2))
    return pivot(rows, "variant", rows.data.map(NAMES), cells)


@table
def blind() -> pd.DataFrame:
    rows = read("blind").groupby(["data", "case"], sort=False).mean().reset_index()
    cells = fixed(rows.input_snr).replace("inf", "clean") + " → " + fixed(rows.snr)
    return pivot(rows, "case", rows.data.map(NAMES), cells)


@table
def blind_findings() -> pd.DataFrame:
    rows = (
        read("blind").query("case == 'noise'").groupby("data", sort=False).mean(numeric_only=True)
    )
    names = {
        "sigma": "σ",
        "sigma_found": "σ found",
        "expected_rms": "RMS error expected",
        "actual_rms": "RMS error",
        "cpu_seconds": "CPU seconds",
    }
    return rows[list(names)].apply(fixed).rename(NAMES).rename(columns=names)


@table
def video() -> pd.DataFrame:
    rows = read("video")
    before = rows.drop_duplicates("task").assign(
        model="input", psnr=lambda r: r.input_psnr, ssim=lambda r: r.input_ssim
    )
    rows = pd.concat([before, rows], ignore_index=True)
    return pivot(rows, "model", rows.task, fixed(rows.psnr, 2) + " / " + fixed(rows.ssim, 3))


@table
def video_oracle() -> pd.DataFrame:
    names = {"input_psnr": "input", "psnr": "fitted", "fresh_psnr": "later frames"}
    return read("video_oracle").set_index("model")[list(names)].apply(fixed).rename(columns=names)


@table
def against_bm4d() -> pd.DataFrame:
    rows = read("against_bm4d").query("side == 128")
    rows = rows.loc[rows.groupby(["method", "clip"], sort=False).psnr.idxmax()]
    rows["method"] = rows.method.replace("BM4D", "BM4D in its best setting")
    cells = fixed(rows.psnr, 2) + " dB, " + fixed(rows.cpu_seconds) + " s"
    return pivot(rows, "method", rows["clip"], cells)


@table
def bm4d_settings() -> pd.DataFrame:
    rows = read("against_bm4d").query("side == 64")
    return pivot(rows, "setting", rows["clip"], fixed(rows.psnr, 2)).fillna("")


@table
def steadiness() -> pd.DataFrame:
    scores = read("steadiness").groupby("model", sort=False).snr
    rows = {"mean": scores.mean(), "span": scores.max() - scores.min()}
    return pd.DataFrame(rows).apply(fixed, digits=2).T.rename_axis("dB")


def _orders(noise: str) -> pd.DataFrame:
    rows = read("orders").query("noise == @noise")
    scores = rows.groupby(["variant", "data"], sort=False).snr.agg(["mean", "std"]).reset_index()
    cells = fixed(scores["mean"], 2) + " ± " + fixed(scores["std"], 2)
    return pivot(scores, "variant", scores.data.map(NAMES), cells).rename_axis(noise)


TABLES |= {f"orders_{noise}": partial(_orders, noise) for noise in ("white", "chirps", "moving")}


@table
def orders_headline() -> pd.DataFrame:
    means = read("orders").pivot_table("snr", "variant", "noise", sort=False)
    white = read("default").pivot_table("snr", "model", "data")
    means.loc["best of ten GNNs", "white"] = white.loc[list(GNNS)].max().mean()
    means.loc["wiener, told the statistics", "white"] = white.loc["wiener"].mean()
    means.loc["dmpjfrft-adaptive", "white"] = white.loc["dmpjfrft-adaptive"].mean()
    means = means.drop(["one learned order", "one for each frequency"])
    names = {"white": "white noise", "moving": "moving front"}
    return means.apply(fixed).rename(columns=names).rename_axis("mean of the three datasets (dB)")


@table
def screening() -> pd.DataFrame:
    rows = read("screening").set_index("data")
    kinds = ["dropouts", "spikes", "stuck", "offsets"]
    columns = {"readings": fixed(rows.readings, 0)}
    columns |= {name: fixed(rows[name], 0) for name in kinds}
    share = 100 * rows[kinds].sum(axis=1) / rows.readings
    return pd.DataFrame(columns | {"flagged (%)": fixed(share, 3)})


@table
def speed() -> pd.DataFrame:
    rows = read("speed").set_index("task")

    def ratio(row: pd.Series) -> str:
        median, low, high = row.ours_over_yardstick, row.lower_quartile, row.upper_quartile
        if row.yardstick in ("floor", "bare loop"):
            return f"{median:.2f}× its time ({low:.2f} to {high:.2f})"
        return f"{1 / median:.1f}× as fast ({1 / high:.1f} to {1 / low:.1f})"

    columns = {"ours (ms)": fixed(rows.ours_ms), "yardstick": rows.yardstick}
    return pd.DataFrame(columns | {"against it": rows.apply(ratio, axis=1)})


def _scaling(group: str) -> pd.DataFrame:
    return read("scaling").set_index(["group", "case"]).loc[group]


@table
def growth() -> pd.DataFrame:
    rows = _scaling("growth")
    base = rows.dropna(subset="seconds").iloc[0]
    columns = {
        "set-up (s)": fixed(rows.setup_seconds, 2),
        "step (ms)": fixed(rows.step_ms),
        "epoch (s)": fixed(rows.seconds, 2),
        "epoch, relative": fixed(rows.seconds / base.seconds),
        "multiplications, relative": fixed(rows.epoch_products / base.epoch_products),
        "peak (MB)": fixed(rows.peak_mb, 0),
    }
    return pd.DataFrame(columns)


@table
def large_graph() -> pd.DataFrame:
    rows = _scaling("large graph").rename_axis("model")
    columns = {
        "set-up (s)": fixed(rows.setup_seconds),
        "in eighs": fixed(rows.setup_seconds / rows.eigh_seconds),
        "from the cache (s)": fixed(rows.cached_seconds),
        "run of one epoch (s)": fixed(rows.seconds),
        "peak (MB)": fixed(rows.peak_mb, 0),
    }
    return pd.DataFrame(columns)


@table
def long_files() -> pd.DataFrame:
    rows = _scaling("long files")
    return pd.DataFrame({"peak (MB)": fixed(rows.peak_mb, 0)})


@table
def processes() -> pd.DataFrame:
    rows = _scaling("processes").rename_axis("processes")
    return pd.DataFrame({"epoch (s)": fixed(rows.seconds, 2)})


def filled(text: str) -> str:
    """A page with each of its tables made afresh."""

    def render(match: re.Match[str]) -> str:
        frame = TABLES[match[1]]().rename_axis(columns=None).reset_index()
        body = markdown(list(frame.columns), frame.to_numpy().tolist()).replace("\\_", "_")
        return f"<!-- table: {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- table: (\w+) -->.*?<!-- end -->", render, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        write_text(page, filled(page.read_text(encoding="utf-8")))
