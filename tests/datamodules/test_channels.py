"""Series with several channels at each node, and lists of recordings."""

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer
from dmpjnet.datamodules.sources import load_source
from dmpjnet.formats.series.in_memory import wrap
from dmpjnet.settings import DataSettings, Reading
from tests.samples import fit_and_test, metrics_in, sensor_series, snr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
NODES, CHANNELS = list("abcdefgh"), ["flow", "share"]
BASE = sensor_series()
CUBE = np.stack([100 * BASE, BASE[::-1] / 100], 2).astype(np.float32)
PATH = np.array([np.arange(7), np.arange(1, 8)])


def as_frame(cube=CUBE):
    columns = pd.MultiIndex.from_product([NODES, CHANNELS])
    return pd.DataFrame(cube.reshape(len(cube), -1), columns=columns)


def as_xarray():
    coordinates = {"station": NODES, "feature": CHANNELS}
    return xr.DataArray(CUBE, coordinates, ("time", "station", "feature"))


def as_file():
    np.savez("cube.npz", data=CUBE)
    return "cube.npz"


def as_long_table():
    table = as_frame().set_axis(pd.date_range("2025-01-01", periods=200, freq="h", name="time"))
    table.rename_axis(columns=["station", None]).stack(0, future_stack=True).to_csv("long.csv")
    return "long.csv"


