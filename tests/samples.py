"""Small made-up data, and helpers that several test files share."""

import csv
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import av
import lightning as L
import numpy as np
import pandas as pd
from PIL import Image
from scipy import signal
from scipy.ndimage import gaussian_filter

from dmpjnet import graphs
from dmpjnet.commands import parser
from dmpjnet.commands.main import main

ROOT = Path(__file__).parent.parent
CLOSED_FORM = ("mean", "sobolev", "tikhonov", "wiener")


class Trap:
    """Leaves a file behind if it is ever unpickled."""

    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def random_graph(nodes=7, seed=0):
    """Connected, weighted, and without repeated eigenvalues."""
    random = np.random.default_rng(seed)
    weights = random.uniform(0.5, 2, (nodes, nodes)) * (random.random((nodes, nodes)) < 0.3)
    return graphs.from_adjacency(weights + graphs.grid(nodes))


def sensor_series(steps=200, nodes=8, seed=0):
    """Two slow waves that all sensors share, around each sensor's own level."""
    random = np.random.default_rng(seed)
    time = np.arange(steps)[:, None]
    waves = 4 * np.sin(time / 7 + random.random(nodes)) + random.normal(size=nodes) * np.cos(
        time / 3
    )
    return np.round(20 + 5 * random.normal(size=nodes) + waves, 2)


def stations(steps=600, nodes=12, seed=0):
    """A daily wave, weather that all sensors share, and a little that each has alone."""
    random, hours = np.random.default_rng(seed), np.arange(steps)[:, None]
    slow = np.apply_along_axis(
        np.convolve, 0, random.normal(size=(steps + 29, 3 + nodes)), np.hanning(30), "valid"
    )
    day = 3 * np.sin(2 * np.pi * hours / 24 + 0.5 * random.random(nodes))
    return 15 + day + slow[:, :3] @ random.uniform(0.2, 0.8, (3, nodes)) + 0.1 * slow[:, 3:]


def timed(every, **columns):
    frame = pd.DataFrame(columns)
    frame.insert(0, "time", pd.date_range("2024-05-06", periods=len(frame), freq=every))
    return frame


def wander(random, steps, memory=0.95):
    shocks = random.normal(0, np.sqrt(1 - memory**2), steps)
    return signal.lfilter([1], [1, -memory], shocks)


def write_csv(path, values, header=None, index=None, delimiter=","):
    rows = [["" if cell != cell else cell for cell in row] for row in np.asarray(values).tolist()]
    if index is not None:
        rows = [[label, *row] for label, row in zip(index, rows, strict=True)]
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerows(([list(header)] if header is not None else []) + rows)
    return Path(path)


def drifting_video(frames=12, height=32, width=48, seed=0):
    """A smooth colour texture that moves one pixel a frame, as uint8."""
    noise = np.random.default_rng(seed).normal(size=(height, width + frames, 3))
    texture = gaussian_filter(noise, (2.5, 2.5, 0.7))
    texture = np.clip(128 + 45 * texture / texture.std(), 0, 255).astype(np.uint8)
    return np.stack([texture[:, shift : shift + width] for shift in range(frames)])


def write_frames(folder, video, first=0):
    Path(folder).mkdir(parents=True)
    for index, frame in enumerate(video, first):
        Image.fromarray(frame).save(Path(folder, f"{index}.png"))
    return Path(folder)


def write_animation(path, video, **options):
    first, *rest = map(Image.fromarray, video)
    first.save(path, save_all=True, append_images=rest, **options)


def write_video(path, video, codec="libx264", rate=24, audio=False, rotation=0, **options):
    with av.open(str(path), "w", options=options) as file:
        stream = file.add_stream(codec, rate=rate, options={"crf": "8"})
        stream.height, stream.width = video.shape[1:3]
        if rotation:
            stream.set_display_rotation(rotation)
        sound = file.add_stream("aac", rate=8000, layout="mono") if audio else None
        for frame in video:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        file.mux(stream.encode(None))
        if sound:
            tone = np.sin(np.arange(int(8000 * len(video) / rate)) / 3, dtype=np.float32)[None]
            frame = av.AudioFrame.from_ndarray(tone, format="fltp", layout="mono")
            frame.sample_rate, frame.pts = 8000, 0
            file.mux(sound.encode(frame) + sound.encode(None))
    return Path(path)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def loopback():
    return {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
    }


def snr(estimate, clean):
    return 10 * np.log10(np.sum(clean**2.0) / np.sum((estimate - clean) ** 2.0))


def metrics_in(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def rows_in(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def parses(arguments, monkeypatch):
    """Whether a command's flags are real ones. It is stopped before it runs."""

    class Parsed(Exception):
        pass

    def parse_and_stop(self, arguments, parse=parser.Parser.parse):
        parse(self, arguments)
        raise Parsed

    with monkeypatch.context() as patch:
        patch.setattr(parser.Parser, "parse", parse_and_stop)
        patch.setattr(parser, "import_references", lambda _: None)
        patch.setattr(parser, "read_config", lambda _: {})
        try:
            main(arguments)
        except Parsed:
            return True
    return False


def peak_memory(command, setup=""):
    """Run a command in a new process, after the code `setup`. Return its peak memory in bytes."""
    program = f"{setup}\nfrom dmpjnet.commands.main import main\nassert not main({command.split()})"
    program += "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    # Left to adapt, glibc keeps freed blocks, which moves the peak by megabytes from run to run.
    return 1024 * int(python("-c", program, MALLOC_MMAP_THRESHOLD_="131072").split()[-1])


def python(*arguments, **environment):
    """Run Python in a new process, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def edits_to(frames):
    """The edits that put these frames in place of a track's."""
    return (lambda _, frame=frame: frame for frame in frames)


def fit_and_test(model, data, **length):
    """Train under a quiet stock Trainer. Return the test scores, and the Trainer."""
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = L.Trainer(accelerator="cpu", enable_checkpointing=False, **quiet, **length)
    trainer.fit(model, data)
    return trainer.test(model, data, verbose=False)[0], trainer
