"""Train, stop early, test and predict, with a stock Lightning Trainer."""

import lightning as L
from lightning.pytorch.callbacks import EarlyStopping

import dmpjnet

data = dmpjnet.SeriesDataModule("weather", sigma=5)  # or an array, a DataFrame or a path
model = dmpjnet.SeriesRestorer("jfrft")  # any of dmpjnet.list_models()
trainer = L.Trainer(max_epochs=10, callbacks=[EarlyStopping("val/snr", mode="max")])
trainer.fit(model, data)
(scores,) = trainer.test(model, data)
(restored,) = trainer.predict(model, data)  # the test part, as (time, node)
before, after = scores["test/input_snr"], scores["test/snr"]
print(f"{before:.1f} dB to {after:.1f} dB on {tuple(restored.shape)}")
