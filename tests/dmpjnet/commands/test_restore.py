import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile

import dmpjnet
from dmpjnet import graphs
from dmpjnet.datamodules.sources import load_source
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.settings import DataSettings
from tests.samples import (
    drifting_video,
    peak_memory,
    sensor_series,
    snr,
    write_csv,
    write_frames,
    write_video,
)

WEATHER = load_source(DataSettings())
MODEL = "--checkpoint dmpjfrft-adaptive.weather"


def noisy(clean, sigma):
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)


@pytest.fixture
def weather():
    frame = pd.DataFrame(noisy(WEATHER.values[292:], 3), columns=WEATHER.ids)
    frame.to_csv("in.csv", index=False)
    return frame


def test_with_nothing_but_the_file(run):
    clean = sensor_series(400, 12)
    frame = pd.DataFrame(
        noisy(clean, 3), pd.date_range("2025-01-01", periods=400, name="day")
    ).add_prefix("s")
    frame.iloc[50:60, 2] = np.nan
    frame.to_csv("in.csv", sep=";")
    printed = run("restore in.csv -o out.csv")
    restored = pd.read_csv("out.csv", sep=";", index_col=0, parse_dates=True)
    assert restored.index.equals(frame.index) and restored.columns.equals(frame.columns)
    assert np.std(restored.to_numpy() - clean) < 0.8
    assert "0.2% missing" in printed and "expected error" in printed
    assert float(printed.split("σ = ")[1].split()[0]) == pytest.approx(3, rel=0.1)


def test_columns_are_matched_to_the_checkpoint_by_id(run, weather):
    weather.sample(frac=1, axis=1, random_state=0).to_csv("shuffled.csv", index=False)
    run(f"restore in.csv -o a.csv {MODEL}")
    run(f"restore shuffled.csv -o b.csv {MODEL}")
    plain, shuffled = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    assert list(shuffled) == list(pd.read_csv("shuffled.csv"))
    pd.testing.assert_frame_equal(shuffled[plain.columns], plain)
    assert np.nanstd(plain.to_numpy() - WEATHER.values[292:]) < 2.2
    np.testing.assert_allclose(
        dmpjnet.restore(weather, "dmpjfrft-adaptive.weather"), plain, atol=1e-3
    )


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "dmpjfrft-i-i", "wiener", "tikhonov"])
@pytest.mark.parametrize("steps", [1, 5, 131])
def test_any_length(name, steps):
    clean = np.nan_to_num(WEATHER.values[:steps])
    assert snr(dmpjnet.restore(noisy(clean, 5), f"{name}.weather"), clean) > 0


def test_a_checkpoint_for_another_graph_is_refused(refused, weather):
    assert "144 sensors, but the checkpoint is for a graph of 100" in refused(
        "restore in.csv -o x.csv --checkpoint gcn.sst"
    )
    weather.rename(columns={WEATHER.ids[3]: "new"}).to_csv("renamed.csv", index=False)
    assert f"lacks {WEATHER.ids[3]}, and has new" in refused(
        f"restore renamed.csv -o x.csv {MODEL}"
    )
    np.save("g.npy", graphs.grid(144))
    assert "edges differ, such as USW" in refused(f"restore in.csv -o x.csv --graph g.npy {MODEL}")
    assert "restores video" in refused("restore in.csv -o x.csv --checkpoint jfrft.video-deblur")
    assert not Path("x.csv").exists()


def test_nothing_is_overwritten_unasked_and_the_input_never(run, refused, weather):
    Path("link.csv").symlink_to("in.csv")
    Path("out.csv").write_text("mine")
    assert "never overwritten" in refused("restore in.csv -o link.csv --overwrite")
    assert "--overwrite" in refused("restore in.csv -o out.csv")
    assert "must be a .csv file" in refused("restore in.csv -o out.npy")
    assert Path("out.csv").read_text() == "mine"
    run("restore in.csv -o out.csv --overwrite")
    assert pd.read_csv("out.csv").shape == weather.shape


def test_an_interruption_leaves_no_output(monkeypatch, weather):
    def half_way(self, chunks, sigma, time_of_day):
        yield next(chunks)[:10]
        raise KeyboardInterrupt

    monkeypatch.setattr(dmpjnet.SeriesRestorer, "stream", half_way)
    assert dmpjnet.commands.main.main(f"restore in.csv -o out.csv {MODEL}".split()) == 130
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


