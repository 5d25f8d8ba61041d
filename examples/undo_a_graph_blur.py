"""Learn an unknown blur over the graph from a recorded pair, and undo it."""

import lightning as L
import numpy as np
from scipy.linalg import expm

import dmpjnet

# 20 sensors along a line, each of which also picks up its neighbours: (time, node).
random = np.random.default_rng(0)
graph = dmpjnet.graphs.grid(20)
sharp = np.sin(np.arange(600)[:, None] / random.uniform(2, 9, 20) + 6 * random.random(20))
blur = expm(-dmpjnet.graphs.shift_operator(graph, "lap"))
recorded = sharp @ blur + 0.02 * random.standard_normal(sharp.shape)

data = dmpjnet.SeriesDataModule(sharp, graph, noisy=recorded)  # the model is not told the blur
model = dmpjnet.SeriesRestorer("dmpjfrft-adaptive")
trainer = L.Trainer(max_steps=20)
trainer.fit(model, data)
(scores,) = trainer.test(model, data)

before, after = scores["test/input_snr"], scores["test/snr"]
print(f"SNR: {before:.1f} dB before, {after:.1f} dB after")
print(f"The fitted matrix is off by {abs(model.network.operator.mixing.numpy() - blur).max():.3f}")
