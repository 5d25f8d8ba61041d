"""The docs' tables on what `restore` does with its default models."""

import numpy as np
import pandas as pd

from benchmarks.doc_tables import NAMES, PEAK, fixed, pivot, read, titled
from dmpjnet.models.zoo import SERIES_MODEL

#: What each case of benchmarks/faults.py is, and its name in --faults.
_NOISES = {
    "white": "white noise (`white`)",
    "faint": "weak white noise (`faint`)",
    "coloured": "noise correlated over time (`coloured`)",
    "heavy": "noise with outliers (`heavy`)",
}
_FAULTS = _NOISES | {
    "stuck": "a sensor stuck at one value (`stuck`)",
    "zeros": "dropouts to zero (`zeros`)",
    "code": "−9999 written for a missing reading (`code`)",
    "offset": "a long shift of level (`offset`)",
    "bursts": "short spikes (`bursts`)",
    "gaps": "gaps, where 1 is as good as a straight line (`gaps`)",
    "clean": "no damage: the RMS change, as a share of each sensor's standard deviation",
}
_GAPS = {"single gaps": "gaps of 1 step", "gaps": "gaps of 24", "long gaps": "gaps of 200"}
_DAMAGE = {
    "white": "white noise, σ = 25",
    "h264": "the same, then H.264",
    "camera": "camera noise",
    "none": "no noise",
}


def _by_network(score: str, cases: dict[str, str], checkpoint: str = SERIES_MODEL) -> pd.DataFrame:
    """One score of benchmarks/faults.py, with a row for each case and a column for each network."""
    rows = read("faults").query("checkpoint == @checkpoint")
    scores = rows.pivot_table(score, "case", "data", sort=False).loc[list(cases)]
    return scores.rename(index=cases, columns=NAMES).rename_axis("damage")


def faults_headline() -> pd.DataFrame:
    methods = {"`restore`": SERIES_MODEL, "the same with no neural network": "none"}
    medians = {k: _by_network("left", _FAULTS, name).median(axis=1) for k, name in methods.items()}
    return pd.DataFrame(medians).apply(fixed, digits=2)


def faults() -> pd.DataFrame:
    return _by_network("left", _FAULTS).apply(fixed, digits=2)


def intervals() -> pd.DataFrame:
    covered = 100 * _by_network("covered", _NOISES | _GAPS)
    return covered.assign(mean=covered.mean(axis=1)).apply(fixed, digits=0)


def aqi36() -> pd.DataFrame:
    rows = read("aqi36")
    return titled(rows.set_index("method"), mae=("MAE", 2), cpu_seconds=("CPU seconds", 0))


def logan_river() -> pd.DataFrame:
    rows = read("logan_river").drop(columns="site").groupby("quantity", sort=False).sum()
    rows = rows.rename({"temp": "temperature", "ph": "pH", "do": "dissolved oxygen"})
    rows.loc["all"] = rows.sum()

    def share(part: str, whole: str, digits: int = 1) -> pd.Series:
        return fixed(100 * rows[part] / rows[whole], digits) + "% of " + fixed(rows[whole], 0)

    columns = {"wild readings mended or suspects": share("marked", "wild")}
    columns["the same, −9999 aside"] = share("marked_without_codes", "wild_without_codes")
    columns["of those, mended"] = share("mended_without_codes", "marked_without_codes")
    return pd.DataFrame(columns | {"good readings moved": share("moved", "good", 2)})


def logan_flags() -> pd.DataFrame:
    rows = read("logan_flags").drop(columns="tuned_on").groupby("method", sort=False).sum()
    columns = {
        name + title: fixed(rows[f"both{suffix}"] / rows[whole + suffix], 2)
        for suffix, title in (("", ""), ("_without_codes", ", −9999 aside"))
        for name, whole in (("precision", "flagged"), ("recall", "discarded"))
    }
    return pd.DataFrame(columns)


def no_clean_data() -> pd.DataFrame:
    rows = read("no_clean_data").groupby(["data", "case"], sort=False).mean().reset_index()
    cells = (fixed(rows.input_snr) + " → " + fixed(rows.snr)).str.replace("inf", "exact")
    return pivot(rows, "case", rows.data.map(NAMES), cells)


def noise_found() -> pd.DataFrame:
    rows = read("no_clean_data").query("case == 'noise'").drop(columns="case")
    return titled(
        rows.groupby("data", sort=False).mean().rename(NAMES),
        sigma=("true σ", 1),
        sigma_found=("estimated σ", 1),
        expected_rms=("RMS of `.error`", 1),
        actual_rms=("true RMS error", 1),
        cpu_seconds=("CPU seconds", 1),
    )


def screening() -> pd.DataFrame:
    rows, kinds = read("screening").set_index("data"), ["dropouts", "spikes", "stuck", "offsets"]
    counts = rows[["readings", *kinds]].apply(fixed, digits=0)
    counts["mended (%)"] = fixed(100 * rows[kinds].sum(axis=1) / rows.readings, 3)
    return counts.assign(suspects=fixed(rows.suspects, 0))


