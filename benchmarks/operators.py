"""Undoing a blur over the graph: our model against one least-squares matrix and other networks.

`graph-blur` is K = (I + L)⁻¹, given by --degrade. `heat` is K = exp(−L/2), given as a recorded copy
by --noisy, so that models see one draw of the noise and are not told its level. It takes about
16 minutes on one core. Run again, it carries on.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

from benchmarks import doc_tables
from benchmarks.budget import for_seconds
from benchmarks.common import WORK, jobs_parser, save
from dmpjnet import SeriesDataModule, graphs
from dmpjnet.experiments import compare
from dmpjnet.reports.console import make_console
from dmpjnet.settings import DEFAULT_MODEL, Settings

_FOLDER, _STEPS = WORK.resolve() / "operators", 1500
# In a trial on validation data, spectralcnn led arma, bernnet, chebynet and specformer.
_RIVALS, _RIVAL_SECONDS = ("dmpjfrft-i-i", "spectralcnn"), 15
_SIGMAS = {"pems08": (2, 20), "sst": (0.05, 0.5)}
_RIDGES = 10 ** np.arange(-12, 1, 0.125)  # of the mean power
MODELS: dict[str, dict[str, Any]] = {
    "`wiener`": {"model": "wiener"},
    **{f"`{name}`": {"model": name} for name in _RIVALS},
    "ours, orders fixed at 1": {"options": {"learn_orders": False}},
    f"`{DEFAULT_MODEL}`": {},
}


def problem(data: str, blur: str, sigma: float) -> Settings:
    if blur == "graph-blur":
        return Settings(data=data, steps=_STEPS, degrade=["graph-blur:1"], sigma=sigma)
    named = SeriesDataModule(data, steps=_STEPS)
    others = (named.items(part)[0]()["clean"] for part in ("val", "test"))
    clean = np.concatenate([named.training_values(), *others])
    blurred = clean @ expm(-graphs.shift_operator(named.adjacency, "lap") / 2)
    noisy = blurred + sigma * np.random.default_rng(0).normal(size=clean.shape)
    paths = _FOLDER / f"{data}.npz", _FOLDER / f"{data}_{sigma}.npy"
    _FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez(paths[0], data=clean, adjacency=named.adjacency)
    np.save(paths[1], noisy)
    return Settings(data=str(paths[0]), noisy=str(paths[1]))


def least_squares(settings: Settings) -> dict[str, float]:
    """The test SNR of the input, and of a matrix and an intercept with the best ridge.

    Under --degrade the networks get endless draws of the noise. So the matrix is fitted to the
    blurred signal itself, where the ridge of steps × σ² gives what endless draws would.
    """
    data = SeriesDataModule.from_settings(settings)
    x, y = (series.T.double().numpy() for series in data.training_series())
    y = np.load(settings.noisy)[: len(x)] if settings.noisy else y
    left, values, right = np.linalg.svd(y - y.mean(0), full_matrices=False)
    items = {part: data.items(part)[0]() for part in ("val", "test")}

    def snr(part: str, ridge: float | None) -> float:
        estimate, clean = (items[part][name].double().numpy() for name in ("noisy", "clean"))
        if ridge is not None:
            shrunk = values / (values**2 + ridge * np.mean(values**2))
            matrix = right.T * shrunk @ left.T @ (x - x.mean(0))
            estimate = (estimate - y.mean(0)) @ matrix + x.mean(0)
        return float(10 * np.log10(np.sum(clean**2) / np.sum((estimate - clean) ** 2)))

    best = max(_RIDGES, key=lambda ridge: snr("val", ridge))
    return {"input": snr("test", None), "least-squares matrix": snr("test", best)}


def table() -> pd.DataFrame:
    rows = doc_tables.read("operators")
    sigmas = rows["sigma"].map("{:g}".format)
    columns = rows["data"].map(doc_tables.NAMES) + ", " + rows["blur"] + ", σ = " + sigmas
    return doc_tables.pivot(rows, "model", columns, doc_tables.fixed(rows["snr"], 2))


def main() -> None:
    jobs, rows = jobs_parser(__doc__).parse_args().jobs, []
    for (data, sigmas), blur in product(_SIGMAS.items(), ("graph-blur", "heat")):
        for sigma in sigmas:
            settings = replace(problem(data, blur, sigma), overwrite=True)
            runs = [
                replace(settings, out=str(_FOLDER / f"{data}_{blur}_{sigma}_{k}"), **flags)
                for k, flags in enumerate(MODELS.values())
            ]
            runs = [for_seconds(x, _RIVAL_SECONDS) if x.model in _RIVALS else x for x in runs]
            results = compare.run_all(runs, jobs, make_console())
            scores = least_squares(settings)
            scores |= {name: row["snr"] for name, row in zip(MODELS, results, strict=True)}
            case = {"data": data, "blur": blur, "sigma": sigma}
            rows += [case | {"model": name, "snr": snr} for name, snr in scores.items()]
    save("operators", rows)


if __name__ == "__main__":
    main()
