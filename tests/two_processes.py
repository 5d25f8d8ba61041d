"""Run by test_distributed.py: every model under a stock Trainer with two processes."""

import json
import sys
from pathlib import Path

import lightning as L
import torch

import dmpjnet
from tests.samples import drifting_video, sensor_series
from tests.shared_scoring import score_all


def fit_and_test(model, data, strategy):
    trainer = L.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=strategy,
        max_epochs=1,
        limit_train_batches=2,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=f"{type(model).__name__}-{model.hparams.model}",
    )
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data, verbose=False)
    weights = float(sum(p.detach().double().abs().sum() for p in model.parameters()))
    path = trainer.checkpoint_callback.best_model_path
    return {"snr": scores["test/snr"], "weights": weights, "path": path}, trainer.global_rank


if __name__ == "__main__":
    strategy, *names = sys.argv[1:]
    series = dmpjnet.SeriesDataModule(sensor_series(), sigma=3, window=12)
    video = dmpjnet.VideoDataModule(drifting_video(6, 16, 16), window=2)
    pairs = [(dmpjnet.SeriesRestorer(name), series) for name in names]
    pairs += [(dmpjnet.VideoRestorer(), video)] if len(names) > 1 else []
    results = [fit_and_test(model, data, strategy) for model, data in pairs]
    Path(f"rank{results[0][1]}.json").write_text(json.dumps([found for found, _ in results]))
    if len(names) > 1:  # here, since to start two more processes takes longest
        Path(f"shared{results[0][1]}.json").write_text(json.dumps(score_all(2)))
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
