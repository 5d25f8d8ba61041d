"""The docs' tables on what `restore` does with its default models."""

import pandas as pd

from benchmarks.doc_tables import NAMES, fixed, pivot, read, table
from dmpjnet.models.zoo import SERIES_MODEL
from dmpjnet.settings import FAULTS

_CASES = [*FAULTS, "clean"]
_DAMAGE = {
    "white": "white, σ = 25",
    "h264": "the same, then H.264",
    "camera": "camera",
    "none": "none",
}


def _ours() -> pd.DataFrame:
    return read("faults").query("checkpoint == @SERIES_MODEL")


@table
def faults_headline() -> pd.DataFrame:
    medians = read("faults").pivot_table("left", "checkpoint", "case", "median", sort=False)[_CASES]
    names = {SERIES_MODEL: "restore", "none": "without its learned parts"}
    return medians.apply(fixed, digits=2).rename(names).rename_axis("error left")


@table
def faults() -> pd.DataFrame:
    rows = _ours()
    return pivot(rows, "data", rows.case, fixed(rows.left, 2))[_CASES].rename(NAMES)


@table
def intervals() -> pd.DataFrame:
    rows = _ours()
    cases = ["white", "faint", "coloured", "heavy", "single gaps", "gaps", "long gaps"]
    frame = rows.pivot_table("covered", "data", "case", sort=False)[cases].rename(NAMES)
    frame.loc["mean"] = frame.mean()
    return (100 * frame).apply(fixed, digits=0).rename_axis("covered (%)")


@table
def aqi36() -> pd.DataFrame:
    rows = read("aqi36").set_index("method")
    return pd.DataFrame({"MAE": fixed(rows.mae, 2), "CPU seconds": fixed(rows.cpu_seconds, 0)})


@table
def logan_river() -> pd.DataFrame:
    rows = read("logan_river").drop(columns="site").groupby("quantity", sort=False).sum()
    rows.loc["all"] = rows.sum()

    def share(part: str, whole: str, digits: int = 1) -> pd.Series:
        return fixed(100 * rows[part] / rows[whole], digits) + "% of " + fixed(rows[whole], 0)

    columns = {"wild, mended": share("mended", "wild")}
    columns["without the codes"] = share("mended_without_codes", "wild_without_codes")
    return pd.DataFrame(columns | {"good, moved": share("moved", "good", 2)})


@table
def logan_flags() -> pd.DataFrame:
    rows = read("logan_flags").drop(columns="tuned_on").groupby("method", sort=False).sum()
    columns = {
        name + title: fixed(rows[f"both{suffix}"] / rows[whole + suffix], 2)
        for suffix, title in (("", ""), ("_without_codes", " without the codes"))
        for name, whole in (("precision", "flagged"), ("recall", "discarded"))
    }
    return pd.DataFrame(columns)


@table
def many_sensors() -> pd.DataFrame:
    rows = read("many_sensors").set_index("case")
    return pd.DataFrame(
        {"CPU seconds": fixed(rows.cpu_seconds), "peak (MB)": fixed(rows.peak_mb, 0)}
    )


@table
def denoising() -> pd.DataFrame:
    rows = read("denoising")
    rows = pd.concat(rows[rows.damage == name].sort_values("psnr") for name in _DAMAGE)
    rows["noise, method"] = rows.damage.map(_DAMAGE) + ": " + rows.method
    rows = rows.query("damage != 'none' or method != 'input'")
    return pivot(rows, "noise, method", rows["clip"], fixed(rows.psnr, 2))[
        ["reds_x4", "flower", "action"]
    ]


@table
def video_race() -> pd.DataFrame:
    seconds = read("video_race").set_index("method").seconds_a_megapixel
    columns = {"CPU seconds a megapixel": seconds, "over ours": seconds / seconds["ours"]}
    return pd.DataFrame(columns).apply(fixed)


@table
def denoising_headline() -> pd.DataFrame:
    rows = read("denoising").query("damage in ('white', 'h264')")
    rows = rows.drop(rows.query("damage == 'white' and method == 'ours, told σ'").index)
    rows["name"] = rows.method.str.split(",").str[0].replace("ours", "ours, told nothing")
    frame = rows.pivot_table("psnr", "name", "damage")[["white", "h264"]].sort_values("h264")
    frame = frame.drop("0.1.0").apply(fixed)
    return frame.rename(columns=_DAMAGE).rename_axis("PSNR (dB), mean of three clips")


@table
def deblurring() -> pd.DataFrame:
    rows = read("deblurring")
    cells = fixed(rows.input_psnr, 2) + (rows.psnr - rows.input_psnr).map(" {:+.2f}".format)
    return pivot(rows, "blur", rows["clip"], cells).fillna("")


@table
def video_speed() -> pd.DataFrame:
    rows = read("video_speed").set_index("size")
    columns = {name: rows[name].astype(str) for name in ("frames", "cores", "precision")}
    columns |= {
        "frames a second": fixed(rows.frames_a_second, 2),
        "peak (MB)": fixed(rows.peak_mb, 0),
    }
    return pd.DataFrame(columns)


@table
def universal_series() -> pd.DataFrame:
    return read("universal_series").set_index("transform").apply(fixed, digits=3)


@table
def universal_video() -> pd.DataFrame:
    names = {"psnr": "PSNR (dB)", "seconds_a_megapixel": "CPU s a megapixel"}
    return read("universal_video").set_index("variant").apply(fixed, digits=2).rename(columns=names)
