"""Estimate the temperature at a quarter of the weather stations, which are never seen."""

import lightning as L

import dmpjnet

data = dmpjnet.SeriesDataModule("weather", hide="nodes:0.25")
model = dmpjnet.SeriesRestorer()
trainer = L.Trainer()
trainer.fit(model, data)
(scores,) = trainer.test(model, data)
print(f"MAE {scores['test/mae']:.2f}, where the neighbours have {scores['test/input_mae']:.2f}")
before, after = scores["test/input_snr"], scores["test/snr"]