FORMS = {
    "array": lambda: CUBE,
    "tensor": lambda: torch.tensor(CUBE),
    "xarray": as_xarray,
    "turned xarray": lambda: as_xarray().transpose("feature", "station", "time"),
    "dataset": lambda: as_xarray().to_dataset("feature"),
    "frame": as_frame,
    "frame by channel": lambda: as_frame().sort_index(axis=1, level=1),
    "named levels": lambda: as_frame().rename_axis(columns=["node", "channel"]).swaplevel(axis=1),
    "file": as_file,
    "parquet": lambda: as_frame().to_parquet("x.parquet") or "x.parquet",
    "netcdf": lambda: as_xarray().rename("x").to_netcdf("x.nc") or "x.nc",
    "long table": as_long_table,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_channels_on_a_graph_of_the_nodes(form):
    data = SeriesDataModule(FORMS[form](), PATH)
    np.testing.assert_allclose(data.items("test")[0]()["clean"], CUBE[160:], rtol=1e-6)
    np.testing.assert_array_equal(data.adjacency, dmpjnet.graphs.grid(8))
    assert "8 nodes × 2 channels" in data.summary


@pytest.mark.parametrize("form", ["array", "turned xarray", "frame by channel", "file"])
def test_one_channel_can_be_picked(form):
    clean = SeriesDataModule(FORMS[form](), PATH, channel=1).items("test")[0]()["clean"]
    np.testing.assert_allclose(clean, CUBE[160:, :, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("sigma", "wanted"),
    [(None, CUBE[:128].std(0).mean(0) / 2), ([7, 0.01], [7, 0.01]), (2, [2, 2])],
)
def test_each_channel_has_its_own_noise(sigma, wanted):
    data = SeriesDataModule(CUBE, sigma=sigma, window=12, batch_size=64)
    item, batch = data.items("test")[0](), next(iter(data.train_dataloader()))
    np.testing.assert_allclose((item["noisy"] - item["clean"]).std((0, 1)), wanted, rtol=0.2)
    noise = (batch["noisy"] - batch["clean"]).unflatten(1, (8, 2)).std((0, 1, 3))
    np.testing.assert_allclose(noise, batch["sigma"][0], rtol=0.05)
    np.testing.assert_allclose(item["sigma"], batch["sigma"][0], rtol=1e-5)


@pytest.mark.parametrize("name", dmpjnet.list_models())
def test_every_model_takes_channels_and_so_does_its_checkpoint(name):
    data, model = SeriesDataModule(as_frame(), window=12, batch_size=2), SeriesRestorer(name)
    scores, trainer = fit_and_test(model, data, max_epochs=1, limit_train_batches=2)
    (restored,) = trainer.predict(model, data)
    for channel, label in enumerate(CHANNELS):
        wanted = snr(restored[..., channel].numpy(), CUBE[160:, :, channel])
        assert scores[f"test/snr/{label}"] == pytest.approx(wanted, abs=1e-3)
        assert wanted > 5  # each is in its own units
    trainer.save_checkpoint("model.ckpt")
    noisy = data.items("test")[0]()["noisy"]
    torch.testing.assert_close(dmpjnet.load_pretrained("model.ckpt")(noisy), restored)


def test_a_fitted_model_gives_each_channel_what_it_would_give_it_alone():
    both = SeriesRestorer("wiener").prepare(SeriesDataModule(CUBE, sigma=[300, 0.02], window=12))
    alone = SeriesRestorer("wiener").prepare(SeriesDataModule(CUBE[..., 1], sigma=0.02, window=12))
    wanted = alone(CUBE[:12, :, 1], 0.05)
    torch.testing.assert_close(both(CUBE[:12], [300, 0.05])[..., 1], wanted, rtol=1e-4, atol=1e-5)


def test_a_noisy_channel_learns_from_a_clean_one():
    rough = np.random.default_rng(0).standard_normal((400, 4))
    data = SeriesDataModule(np.stack([rough, rough], 2), sigma=[1, 0.1], window=6)
    scores, _ = fit_and_test(SeriesRestorer("jfrft"), data, max_steps=250)
    assert scores["test/snr/0"] > 5  # alone it cannot pass 3 dB


def test_a_checkpoint_finds_its_channels_by_name_in_data_and_in_files(run):
    model = SeriesRestorer("wiener").prepare(SeriesDataModule(as_frame(), PATH, window=12))
    turned = as_frame().iloc[:, ::-1]
    loop = L.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    (restored,) = loop.predict(model, SeriesDataModule(turned, sigma=0))
    np.testing.assert_allclose(restored, CUBE[160:, ::-1, ::-1], rtol=0.1)
    loop.save_checkpoint("model.ckpt")
    run("restore", as_long_table(), "-o", "out.csv", "--sigma", 50, "--checkpoint", "model.ckpt")
    written = pd.read_csv("out.csv")[CHANNELS].to_numpy().reshape(CUBE.shape)
    np.testing.assert_allclose(written, model(CUBE, 50), rtol=5e-3)


def test_calling_a_model_matches_labels_and_keeps_the_layout():
    model = SeriesRestorer("wiener").prepare(SeriesDataModule(as_frame(), window=12))
    wanted = model(CUBE)
    torch.testing.assert_close(model(as_frame().iloc[:, ::-1]), wanted.flatten(1).flip(1))
    turned = as_xarray()[..., ::-1].transpose("feature", "time", "station")
    torch.testing.assert_close(model(turned), wanted.flip(2).permute(2, 0, 1))


def test_the_command_line_trains_on_channels_and_repeats_its_run(run):
    printed = run("train --model wiener --window 12 --out run --data", as_file())
    assert "SNR (dB), channel 1" in printed
    run("train --config run/config.yaml --out again")
    run("evaluate --checkpoint run --out scored")
    for command in ("evaluate --checkpoint run", "train --config run/config.yaml"):
        run(f"{command} --channel-sigmas 1,2 --out other --overwrite")
        assert metrics_in("other")["input"]["mse/1"] == pytest.approx(4, rel=0.2)
    assert metrics_in("run")["test"] == metrics_in("again")["test"] == metrics_in("scored")["test"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SeriesDataModule(CUBE, dmpjnet.graphs.grid(16)), "16 nodes, but the data has 8"),
        (lambda: SeriesDataModule(CUBE, channel=2), "has 2 channels"),
        (lambda: SeriesDataModule(CUBE, sigma=[1, 2, 3]), "3 noise levels"),
        (lambda: SeriesDataModule(CUBE, noisy=CUBE[..., 0]), "same steps and the same sensors"),
        (lambda: SeriesDataModule([CUBE, CUBE[:, :5]]), "recording 1 has the shape"),
        (lambda: SeriesDataModule([BASE, BASE], noisy=BASE), "give noisy a list"),
        (lambda: fitted(CUBE).prepare(SeriesDataModule(BASE)), "one channel, but the checkpoint"),
        (lambda: fitted(BASE).prepare(SeriesDataModule(CUBE)), "2 channels .* is for one channel"),
        (lambda: fitted(CUBE)(BASE), r"\(time, 8 nodes, 2 channels\)"),
    ],
)
def test_what_does_not_fit_is_refused(call, cause):
    with pytest.raises(DmpjnetError, match=cause):
        call()


