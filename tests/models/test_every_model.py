"""One set of checks for every registered model: shapes, gradients, storing, float64, averaging."""

import copy
from functools import cache
from itertools import product

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.callbacks import LambdaCallback, StochasticWeightAveraging

import dmpjnet
from dmpjnet import SeriesDataModule, SeriesRestorer, VideoDataModule, VideoRestorer
from tests.samples import CLOSED_FORM, drifting_video, sensor_series, snr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CLEAN, CLIP = sensor_series(), drifting_video(16, 16, 16)
# Other models restore video as they do a series, patch by patch, as `jfrft` does.
ON_VIDEO = [f"{name}/video" for name in ("dmpjfrft-adaptive", "universal", "jfrft")]
MODELS = [*dmpjnet.list_models(), *ON_VIDEO]
every_model = pytest.mark.parametrize("name", MODELS)


def new(name, **settings):
    """A restorer that has not met its data, and that data."""
    if name in ON_VIDEO:
        data = VideoDataModule(CLIP, sigma=25, window=4, batch_size=1, **settings)
        return VideoRestorer(name.removesuffix("/video")), data
    values = CLEAN.reshape(-1, 4, 2) if settings.pop("channels", False) else CLEAN
    return SeriesRestorer(name), SeriesDataModule(values, sigma=3, window=12, **settings)


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    short = {"max_epochs": 1, "limit_train_batches": 2, "limit_val_batches": 0}
    return L.Trainer(accelerator="cpu", enable_checkpointing=False, **quiet, **short | options)


@cache
def _trained(name):
    model, data = new(name)
    trainer().fit(model, data)  # many layers start at zero, and hide those before them
    model.trainer = None
    return model, data


def trained(name):
    """A copy of a briefly trained restorer, its data, and a degraded signal."""
    model, data = _trained(name)
    return copy.deepcopy(model).eval(), data, data.items("test")[0]()["noisy"]


@every_model
def test_shapes(name):
    model, data, noisy = trained(name)
    for signal in (noisy, noisy[:3], torch.cat([noisy, noisy[:1]])):
        restored = model(signal)
        assert (restored.shape, restored.dtype) == (signal.shape, torch.float32)
        assert restored.isfinite().all()
    if name not in (*ON_VIDEO, "universal"):
        for weights in model.parameters():  # so that no path is too faint to show a mixed batch
            weights.data += 0.1 * torch.randn_like(weights)
        y, sigma = torch.randn(3, 8, data.window), torch.rand(3) + 0.5
        alone = model.network(y[1:2], sigma[1:2])
        torch.testing.assert_close(model.network(y, sigma)[1:2], alone, atol=1e-4, rtol=1e-4)


@every_model
def test_gradients(name):
    model, data, _ = trained(name)
    weights = [x for x in model.parameters() if x.requires_grad]
    assert bool(weights) == (name not in CLOSED_FORM)
    if weights:
        loss = model.train().loss(data.training_batch(model.batching, 0, 0))["loss"]
        # DDP refuses unused weights. `universal` adds its unused U-Net only when under DDP.
        gradients = torch.autograd.grad(loss, weights, materialize_grads=name == "universal/video")
        assert all(x.isfinite().all() for x in gradients) and any(x.any() for x in gradients)


@every_model
def test_saving_and_loading(name):
    model, data, noisy = trained(name)
    loop = trainer()
    (tested,) = loop.test(model, data, verbose=False)
    (restored,) = loop.predict(model, data)
    clean = data.items("test")[0]()["clean"]
    if name not in ON_VIDEO:
        assert tested["test/snr"] == pytest.approx(snr(restored.numpy(), clean.numpy()), abs=1e-3)
    loop.save_checkpoint("model.ckpt")
    assert torch.load("model.ckpt", weights_only=True)["hyper_parameters"]["model"] in name
    for load in (type(model).load_from_checkpoint, dmpjnet.load_pretrained):
        loaded = load("model.ckpt")
        torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
        told = data.level if name == "dmpjfrft-adaptive/video" else None  # or it would measure
        torch.testing.assert_close(loaded(noisy, told), restored)
        assert loaded.hparams == model.hparams


@every_model
def test_float64(name):
    model, data, noisy = trained(name)
    moved = []
    model._apply(lambda tensor: moved.append(tensor.dtype) or tensor)  # what .to("mps") visits
    assert torch.float32 in moved and torch.float64 not in moved  # which Apple's GPUs lack
    single, double = model(noisy), model.double()(noisy.double())
    assert double.dtype == torch.float64
    assert (double - single).square().mean().sqrt() < 0.01 * data.level


@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, {}) for name in MODELS]
    + [("dmpjfrft-adaptive", {"faults": "coloured", "channels": True})]
    + [("dmpjfrft-adaptive", {"hide": "point:0.2"}), ("wiener", {"interference": "moving"})],
)
def test_training_in_float64(name, settings):
    model, data = new(name, **settings)
    # The first fit converts a model that it built in float32. The second prepares one in float64.
    for given in (data, new(name, seed=1, **settings)[1]):
        loop = trainer(precision="64-true", limit_train_batches=1)
        loop.fit(model, given)
    assert loop.callback_metrics["train/loss"].isfinite()
    assert all(x.dtype != torch.float32 for x in model.state_dict().values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "state"),
    [
        *product(dmpjnet.list_models(), ("ema", "swa"), ("new", "built")),
        *product(ON_VIDEO, ["ema"], ["built"]),
    ],
)
def test_weight_averaging(name, kind, state):
    if kind == "ema" and not hasattr(callbacks, "EMAWeightAveraging"):
        pytest.skip("this Lightning has no EMA")
    model, data = trained(name)[:2] if state == "built" else new(name)
    history, fixed = [], {}

    def unlearned():
        held = model.state_dict() | dict(model.named_buffers())
        learned = dict(model.named_parameters())
        return {key: x.clone() for key, x in held.items() if key not in learned}

    def record(*_):
        history.append({k: x.detach().clone() for k, x in model.network.named_parameters()})

    # EMA averages the weights after each step, and SWA those at the start of each later epoch.
    recorder = LambdaCallback(
        on_train_start=lambda *_: fixed.update(unlearned()), on_train_batch_end=record
    )
    if kind == "ema":
        averaging, shares = callbacks.EMAWeightAveraging(decay=0.75), (9 / 16, 3 / 16, 1 / 4)
    else:
        averaging, shares = StochasticWeightAveraging(0.01, swa_epoch_start=2), (1 / 2, 1 / 2, 0)
    loop = trainer(max_epochs=3, limit_train_batches=1, callbacks=[recorder, averaging])
    loop.fit(model, data)

    final, steps = dict(model.network.named_parameters()), list(zip(shares, history, strict=True))
    average = {key: sum(share * weights[key] for share, weights in steps) for key in final}
    torch.testing.assert_close(final, average, atol=1e-6, rtol=1e-6)
    assert name in CLOSED_FORM or any(
        (x - history[-1][k]).abs().max() > 1e-5 for k, x in final.items()
    )
    torch.testing.assert_close(unlearned(), fixed, atol=0, rtol=0)
    loop.save_checkpoint("model.ckpt")
    noisy = data.items("test")[0]()["noisy"][:12]
    torch.testing.assert_close(dmpjnet.load_pretrained("model.ckpt")(noisy), model.eval()(noisy))
