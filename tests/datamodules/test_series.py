import numpy as np
import pytest
import torch
from scipy.ndimage import convolve1d

from dmpjnet import DmpjnetError, SeriesDataModule
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.loading import load_data
from dmpjnet.datamodules.sources import load_source
from dmpjnet.settings import DataSettings
from tests.samples import sensor_series

# Each value is its own step number, so that a batch shows where it came from.
CLOCK = np.tile(np.arange(1600.0)[:, None], 3)
WHOLE_EPOCH = Batching(window=6, size=10**6)


def make(values=CLOCK, **settings):
    return SeriesDataModule(values, **{"sigma": 2.0} | settings)


def item(data, part="test"):
    return data.items(part)[0]()


def test_the_default_split_is_by_time_and_no_window_crosses_it():
    data = make(steps=1500)
    assert data.describe()["split"] == {"train": [0, 960], "val": [960, 1200], "test": [1200, 1500]}
    windows = data.training_batch(WHOLE_EPOCH, 0, 0)["clean"][:, 0]
    assert sorted(windows[:, 0].tolist()) == list(range(955)) and (windows.diff() == 1).all()
    assert item(data)["clean"][:, 0].tolist() == list(range(1200, 1500))


def test_the_papers_split_is_disjoint_windows_at_random():
    split = make(protocol="paper").describe()["split"]
    assert [len(starts) for starts in split.values()] == [160, 40, 50]
    assert sorted(start for starts in split.values() for start in starts) == list(range(0, 1500, 6))
    assert split != make(protocol="paper", seed=1).describe()["split"]


@pytest.mark.parametrize(("protocol", "fresh"), [("default", True), ("paper", False)])
def test_training_noise_is_fresh_only_under_the_default_protocol(protocol, fresh):
    data = make(protocol=protocol)
    batches = [data.training_batch(WHOLE_EPOCH, epoch, 0) for epoch in (0, 1)]
    first, second = ((b["noisy"] - b["clean"])[b["starts"].argsort()] for b in batches)
    assert first.std() == pytest.approx(2, rel=0.05)
    assert torch.equal(first, second) != fresh


def test_test_noise_depends_on_the_seed_alone():
    noisy = item(make(window=6))["noisy"]
    assert torch.equal(noisy, item(make(window=48))["noisy"])
    assert not torch.equal(noisy, item(make(seed=1))["noisy"])


def test_missing_values_are_marked_in_training_and_stay_missing_in_testing():
    values = CLOCK.copy()
    values[[10, 1500], 1] = np.nan
    data = make(values)
    batch = data.training_batch(WHOLE_EPOCH, 0, 0)
    assert batch["noisy"].isfinite().all() and (~batch["known"]).sum() == 6
    assert item(data)["noisy"].isnan().sum() == item(data)["clean"].isnan().sum() == 1


def test_a_correlation_graph_sees_only_the_training_part():
    values, changed = sensor_series(nodes=20), sensor_series(nodes=20)
    changed[128:] = sensor_series(nodes=20, seed=1)[128:]
    np.testing.assert_array_equal(make(values).adjacency, make(changed).adjacency)
    assert "built from correlations" in make(values).summary


def test_deblurring_blurs_over_time_with_15_taps():
    test = item(make(sensor_series(), task="deblur", sigma=None, blur=3.0))
    kernel = np.exp(-(np.arange(-7, 8) ** 2) / 18)
    expected = convolve1d(test["clean"].numpy(), kernel / kernel.sum(), 0, mode="mirror")
    np.testing.assert_allclose(test["noisy"], expected, rtol=1e-5)


def test_too_short_a_series_is_refused():
    with pytest.raises(DmpjnetError, match=r"too short: it has 20 steps.*need 39"):
        make(steps=20)


def test_the_bundled_weather():
    source = load_source(DataSettings())
    assert source.values.shape == (365, 144) and source.ids[0] == "USW00012959"
    assert source.values[0, 0] == pytest.approx(24.15) and np.isnan(source.values).any()


@pytest.mark.parametrize(
    ("name", "nodes", "rms"),
    [("pemsd7m", 228, 61.86), ("pems08", 170, 256.78), ("sst", 100, 20.94)],
)
def test_the_named_datasets(real_data, name, nodes, rms):
    values = load_source(DataSettings(data=name)).values[:1500]
    assert values.shape == (1500, nodes) and np.sqrt(np.mean(values**2)) == pytest.approx(
        rms, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "graph", "nodes", "origin"),
    [
        ("pemsd7m/PeMSD7_V_228.csv", "pemsd7m/PeMSD7_W_228.csv", 228, "distance matrix"),
        ("pemsd7m/PeMSD7_V_228.csv", "pemsd7m/PeMSD7_M_Station_Info.csv", 228, "latitude"),
        ("pemsd7m/PeMSD7_V_228.csv", "pemsd7m/adj.npz", 228, "adjacency"),
        ("pemsd7m/PeMSD7_V_228.csv", None, 228, "correlations"),
        ("pems08/pems08.npz", "pems08/distance.csv", 170, "274 edges"),
        ("sst/sea-surface-temperature.mat", None, 100, "latitude"),
        ("pm25/pm25-concentration.mat", None, 93, "--zeros-missing"),
        ("covid/covid19-usa.mat", None, 3340, "latitude"),
    ],
)
def test_real_files_load_by_path(real_data, data, graph, nodes, origin):
    loaded = load_data(
        DataSettings(data=str(real_data / data), graph=graph and str(real_data / graph))
    )
    assert len(loaded.adjacency) == nodes and origin in loaded.summary