def fitted(series):
    return SeriesRestorer("mean").prepare(SeriesDataModule(series))


@pytest.mark.parametrize("kind", ["consecutive", "shuffled", "overlapping"])
def test_samples_are_not_taken_for_time(kind):
    series = sensor_series(960, 3)
    samples = series.reshape(-1, 24, 3)
    if kind == "shuffled":
        samples = np.random.default_rng(0).permutation(samples)
    elif kind == "overlapping":
        samples = np.stack([series[start : start + 24] for start in range(100)])
    for call in (dmpjnet.clean, SeriesDataModule):
        with pytest.raises(DmpjnetError, match=r"\(sample, step, feature\)"):
            call(samples)
    assert dmpjnet.clean(samples, layout="time-node", checkpoint="none").data.shape == samples.shape


@pytest.mark.parametrize("steps", [24, 48, 96])
def test_whole_days_of_real_readings_are_not_taken_for_nodes(real_data, steps):
    readings = pd.read_csv(real_data / "etth1/ETTh1.csv", index_col=0).to_numpy()
    for count in (20, 40, 100, 170):
        with pytest.raises(DmpjnetError, match="axes are unclear"):
            SeriesDataModule(readings[: count * steps].reshape(count, steps, 7))


def test_real_networks_are_not_taken_for_samples(real_data):
    for name in ("weather", "pemsd7m", "pems08", "sst", "aqi36"):
        values = load_source(DataSettings(data=name)).values
        for nodes in (5, 30, None):
            cube = np.stack([values[:300, :nodes], values[-300:, :nodes]], 2)
            assert wrap(cube, name, Reading()).signal.steps == 300


def test_clean_finds_time_in_an_xarray_and_takes_a_graph_of_its_nodes():
    damaged = as_xarray().copy()
    damaged[50:53, 2, 0] = np.nan
    options = {"only": "gaps", "checkpoint": "none"}
    wanted = dmpjnet.clean(damaged.values, PATH, **options).data
    turned = dmpjnet.clean(damaged.transpose("station", "feature", "time"), PATH, **options).data
    np.testing.assert_array_equal(turned.transpose("time", ...), wanted)
    np.testing.assert_allclose(wanted, CUBE, rtol=0.1)


def test_a_file_with_channels_is_restored_whole(run):
    damaged = CUBE.copy()
    damaged[50:53, 2] = np.nan
    np.save("in.npy", damaged)
    run("restore in.npy -o out.npy --only gaps --checkpoint none")
    np.testing.assert_allclose(np.load("out.npy"), CUBE, rtol=0.1)


@pytest.mark.parametrize(
    "settings",
    [{}, {"task": "deblur"}, {"protocol": "paper"}, {"interference": "chirps"}, {"hide": "block"}],
    ids=str,
)
def test_no_window_lies_across_two_recordings(settings):
    lengths = 50, 7, 83, 31, 64, 45
    recordings = [np.full((length, 3), 100.0 * k + 100) for k, length in enumerate(lengths)]
    recordings[2][:3, 0] = np.nan  # it must not be bridged from the recording before
    data = SeriesDataModule(recordings, dmpjnet.graphs.grid(3), 0, window=10, **settings)
    pieces = [x for batch in data.train_dataloader() for x in (*batch["clean"], *batch["noisy"])]
    pieces += [window for clean, _ in data.examples(10) for window in clean]
    for item in (make() for part in ("val", "test") for make in data.items(part)):
        pieces.append(item["noisy"])
    spans = [np.nanmax(x.numpy()) - np.nanmin(x.numpy()) for x in pieces]
    # Only a sensor that is hidden for a whole window is filled from elsewhere.
    assert np.quantile(spans, 0.5 if "hide" in settings else 1) < 1e-3 and len(spans) > 30


def test_recordings_are_all_scored_and_matched_by_name():
    frame = pd.DataFrame(sensor_series(400), columns=NODES)
    recordings = [frame[:150], frame[150:330], frame[330:][NODES[::-1]]]
    data, model = SeriesDataModule(recordings, sigma=3), SeriesRestorer()
    scores, trainer = fit_and_test(model, data, max_steps=2)
    restored = torch.cat(trainer.predict(model, data)).numpy()
    assert scores["test/snr"] == pytest.approx(snr(restored, frame[320:].to_numpy()), abs=1e-3)
    assert scores["test/snr"] > scores["test/input_snr"]
