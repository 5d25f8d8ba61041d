"""Learn to forecast six hours of a few sensors, and forecast from the end of the table."""

import lightning as L
import numpy as np
import pandas as pd

import dmpjnet

# Six weeks of hourly counts, with a daily rhythm and quiet weekends.
hours = pd.date_range("2025-03-03", periods=6 * 168, freq="h")
rhythm = (2 - np.cos(2 * np.pi * hours.hour / 24)) * np.where(hours.dayofweek < 5, 40, 15)
counts = np.random.default_rng(0).poisson(np.outer(rhythm, [1, 2, 3, 4]))
table = pd.DataFrame(counts, hours, ["north", "east", "south", "west"])

data = dmpjnet.SeriesDataModule(table, task="forecast", window=12, horizon=6)
model = dmpjnet.SeriesRestorer()
trainer = L.Trainer(max_epochs=5)
trainer.fit(model, data)
(scores,) = trainer.test(model, data)
print(f"MAE {scores['test/mae']:.1f}, where the last value has {scores['test/input_mae']:.1f}")

print(model.forecast(table))  # (horizon, node)
before, after = scores["test/input_snr"], scores["test/snr"]
