"""Stack DMPJFRFT layers, train them with your own loss and degradation, and compare with GNNs."""

import lightning as L
import torch
from torch import nn

import dmpjnet


class Stack(nn.Module):
    def __init__(self, graph, window, hidden=8):  # a restorer supplies the graph and the window
        super().__init__()
        self.first = dmpjnet.DMPJFRFTConv(graph, window, 1, hidden, order=1.0)
        self.last = dmpjnet.DMPJFRFTConv(graph, window, hidden, 1, order=1.0)
        nn.init.zeros_(self.last.weight)  # so that the correction starts at nothing

    def forward(self, y):  # (batch, node, window)
        return y + self.last(nn.functional.gelu(self.first(y[..., None])))[..., 0]


def spiky_noise(clean, generator):  # (time, node), in the data's units
    spikes = torch.rand(clean.shape, generator=generator) < 0.05
    return clean + (2 + 10 * spikes) * torch.randn(clean.shape, generator=generator)


def charbonnier(estimate, target):
    return ((estimate - target).square() + 0.01).sqrt().mean()


data, snr = dmpjnet.SeriesDataModule("weather", degrade=spiky_noise, window=12, batch_size=8), {}
for name, network in {"stack": Stack, "gcn": "gcn", "chebynet": "chebynet", "gat": "gat"}.items():
    model = dmpjnet.SeriesRestorer(network, loss=charbonnier)
    trainer = L.Trainer(max_steps=150, limit_val_batches=0, enable_model_summary=False)
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data, verbose=False)
    snr[name] = round(scores["test/snr"], 2)
before, after = scores["test/input_snr"], snr["stack"]
print(f"SNR in dB: {before:.2f} for the input, and {snr}")
