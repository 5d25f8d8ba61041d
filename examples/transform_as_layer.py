"""The DMPJFRFT as a layer of a model of your own, which a restorer then trains."""

import lightning as L
import torch

import dmpjnet


class SpectralShrinkage(dmpjnet.Network):
    """Shrinks each joint coefficient by a learned threshold. The orders are learned with it."""

    def __init__(self, graph, window):
        super().__init__(graph, window)
        self.transform = dmpjnet.DMPJFRFT(graph.shift(), window, order=1.0)
        self.log_threshold = torch.nn.Parameter(torch.full((graph.nodes, window), -2.0))

    def forward(self, y, sigma=None):  # (batch, node, window)
        spectrum = self.transform(y)
        power = spectrum.abs().square()
        return self.transform.inverse(spectrum * power / (power + self.log_threshold.exp())).real


data = dmpjnet.SeriesDataModule("weather", sigma=5)
model = dmpjnet.SeriesRestorer(SpectralShrinkage, window=6, lr=0.03)
trainer = L.Trainer(max_epochs=4)
before = trainer.test(model, data, verbose=False)[0]["test/snr"]
trainer.fit(model, data)
after = trainer.test(model, data, verbose=False)[0]["test/snr"]
print(f"untrained {before:.1f} dB, trained {after:.1f} dB")
