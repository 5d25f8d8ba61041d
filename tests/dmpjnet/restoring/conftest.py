import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def restored(run):
    """Save a frame as CSV, restore it, and return the result, its flags and what was printed."""

    def call(frame, *flags, **reading):
        frame.to_csv("in.csv", index=False)
        printed = run("restore in.csv -o out.csv --flags flags.csv --overwrite", *flags)
        return pd.read_csv("out.csv", **reading), pd.read_csv("flags.csv"), printed

    return call


@pytest.fixture
def hourly():
    """Make hourly readings: a daily wave, weather that all share, and each sensor's own noise."""

    def make(names="abc", steps=400, seed=0, noise=0.3):
        random, hours = np.random.default_rng(seed), np.arange(steps)[:, None]
        waves = 12 + 5 * np.sin(2 * np.pi * hours / 24 + random.random(len(names)))
        shared = 2 * np.sin(hours / 37 + seed) + np.sin(hours / 11)
        values = waves + shared + noise * random.standard_normal(waves.shape)
        frame = pd.DataFrame(values.round(2), columns=list(names))
        frame.insert(0, "time", pd.date_range("2024-03-15", periods=steps, freq="h").astype(str))
        return frame

    return make
