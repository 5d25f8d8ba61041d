"""Learn to fill the readings that a mask of your own hides, on a PyTorch Geometric graph."""

import lightning as L
import numpy as np
import torch
from torch_geometric.data import Data

import dmpjnet

# Traffic that moves down a road of 12 sensors, one sensor a step: (time, node).
random = np.random.default_rng(0)
entering = 60 + 10 * np.convolve(random.standard_normal(614), np.ones(3) / 3, "valid")
readings = np.stack([entering[12 - node : 612 - node] for node in range(12)], 1)
road = Data(edge_index=torch.stack([torch.arange(11), torch.arange(1, 12)]), num_nodes=12)
mask = random.random(readings.shape) < 0.2  # True at each reading to hide

data = dmpjnet.SeriesDataModule(readings, road, hide=mask, fractions=(0.7, 0.1, 0.2))
model = dmpjnet.SeriesRestorer("grin", window=8)  # it follows the direction of the edges
trainer = L.Trainer(max_epochs=3)
trainer.fit(model, data)
(scores,) = trainer.test(model, data)
print(f"MAE {scores['test/mae']:.2f}, where straight lines have {scores['test/input_mae']:.2f}")

with torch.no_grad():
    filled = model(np.where(mask, np.nan, readings))  # NaN marks a gap; the readings are kept
before, after = scores["test/input_snr"], scores["test/snr"]
