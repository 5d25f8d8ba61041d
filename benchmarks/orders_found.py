"""Draw the orders that `dmpjfrft-adaptive` finds in windows of PEMS08, against the true ones."""

import numpy as np
import torch
from matplotlib.figure import Figure

import dmpjnet
from benchmarks.common import RESULTS
from dmpjnet.datamodules.degradations import interference
from dmpjnet.interference import WHITE_SHARE
from dmpjnet.reports.plots import save_figure

WINDOWS, SIGMA, SHORT = 60, 200, 48


def main() -> None:
    data = dmpjnet.SeriesDataModule("pems08", sigma=SIGMA, steps=1500, interference="sweeps")
    model = dmpjnet.SeriesRestorer().prepare(data)  # the search has no trained weights
    length, points = model.network.window, []
    clean = data.items("test")[0]()["clean"][:length].numpy()
    for seed in range(WINDOWS):
        tones = interference.tones(length, np.random.default_rng(seed))
        random = np.random.default_rng(seed)
        noise = (1 - WHITE_SHARE) ** 0.5 * interference.Sweeps(data.adjacency)(length, random)
        noise += WHITE_SHARE**0.5 * random.standard_normal(clean.shape)
        y = model.scaler(torch.tensor(clean + SIGMA * noise).float().T[None])
        found, variances = model.network.damage.sweeps_in(y, model.scaled_noise(SIGMA))
        waves = found.waves(length)[0] * (variances[0] > 0)[:, None, None]
        for tone in tones:
            fields = tone.first + tone.rate * (length // 2 - tone.steps.start), tone.rate
            true = type(found)(*torch.tensor([*fields, tone.steps.start, tone.steps.stop])[:, None])
            # Of the sweeps found, the one that holds most of this tone.
            match = (waves @ true.waves(length)[0].T.float()).square().sum((1, 2)).argmax()
            steps = min(length, tone.steps.stop) - max(0, tone.steps.start)
            points.append((abs(tone.rate), abs(float(found.rate[0, match])), steps))
    true_rates, found_rates, steps = torch.tensor(points).T
    x, y = (dmpjnet.SampledFRFT.order_for(rates, length) for rates in (true_rates, found_rates))
    figure = Figure((4.6, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.axline((1, 1), slope=1, color="0.8", linewidth=1, zorder=0)
    for chosen, label, marker in (
        (steps >= SHORT, f"{SHORT} steps or more", "."),
        (steps < SHORT, "fewer", "+"),
    ):
        axes.plot(x[chosen], y[chosen], marker, label=label)
        near = float(((x - y).abs() < 0.01)[chosen].float().mean())
        print(f"{label}: {int(chosen.sum())} sweeps, {near:.0%} within 0.01")
    axes.set(xlabel="true order", ylabel="order found")
    axes.legend(title="in the window for", frameon=False)
    save_figure(figure, RESULTS.parent.parent / "docs/orders_found.png")


if __name__ == "__main__":
    main()
