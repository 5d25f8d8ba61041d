"""The README's picture: the weather and a flower, before and after. Both may be redistributed."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dmpjnet
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.sources import load_source
from dmpjnet.datamodules.tasks import Denoise
from dmpjnet.datamodules.video_sources import Videos
from dmpjnet.reports.plots import save_figure
from dmpjnet.settings import DataSettings


def main() -> None:
    weather = load_source(DataSettings()).values[234:]  # the days that the model did not train on
    node = np.argsort(np.nanstd(weather, 0))[weather.shape[1] // 2]
    noisy = GaussianNoise(2).fixed(weather, 0)
    noisy[12:26, node], noisy[50:52, node], noisy[80:100, node] = 0, 55, np.nan
    restored = dmpjnet.restore(noisy)
    clip = "video/clips/flower.mp4"
    (video,) = Videos(Problem(DataSettings(steps=16), Denoise()), clip, 270).named.values()
    frames = GaussianNoise(45).fixed(video.read(slice(None), slice(270), slice(105, 375))[0], 0)

    figure = Figure((10.5, 3), layout="constrained")
    trace, *panels = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    trace.plot(noisy[:, node], ".", color="0.65", label="noise, zeros, a spike, a gap")
    trace.plot(weather[:, node], color="black", linewidth=1, label="true")
    trace.plot(restored[:, node], color="tab:red", label="restored")
    trace.set(title="one of 144 weather stations", xlabel="day", ylabel="°C")
    trace.legend(frameon=False)
    clips = {"noisy, σ = 45": frames, "restored": dmpjnet.restore(frames)}
    for axes, (title, clip) in zip(panels, clips.items(), strict=True):
        axes.imshow(np.clip(clip[8] / 255, 0, 1))
        axes.set_title(title)
        axes.set_axis_off()
    save_figure(figure, Path(__file__).parent.parent / "docs" / "before_after.png")


if __name__ == "__main__":
    main()
