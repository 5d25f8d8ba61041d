"""Filling the real gaps of AQI-36, beside PyPOTS's SAITS and BRITS.

Needs `pip install pypots`, which is no dependency of dmpjnet. Every method sees the damaged file
whole and nothing else, on one thread. Each peer has as many CPU minutes as --fit: it tries three
settings, and goes on with the one that fills held-out readings best, keeping its best epoch.
"""

import time
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import dmpjnet
from benchmarks.common import kept, save, timed
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.restoring.settings import Cleaning

MONTHS, WINDOW, TRIAL_SHARE = (3, 6, 9, 12), 36, 0.12
_ATTENTION = {"n_layers": 2, "n_heads": 4, "dropout": 0.1}
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "SAITS": [
        _ATTENTION
        | {"d_model": width, "d_ffn": 2 * width, "d_k": width // 4, "d_v": width // 4, "lr": lr}
        for width, lr in ((64, 3e-3), (128, 2e-3), (128, 5e-4))
    ],
    "BRITS": [
        {"rnn_hidden_size": size, "lr": lr} for size, lr in ((64, 1e-2), (64, 3e-3), (128, 3e-3))
    ],
}


def read(name: str) -> pd.DataFrame:
    """One of the dataset's two files."""
    return pd.read_csv(locate_data("aqi36", None).with_name(name), index_col=0, parse_dates=True)


def score(fill: Callable[[pd.DataFrame], Any]) -> dict[str, float]:
    """The MAE on the cells of four months that only the damaged file lacks."""
    truth, damaged = read("pm25_ground.txt"), read("pm25_missing.txt")
    scored = (damaged.isna() & truth.notna()).to_numpy() & truth.index.month.isin(MONTHS)[:, None]
    filled, seconds = timed(lambda: np.asarray(fill(damaged)))
    mae = float(np.abs(filled - truth.to_numpy())[scored].mean())
    return {
        "mae": mae,
        "cells": int(scored.sum()),
        "negative": int((filled < 0).sum()),
        "cpu_seconds": seconds,
    }


class Peer:
    """A PyPOTS model on overlapping windows of standardised square roots, which suit it best."""

    def __init__(self, name: str, setting: dict[str, Any], seen: np.ndarray) -> None:
        from pypots import imputation, optim

        options = {key: value for key, value in setting.items() if key != "lr"}
        optimizer = optim.Adam(setting["lr"])
        self.model = getattr(imputation, name)(
            WINDOW,
            seen.shape[1],
            **options,
            epochs=1,
            optimizer=optimizer,
            device="cpu",
            verbose=False,
        )
        self.seen, self.best, self.random = seen, (np.inf, {}), np.random.default_rng(0)

    def train(self, seconds: float, error: Callable[[np.ndarray], float]) -> None:
        """Go on for so long, and remember the weights whose filling has the least `error`."""
        ends = time.process_time() + seconds
        while time.process_time() < ends:
            starts = self.random.integers(len(self.seen) - WINDOW + 1, size=1500)
            self.model.fit({"X": self.seen[starts[:, None] + np.arange(WINDOW)]})
            if (found := error(self.fill(self.seen, WINDOW))) < self.best[0]:
                self.best = found, deepcopy(self.model.model.state_dict())

    def fill(self, series: np.ndarray, hop: int) -> np.ndarray:
        """The mean of the windows that cover each step."""
        last = len(series) - WINDOW
        steps = np.array([*range(0, last, hop), last])[:, None] + np.arange(WINDOW)
        total = np.zeros(series.shape)
        np.add.at(total, steps, self.model.impute({"X": series[steps]}))
        return total / np.bincount(steps.ravel())[:, None]


def peer_filling(name: str, damaged: pd.DataFrame) -> np.ndarray:
    """What a peer makes of the file."""
    torch.manual_seed(0)
    roots = np.sqrt(damaged.to_numpy())
    mean, spread = np.nanmean(roots, 0), np.nanstd(roots, 0)
    series = ((roots - mean) / spread).astype(np.float32)
    missing = np.isnan(series)
    held = np.roll(missing, 1000, 0) & ~missing & (np.arange(len(series)) // 100 % 4 == 0)[:, None]

    def error(filled: np.ndarray) -> float:
        return float(np.abs((mean + spread * filled) ** 2 - roots**2)[held].mean())

    seconds = 60 * Cleaning().fit_minutes
    peers = [Peer(name, setting, np.where(held, np.nan, series)) for setting in SETTINGS[name]]
    for peer in peers:
        peer.train(TRIAL_SHARE * seconds, error)
    print(name, [peer.best[0] for peer in peers], flush=True)
    peer = min(peers, key=lambda peer: peer.best[0])
    peer.train((1 - TRIAL_SHARE * len(peers)) * seconds, error)
    peer.model.model.load_state_dict(peer.best[1])
    return (mean + spread * peer.fill(series, WINDOW // 6)).clip(0) ** 2


def ours(damaged: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """`dmpjnet.clean`."""
    result = dmpjnet.clean(damaged, **options)
    print(result.summary.split("\n\n")[-1], flush=True)
    return result.data


def main() -> None:
    torch.set_num_threads(1)
    scores = {
        "linear interpolation": score(lambda frame: frame.interpolate(limit_direction="both")),
        **{
            name: kept(f"aqi36/{name}", partial(score, partial(peer_filling, name)))
            for name in SETTINGS
        },
        "ours with no neural network": score(partial(ours, checkpoint="none")),
        "ours": score(ours),
        "ours with --fit": kept("aqi36/fit", partial(score, partial(ours, fit=True))),
    }
    save("aqi36", [{"method": method} | figures for method, figures in scores.items()])


if __name__ == "__main__":
    main()
