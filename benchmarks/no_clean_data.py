"""`dmpjnet.restore` with no checkpoint, graph or σ, scored on the last fifth of 1,500 steps."""

import re
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import dmpjnet
from benchmarks.common import SENSOR_SETS, save
from dmpjnet.datamodules.sources import load_source
from dmpjnet.restoring.networks.classical.gaps import interpolate
from dmpjnet.settings import DataSettings


def cases(
    shape: tuple[int, ...], sigma: float, seed: int
) -> Iterator[tuple[str, float, np.ndarray]]:
    """Each case: its noise level, and what it adds to a (node, time) series. NaN makes a gap."""
    random = np.random.RandomState(seed)
    noise = sigma * random.standard_normal(shape)
    yield "noise", sigma, noise
    if seed:
        return
    yield "a tenth of the noise", sigma / 10, noise / 10
    yield "no noise", 0.0, 0 * noise
    uneven = noise * 3 ** random.uniform(-1, 1, (shape[0], 1))
    yield "σ/3 to 3σ by sensor", float(uneven.std()), uneven
    spikes = 10 * sigma * random.choice([-1, 0, 1], shape, p=[0.005, 0.99, 0.005])
    yield "1% spikes of 10σ", sigma, noise + spikes
    scattered = random.random_sample(shape) < 0.2
    runs = np.repeat(random.random_sample(shape) < 0.2, 24, 1)[:, : shape[1]]
    for name, gaps in (("scattered", scattered), ("in runs of 24", runs)):
        yield f"20% missing, {name}", sigma, np.where(gaps, np.nan, noise)
        yield f"20% missing, {name}, no noise", 0.0, np.where(gaps, np.nan, 0)


def measure(clean: np.ndarray, added: np.ndarray) -> dict[str, float]:
    """With gaps, only the gaps are scored, and the input is their linear interpolation."""
    began = time.process_time()
    found = dmpjnet.clean((clean + added).T, max_gap=clean.shape[1])  # every gap is scored
    restored = found.data.T
    seconds, level = time.process_time() - began, re.search(r"σ = (\S+)", found.summary)
    scored = ~np.isnan(clean) & (np.isnan(added) | ~np.isnan(added).any())
    scored[:, : round(0.8 * clean.shape[1])] = False

    def snr(estimate: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(
                10 * np.log10(np.sum(clean[scored] ** 2) / np.sum((estimate - clean)[scored] ** 2))
            )

    return {
        "input_snr": snr(interpolate(clean + added)),
        "snr": snr(restored),
        "sigma_found": float(level[1]) if level else 0.0,
        "expected_rms": float(np.sqrt(np.mean(found.error**2))),
        "actual_rms": float(np.sqrt(np.nanmean((restored - clean) ** 2))),
        "cpu_seconds": seconds,
    }


def main() -> None:
    rows: list[dict[str, Any]] = []
    for data in (*SENSOR_SETS, "weather"):
        source = load_source(DataSettings(data=data))
        clean = source.values[:1500].T.copy()
        for seed in range(3):
            for case, sigma, added in cases(clean.shape, source.sigma or 0, seed):
                rows.append(
                    {"data": data, "case": case, "seed": seed, "sigma": sigma}
                    | measure(clean, added)
                )
    save("no_clean_data", rows)


if __name__ == "__main__":
    main()
