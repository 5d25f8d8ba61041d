"""The docs' tables on the models that are trained on clean data, and on their speed."""

import pandas as pd

from benchmarks.common import SENSOR_SETS
from benchmarks.doc_tables import NAMES, PEAK, fixed, pivot, read, titled
from dmpjnet.models.registry import GNNS, IMPUTERS
from dmpjnet.settings import DEFAULT_MODEL, SHIFTS

_NOISES = {"white": "white noise", "chirps": "sweeping tones", "moving": "a moving front"}
_DAMAGE = {
    "white": "white noise",
    "coloured": "noise correlated over time",
    "chirps": "one sweeping tone, repeated",
    "moving": "one moving front, repeated",
    "sweeps": "random sweeping tones",
    "fronts": "random moving fronts",
    "faults": "stuck sensors and spikes",
    "gaps": "missing readings",
}


def _with_paper(rows: pd.DataFrame) -> pd.Series:
    return fixed(rows.snr) + " (" + fixed(rows.paper_snr) + ")"


def _by_data_and_sigma(rows: pd.DataFrame) -> pd.Series:
    return rows.data.map(NAMES) + " σ=" + fixed(rows.sigma, 0)


def _over_seeds(rows: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """A row for each value of `keys`, with the mean `snr` and a `cell` that adds its spread."""
    scores = rows.groupby(list(keys), sort=False).snr.agg(snr="mean", spread="std").reset_index()
    return scores.assign(cell=fixed(scores.snr, 2) + " ± " + fixed(scores.spread, 2))


def paper_models() -> pd.DataFrame:
    rows = read("paper_models")
    return pivot(rows, "model", _by_data_and_sigma(rows), _with_paper(rows))


def stand_in() -> pd.DataFrame:
    rows = read("stand_in")
    return pivot(rows, "model", _by_data_and_sigma(rows), fixed(rows.snr))


def paper_shifts() -> pd.DataFrame:
    rows = read("paper_shifts")
    rows["data, model"] = rows.data.map(NAMES) + ", " + rows.model
    return pivot(rows, "data, model", rows.gso, _with_paper(rows))[list(SHIFTS)]


def paper_regular() -> pd.DataFrame:
    rows = read("paper_regular").assign(graph="complete graph, adj")
    return pivot(rows, "graph", rows.model, _with_paper(rows))


def paper_oracle() -> pd.DataFrame:
    rows = read("paper_oracle").query("gso == 'lap'")
    rows = rows[rows.sigma == rows.groupby("data").sigma.transform("min")]
    cells = _with_paper(rows) + " / " + fixed(rows.fresh_snr)
    return pivot(rows, "model", _by_data_and_sigma(rows), cells)


def paper_shortfalls() -> pd.DataFrame:
    networks = pd.concat([read("paper_models"), read("paper_shifts")])
    networks = networks.drop_duplicates(["model", "data", "sigma", "gso"])  # both have some runs
    parts = {"networks (section V)": networks, "oracle (section IV)": read("paper_oracle")}
    gaps = pd.concat(parts).eval("snr - paper_snr").groupby(level=0)
    columns = {
        "runs": fixed(gaps.count(), 0),
        "over 1 dB below the paper": fixed(gaps.agg(lambda gap: sum(gap < -1)), 0),
        "worst difference (dB)": gaps.min().map("{:+.1f}".format),
        "median difference (dB)": gaps.median().map("{:+.1f}".format),
    }
    return pd.DataFrame(columns).rename_axis("experiment")


def default() -> pd.DataFrame:
    rows = read("default")
    noisy = rows.assign(model="noisy input", snr=rows.input_snr).drop_duplicates(["data", "seed"])
    scores = _over_seeds(pd.concat([rows, noisy]), "model", "data", "sigma")
    ranking = scores.groupby("model").snr.mean().sort_values(ascending=False).index
    return pivot(scores, "model", _by_data_and_sigma(scores), scores.cell).loc[ranking]


def headline() -> pd.DataFrame:
    rows, alone = read("default"), read("no_clean_data").query("case == 'noise'")
    means = rows.pivot_table("snr", "model", "data")
    lines = {
        "noisy input": rows.groupby("data").input_snr.mean(),
        "the paper's network, `dmpjfrft-i-i`": means.loc["dmpjfrft-i-i"],
        "best of ten GNNs": means.loc[list(GNNS)].max(),
        "a Wiener filter, `wiener`": means.loc["wiener"],
        "our default, `dmpjfrft-adaptive`": means.loc["dmpjfrft-adaptive"],
        "`restore`, which sees no clean copy of this data": alone.groupby("data").snr.mean(),
    }
    frame = pd.DataFrame(lines).T[list(SENSOR_SETS)].apply(fixed)
    return frame.rename(columns=NAMES).rename_axis("test SNR (dB)")


def _standings() -> pd.DataFrame:
    """For each task and dataset: our model, the best of its trained rivals, and `wiener`."""
    scores = _over_seeds(read("leaderboard"), "task", "data", "model").set_index(["task", "data"])
    ours, wiener = (scores[scores.model == name] for name in (DEFAULT_MODEL, "wiener"))
    networks = scores[~scores.model.isin([DEFAULT_MODEL, "wiener"])].sort_values("snr")
    best = networks.groupby(level=[0, 1]).tail(1)
    found = ours.join(best.add_prefix("best_")).join(wiener.add_prefix("wiener_"))
    return found.assign(lead=found.snr - found[["best_snr", "wiener_snr"]].max(axis=1))


def leaderboard() -> pd.DataFrame:
    rows, runs = _standings(), read("leaderboard").query("model == @DEFAULT_MODEL")
    usual = runs.groupby(["task", "data"], sort=False)[["input_snr", "train_seconds"]].mean()
    columns = {
        "input": fixed(usual.input_snr),
        "ours": rows.cell,
        "best network beside it": rows.best_cell + " " + rows.best_model,
        "wiener": rows.wiener_cell,
        "our lead": rows.lead.map("{:+.2f}".format),
        "our seconds": fixed(usual.train_seconds, 0),
    }
    frame = pd.DataFrame(columns, rows.index)
    return frame.set_axis([f"{task}, {NAMES[data]}" for task, data in frame.index]).rename_axis(
        "task"
    )


def leaderboard_headline() -> pd.DataFrame:
    rows = _standings().reset_index()
    cells = fixed(rows.snr) + rows.lead.map(" ({:+.1f})".format)
    return pivot(rows.assign(damage=rows.task.map(_DAMAGE)), "damage", rows.data.map(NAMES), cells)


def sweeps_ablation() -> pd.DataFrame:
    rows = read("sweeps_ablation")
    absent = rows.groupby(["data", "seed"]).snr.transform("first")
    rows["snr"] = rows.snr.where(rows.variant == "no sweeps", rows.snr - absent)
    means = rows.groupby(["variant", "data"], sort=False).snr.mean().reset_index()
    return pivot(means, "variant", means.data.map(NAMES), fixed(means.snr, 2))


def ablation() -> pd.DataFrame:
    rows = read("ablation")
    change = rows.snr - rows.groupby("data").snr.transform("first")
    cells = change.map("{:+.2f}".format).where(rows.variant != "whole model", fixed(rows.snr, 2))
    return pivot(rows, "variant", rows.data.map(NAMES), cells)


def video() -> pd.DataFrame:
    rows = read("video")
    steps = pivot(rows, "model", "steps to " + rows.task, fixed(rows.steps, 0))
    before = rows.assign(model="input", psnr=rows.input_psnr, ssim=rows.input_ssim)
    rows = pd.concat([before, rows], ignore_index=True)
    scores = pivot(rows, "model", rows.task, fixed(rows.psnr, 2) + " / " + fixed(rows.ssim, 3))
    return scores.join(steps).fillna("")


def _held_out() -> pd.DataFrame:
    rows = read("held_out")
    rows["model"] = rows.model.str.partition(".")[0]
    return rows[rows["clip"].isna()]


def held_out() -> pd.DataFrame:
    rows = _held_out()
    cells = fixed(rows.mse) + " / " + fixed(rows.psnr, 2) + " / " + fixed(rows.ssim, 3)
    return pivot(rows, "model", rows.task, cells)


def held_out_headline() -> pd.DataFrame:
    scores = _held_out().pivot_table("psnr", "model", "task")[["denoise", "deblur"]]
    rows = {
        "damaged input": scores.loc["input"],
        "the paper's network, `dmpjfrft-i-i`": scores.loc["dmpjfrft-i-i"],
        "best of ten GNNs": scores.loc[list(GNNS)].max(),
        "our default, `dmpjfrft-adaptive`": scores.loc["dmpjfrft-adaptive"],
        "`universal`, which `restore` uses": scores.loc["universal"],
    }
    return pd.DataFrame(rows).T.apply(fixed).rename_axis("video PSNR (dB)")


def video_ablation() -> pd.DataFrame:
    rows = read("video_ablation")
    rows["training, transform"] = rows.training + ", " + rows.variant
    cells = fixed(rows.select_dtypes("number").mean(axis=1), 2)
    return pivot(rows, "training, transform", rows.task, cells).fillna("")


def video_oracle() -> pd.DataFrame:
    names = {"input_psnr": "input", "psnr": "fitted frames", "fresh_psnr": "later frames"}
    return read("video_oracle").set_index("model")[list(names)].apply(fixed).rename(columns=names)


def steadiness() -> pd.DataFrame:
    scores = read("steadiness").groupby("model", sort=False).snr
    rows = {"mean": scores.mean(), "best minus worst": scores.max() - scores.min()}
    return pd.DataFrame(rows).apply(fixed, digits=2).T.rename_axis("dB")


def orders(noise: str) -> pd.DataFrame:
    scores = _over_seeds(read("orders").query("noise == @noise"), "variant", "data")
    return pivot(scores, "variant", scores.data.map(NAMES), scores.cell).rename_axis(_NOISES[noise])


def speed() -> pd.DataFrame:
    rows = read("speed").set_index("task")

    def ratio(row: pd.Series) -> str:
        median, low, high = row.ours_over_yardstick, row.lower_quartile, row.upper_quartile
        if row.yardstick in ("floor", "plain loop", "bare Lightning"):
            return f"{median:.2f}× as long ({low:.2f} to {high:.2f})"
        return f"{1 / median:.1f}× as fast ({1 / high:.1f} to {1 / low:.1f})"

    columns = {"ours (ms)": fixed(rows.ours_ms), "yardstick": rows.yardstick}
    return pd.DataFrame(columns | {"ours against it": rows.apply(ratio, axis=1)})


def sampled_speed() -> pd.DataFrame:
    rows = read("sampled_speed").eval("ratio = frft_ms / ours_ms")
    rows = rows.set_index(fixed(rows.length, 0).str.cat(fixed(rows.order), ", ").rename("T, order"))
    times = titled(
        rows, ours_ms=("ours (ms)", 2), frft_ms=("`frft` (ms)", 2), ratio=("times as fast", 1)
    )
    errors = {"round trip, ours": rows.ours_error, "round trip, `frft`": rows.frft_error}
    return times.join(pd.DataFrame(errors).map("{:.0e}".format))


def step_time() -> pd.DataFrame:
    rows = read("step_time").set_index("channels")
    return titled(rows, **{name: (f"{name} (ms)", 1) for name in rows.columns[:-1]}, peak_mb=PEAK)


def gpu(name: str = "gpu") -> pd.DataFrame:
    rows = read(name)
    rows.index = rows.model.where(rows.data != "video", rows.model + ", video").rename("ms")
    return titled(
        rows,
        step_cpu=("step, CPU", 1),
        step_cuda=("step, GPU", 1),
        restore_cpu=("restoring, CPU", 0),
        restore_cuda=("restoring, GPU", 0),
    )


def imputation(data: str) -> pd.DataFrame:
    rows = (
        read("imputation")
        .query("data == @data")
        .sort_values("sees", ascending=False, kind="stable")
    )
    names = rows.model.replace(
        {"linear": "linear interpolation", "universal": "`clean`, untrained"}
    )
    rows["MAE"] = names + rows.sees.map({"window": "", "whole": ", given the whole test part"})
    table = pivot(
        rows, "MAE", "`" + rows["hide"] + "`", fixed(rows.mae, 3 if data == "etth1" else 2)
    )
    return table.assign(**{"CPU seconds": fixed(rows.groupby("MAE").cpu_seconds.mean(), 0)})


def imputation_headline() -> pd.DataFrame:
    columns = {"ETTh1, 10%": "point:0.1", "ETTh1, 50%": "point:0.5", "PEMS08, 25%": "point:0.25"}
    means = read("imputation").pivot_table("mae", ["model", "sees"], "hide")
    lines = {
        "linear interpolation": means.loc["linear", "window"],
        "best of GRIN, SAITS and ImputeFormer": means.loc[list(IMPUTERS)].min(),
        "our default, `dmpjfrft-adaptive`": means.loc[DEFAULT_MODEL, "window"],
        "`restore`, untrained": means.loc["universal", "window"],
        "`restore`, given the whole test part: an easier task": means.loc["universal", "whole"],
    }
    frame = pd.DataFrame(lines).T
    cells = {name: fixed(frame[hide], 3 if "ETT" in name else 2) for name, hide in columns.items()}
    return pd.DataFrame(cells).rename_axis("test MAE")


def _scaling(group: str) -> pd.DataFrame:
    return read("scaling").set_index(["group", "case"]).loc[group]


def growth() -> pd.DataFrame:
    rows = _scaling("growth")
    relative = rows / rows.dropna(subset="seconds").iloc[0]
    return titled(
        rows.join(relative.add_suffix("_ratio")),
        setup_seconds=("set-up (s)", 2),
        step_ms=("step (ms)", 1),
        seconds=("epoch (s)", 2),
        seconds_ratio=("epoch / base case", 1),
        epoch_products_ratio=("multiplications / base case", 1),
        peak_mb=PEAK,
    )


def large_graph() -> pd.DataFrame:
    return titled(
        _scaling("large graph").rename_axis("model").eval("ratio = setup_seconds / eigh_seconds"),
        setup_seconds=("set-up (s)", 1),
        ratio=("set-up / one `eigh`", 1),
        cached_seconds=("set-up from the cache (s)", 1),
        seconds=("run of one epoch (s)", 1),
        peak_mb=PEAK,
    )


def long_files() -> pd.DataFrame:
    return titled(_scaling("long files"), peak_mb=PEAK)


def processes() -> pd.DataFrame:
    return titled(_scaling("processes").rename_axis("processes"), seconds=("epoch (s)", 2))


def directed() -> pd.DataFrame:
    rows = read("directed").rename(columns={"gso": "shift"})
    noise, gaps = (rows[rows.task == task].groupby("shift") for task in ("denoise", "impute"))

    def cells(scores: pd.Series) -> pd.Series:
        return fixed(scores.mean(), 2) + " ± " + fixed(scores.std(), 2)

    columns = {"white noise: SNR (dB)": cells(noise.snr), "25% hidden: MAE": cells(gaps.mae)}
    return pd.DataFrame(columns | {"training (s)": fixed(noise.train_seconds.mean(), 0)})