def harm() -> pd.DataFrame:
    rows = read("harm").set_index("file")
    counts = rows[["readings", "mended", "suspects", "denoised"]].apply(fixed, digits=0)
    rows["peak_lost"] = 100 * rows.peak_lost.clip(0)
    sizes = titled(rows, moved=("largest move (std)", 3), peak_lost=("peak lost (%)", 1))
    return pd.concat([counts, sizes], axis=1).assign(
        harmed=rows.harmed.map({True: "yes", False: ""})
    )


def lone_series() -> pd.DataFrame:
    ratios = read("lone_series").pivot_table("ratio", "series", "run", sort=False)
    ratios.columns = ["singly" if run == 1 else f"in runs of {run}" for run in ratios]
    ratios["geometric mean"] = np.exp(np.log(ratios).mean(axis=1))
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    return ratios.apply(fixed, digits=2)


def series_stages() -> pd.DataFrame:
    return read("series_stages").set_index("without").apply(fixed, digits=2)


def video_stages() -> pd.DataFrame:
    return read("video_stages").set_index("without").apply(fixed, digits=2)


def clean_speed() -> pd.DataFrame:
    rows = read("clean_speed").set_index("case")
    return titled(rows, steps=("steps", 0), cpu_seconds=("CPU seconds", 1))


def many_sensors() -> pd.DataFrame:
    rows = read("many_sensors").set_index("case")
    return titled(rows, cpu_seconds=("CPU seconds", 1), peak_mb=PEAK)


def many_files() -> pd.DataFrame:
    return titled(read("many_files").set_index("case"), seconds=("seconds", 0))


def denoising() -> pd.DataFrame:
    rows = read("denoising")
    clips = rows["clip"].unique()
    rows = pd.concat(rows[rows.damage == name].sort_values("psnr") for name in _DAMAGE)
    rows["noise, method"] = rows.damage.map(_DAMAGE) + ": " + rows.method
    rows = rows.query("damage != 'none' or method != 'input'")
    return pivot(rows, "noise, method", rows["clip"], fixed(rows.psnr, 2))[clips]


def real_footage() -> pd.DataFrame:
    scores = read("real_footage").set_index(["material", "method"]).sort_index().score

    def means(material: str, peer: str) -> list[str]:
        before, ours, theirs = (
            f"{scores[material, x].mean():.2f}" for x in ("input", "ours", "peer")
        )
        return [before, ours, f"{theirs} ({peer})"]

    clips, photos, light = (scores[x, "ours"] for x in ("clean clips", "clean photos", "light"))
    rows = {
        "clean, textured clips, against the input": ["", " and ".join(fixed(clips)), ""],
        "clean photographs that stay over 40 dB": ["", f"{sum(photos > 40)} of {len(photos)}", ""],
        "those photographs at σ = 25, told σ": means("white noise", "FFDNet"),
        "real cameras": means("cameras", "FFDNet, best"),
        "one microscope frame": means("microscopes", "Gaussian blur, best"),
        "light kept in a stack": ["", f"{light.min():.1%} to {light.max():.1%}", ""],
    }
    return pd.DataFrame(rows, ["input", "ours", "peer"]).T.rename_axis("material")


def video_race() -> pd.DataFrame:
    rows = read("video_race").set_index("method")
    return titled(rows, seconds_a_megapixel=("CPU seconds a megapixel", 1))


def video_memory() -> pd.DataFrame:
    rows = read("video_memory").astype({"frames": str}).set_index("frames")
    return titled(rows, peak_mb=PEAK)


def deblurring() -> pd.DataFrame:
    rows = read("deblurring")
    cells = fixed(rows.input_psnr, 2) + (rows.psnr - rows.input_psnr).map(" {:+.2f}".format)
    return pivot(rows, "blur", rows["clip"], cells).fillna("")


def against_bm4d() -> pd.DataFrame:
    rows = read("against_bm4d").query("side == 128")
    rows = rows.loc[rows.groupby(["method", "clip"], sort=False).psnr.idxmax()]
    rows["method"] = rows.method.replace("BM4D", "BM4D in its best setting")
    cells = fixed(rows.psnr, 2) + " dB, " + fixed(rows.cpu_seconds) + " s"
    return pivot(rows, "method", rows["clip"], cells)


def video_speed() -> pd.DataFrame:
    rows = read("video_speed").set_index("size")
    figures = titled(rows, frames_a_second=("frames a second", 2), peak_mb=PEAK)
    return pd.concat([rows[["frames", "cores", "precision"]].astype(str), figures], axis=1)


def universal_series() -> pd.DataFrame:
    return read("universal_series").set_index("transform").apply(fixed, digits=3)


def universal_video() -> pd.DataFrame:
    names = {"psnr": "PSNR (dB)", "seconds_a_megapixel": "CPU s a megapixel"}
    return read("universal_video").set_index("variant").apply(fixed, digits=2).rename(columns=names)
