"""Denoise sensors that drift through a field: on each step's own graph, and on their mean."""

import lightning as L
import numpy as np

import dmpjnet

random, steps = np.random.default_rng(0), np.arange(400)[:, None]
walks = random.random((40, 2)) + random.normal(0, 0.05, (400, 40, 2)).cumsum(0)
places = abs((walks + 1) % 2 - 1)  # (time, node, 2), reflected at the walls of the unit square
readings = np.sin(3 * places[..., 0] + steps / 3) + np.cos(3 * places[..., 1] - steps / 5)
graphs = dmpjnet.GraphSequence(dmpjnet.graphs.from_coordinates(x, neighbours=6) for x in places)

snr = {}
for name, graph in {"mean": graphs.mean(), "own": graphs}.items():
    data = dmpjnet.SeriesDataModule(readings, graph, sigma=0.5)
    model = dmpjnet.SeriesRestorer("dmpjfrft-i-i", window=12)
    trainer = L.Trainer(max_steps=200, limit_val_batches=0, enable_model_summary=False)
    trainer.fit(model, data)
    snr[name] = trainer.test(model, data, verbose=False)[0]["test/snr"]
before, after = snr["mean"], snr["own"]
print(f"SNR in dB: {before:.2f} on the mean graph, and {after:.2f} on each step's own")

restored = model(readings + random.normal(0, 0.5, readings.shape), graphs=graphs)