# Short windows let a file of modest length be many of them. The detector sees only one at a time,
# and would take most of this test's time.
QUICK_WINDOWS = """
from dmpjnet.restoring.pipeline.series import detect
from dmpjnet.restoring.thresholds import estimates, faults
estimates.Windows.steps, faults.Detection.margin = 400, 20
detect.false_readings = lambda detector, series, adjacency: series > 1e9
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize(
    ("suffix", "method", "nodes", "most_steps"),
    [("csv", "gcn.weather", 144, 26_000), ("h5", "universal.corpus", 300, 16_000)],
)
def test_the_process_stays_as_small_for_a_far_longer_file(suffix, method, nodes, most_steps):
    peaks = []
    for steps in (3_000, most_steps):  # both are several windows and chunks long
        values = np.tile(sensor_series(1000, nodes), (steps // 1000, 1))
        if suffix == "csv":
            write_csv("in.csv", values)
        else:
            with h5py.File("in.h5", "w") as file:
                file["data"] = values
        words = f"restore in.{suffix} -o {steps}.{suffix} --checkpoint {method} --only gaps,faults"
        peaks.append(peak_memory(words, QUICK_WINDOWS))
    assert peaks[1] - peaks[0] < values.nbytes / 4


def test_a_video_file_is_denoised_by_the_zoos_model(run):
    clean = drifting_video(20, 34, 50)
    write_video("in.mp4", np.clip(noisy(clean, 25), 0, 255).astype(np.uint8), audio=True)
    run("restore in.mp4 -o out.mp4")
    before, after = (
        np.stack(list(open_footage(Path(name)).frames())) for name in ("in.mp4", "out.mp4")
    )
    assert snr(after, clean) > snr(before, clean) + 3


@pytest.mark.parametrize(("dtype", "black", "step"), [("float32", -3, 1e-3), ("uint16", 100, 4)])
def test_a_stack_is_restored_in_its_own_levels(run, dtype, black, step):
    clean = black + step * drifting_video(6)[..., 0].astype(float)
    stack = noisy(clean, 20 * step).clip(0 if dtype == "uint16" else -np.inf).astype(dtype)
    stack[2, 5, 5] = np.nan if dtype == "float32" else stack[2, 5, 5]
    tifffile.imwrite("in.tif", stack)
    run("restore in.tif -o out.tif")
    out = tifffile.imread("out.tif")
    assert out.dtype == dtype and (np.isnan(out) == np.isnan(stack)).all()
    assert np.sqrt(np.nanmean((out - clean) ** 2)) < 8 * step
    run("restore in.tif -o same.tif --sigma 0")
    assert Path("same.tif").read_bytes() == Path("in.tif").read_bytes()


def title_card():
    video = np.full((3, 32, 48, 3), 60, np.uint8)
    video[:, 8:20, 10:30] = 200
    return video


STILL_TEXTURE = pytest.param(
    np.stack([drifting_video(1)[0]] * 3),
    marks=pytest.mark.xfail(reason="it is unsure of this texture, and removes about a quarter"),
)


@pytest.mark.parametrize("video", [title_card(), STILL_TEXTURE])
def test_footage_without_noise_is_left_as_it_is(run, video):
    tifffile.imwrite("in.tif", video, photometric="rgb")
    assert "nothing is removed" in run("restore in.tif -o out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), video)


def test_a_folder_of_frames_keeps_its_names(run):
    write_frames("in", drifting_video(3), first=9)
    run("restore in -o out --checkpoint dmpjfrft-adaptive.video-deblur")
    assert sorted(path.name for path in Path("out").iterdir()) == ["10.png", "11.png", "9.png"]


@pytest.mark.parametrize("shape", [(1, 33, 21, 3), (5, 30, 40), (17, 9, 210, 3)])
@pytest.mark.parametrize("sigma", [10, 55])
def test_video_arrays_of_any_shape(shape, sigma):
    clean = drifting_video(*shape[:3])[..., 0 if len(shape) == 3 else slice(3)].astype(float)
    restored = dmpjnet.restore(noisy(clean, sigma))
    assert restored.shape == shape and snr(restored, clean) > snr(noisy(clean, sigma), clean) + 3
