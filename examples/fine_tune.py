"""Fine-tune a zoo entry for twice the noise that it was trained on, and load the result."""

import lightning as L
from lightning.pytorch.callbacks import ModelCheckpoint

import dmpjnet

data = dmpjnet.SeriesDataModule("weather", sigma=10)
model = dmpjnet.load_pretrained("jfrft.weather", lr=0.01)
best = ModelCheckpoint(monitor="val/snr", mode="max")
trainer = L.Trainer(max_epochs=5, callbacks=[best])
before = trainer.test(model, data, verbose=False)[0]["test/snr"]
trainer.fit(model, data)

tuned = dmpjnet.SeriesRestorer.load_from_checkpoint(best.best_model_path)
after = trainer.test(tuned, data, verbose=False)[0]["test/snr"]
print(f"as published {before:.1f} dB, fine-tuned {after:.1f} dB")
