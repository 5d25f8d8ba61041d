"""The denoiser beside its peers on one thread, then `dmpjnet restore` on noisy H.264 files.

It needs an idle machine, and what video_peers.py does.
"""

import argparse
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import dmpjnet
from benchmarks import footage, video_peers
from benchmarks.common import RESULTS, release, run_restore, save
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.noise import GaussianNoise

#: Height, frames, cores, and whether bfloat16 may be used.
CASES = ((720, 48, 1, True), (720, 48, 2, True), (720, 48, 2, False), (1080, 57, 2, True))
#: The case that is also run with the earlier commit, in turns, and how many times.
COMPARED, ROUNDS = CASES[1], 3
ADAPTIVE, LENGTHS = "dmpjfrft-adaptive.video-denoise", (48, 480, 960)


def side_by_side() -> None:
    """Save each method's CPU time on the same noisy clip: the median of its turns."""
    torch.set_num_threads(1)
    clean = footage.read(*footage.CLIPS["reds_x4"])[0]
    noisy = GaussianNoise(footage.SIGMA).fixed(clean, 0)
    methods = {
        "FFDNet": partial(video_peers.ffdnet, sigma=footage.SIGMA),
        "universal": dmpjnet.restore,
        "dmpjfrft-adaptive": partial(dmpjnet.restore, checkpoint=ADAPTIVE),
    }
    for method in methods.values():
        method(noisy[:2, :32, :32])
    turns = [
        {"method": name} | footage.measure(method, noisy, clean)
        for name, method in [*methods.items()] * ROUNDS
    ]
    medians = pd.DataFrame(turns).groupby("method", sort=False, as_index=False).median()
    save("video_race", medians.to_dict("records"))


def noisy_flower(folder: str, height: int, frames: int) -> Path:
    """Write a noisy H.264 file. The clip is repeated if it is too short."""
    source, noisy = locate_data("video/clips/flower.mp4", None), Path(folder, "noisy.mp4")
    graph = f"scale=-2:{height},noise=alls=20:allf=t"
    words = ["-vf", graph, "-frames:v", str(frames), "-an", "-preset", "ultrafast", noisy]
    subprocess.run(
        ["ffmpeg", "-v", "error", "-stream_loop", "-1", "-i", source, *words], check=True
    )
    return noisy


def memory_by_length() -> None:
    """Save the peak memory of the adaptive denoiser on a short file and a long one."""
    rows = []
    for frames in LENGTHS:
        with tempfile.TemporaryDirectory() as folder:
            used = run_restore(noisy_flower(folder, 180, frames), "--checkpoint", ADAPTIVE)
        rows.append({"frames": frames} | used)
    save("video_memory", rows)


def run(path: Path, cores: int, native: bool, tree: Path) -> tuple[float, float]:
    """Restore a file with the code in `tree`. Returns the seconds on the clock, and the peak MB."""
    limit = {} if native else {"ONEDNN_MAX_CPU_ISA": "AVX512_CORE"}
    began = time.perf_counter()
    used = run_restore(path, "--jobs", cores, PYTHONPATH=str(tree), **limit)
    return time.perf_counter() - began, used["peak_mb"]


def whole_files(against: str | None) -> None:
    """Save the speed and memory of `dmpjnet restore` in each of the `CASES`."""
    trees = [RESULTS.parent.parent, *([release(against)] if against else [])]
    rows = []
    for height, frames, cores, native in CASES:
        with tempfile.TemporaryDirectory() as folder:
            noisy = noisy_flower(folder, height, frames)
            turns = [trees] * ROUNDS if (height, frames, cores, native) == COMPARED else [trees[:1]]
            rounds = [[run(noisy, cores, native, tree) for tree in turn] for turn in turns]
        (seconds, peak), *theirs = np.median(rounds, 0).tolist()
        case = {
            "size": f"{height}p",
            "frames": frames,
            "cores": cores,
            "precision": "bfloat16" if native else "float32",
        }
        rows.append(case | {"frames_a_second": frames / seconds, "peak_mb": peak})
        ratios = (f", {x / seconds:.2f} times as fast as {against}" for x, _ in theirs)
        print(f"{case}: {seconds:.1f} s, {peak:.0f} MB", *ratios, sep="", flush=True)
    save("video_speed", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also print how much faster we are")
    parser.add_argument("--small", action="store_true", help="only the measurements at 320×180")
    arguments = parser.parse_args()
    if not arguments.small:
        whole_files(arguments.against)
    memory_by_length()
    side_by_side()  # last, as a process counts the peak memory of its parent as its own


if __name__ == "__main__":
    main()
