"""What each stage of the two restoring pipelines adds: the scores with that stage switched off.

Series are the first 60 sensors of the networks in faults.py, on the steps before those it scores.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

import dmpjnet
from benchmarks import faults, footage
from benchmarks.common import save
from benchmarks.switches import SERIES, VIDEO, without
from dmpjnet.datamodules.degradations.blurs import GaussianBlur
from dmpjnet.datamodules.degradations.faults import FaultySeries
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.models import zoo
from dmpjnet.restoring.pipeline.series import stages
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.settings import Cleaning

SENSORS = 60
CASES = ("white", "coloured", "code", "stuck", "offset", "bursts", "gaps")
FRAMES, SIGMA, BLUR, BAR = 8, 20.0, 2.0, 24


def series(skips: Sequence[Sequence[str]]) -> Iterator[dict[str, Any]]:
    """The error left under each fault, as a mean over the networks."""
    model = dmpjnet.load_pretrained(zoo.SERIES_MODEL).network
    networks = [faults.readings(name, earlier=True)[:, :SENSORS] for name in faults.NETWORKS]

    def error_left(clean: np.ndarray, case: str, skip: Sequence[str]) -> float:
        damaged = FaultySeries(clean, np.random.default_rng(0))
        faults.CASES[case](damaged)
        plan = stages.Plan(Cleaning(), model.detector, model.refiner)
        with without(skip, SERIES):
            state = stages.run(State(damaged.values, plan.settings), plan)
        return faults.error_left(damaged, state.restored)

    for skip in skips:
        scores = {case: np.mean([error_left(x, case, skip) for x in networks]) for case in CASES}
        yield {"without": " and ".join(skip) or "nothing"} | scores


def video(skips: Sequence[Sequence[str]]) -> Iterator[dict[str, Any]]:
    """The PSNR on two edited clips, on a scale of 0-1, that give every stage something to do."""
    scenes = [footage.read(*where)[0][:FRAMES, :176, :304] for where in footage.CLIPS.values()]
    noise = GaussianNoise(SIGMA)
    # A clean scene, a noisy one, and a noisy one whose frames each come twice.
    edited = [scenes[0], noise.fixed(scenes[1], 0), noise.fixed(scenes[2], 1).repeat(2, 0)]
    letterboxed = partial(np.pad, pad_width=((0, 0), (BAR, BAR), (0, 0), (0, 0)))
    # A sharp scene and a blurred one, between black bars.
    blurred = [scenes[0], GaussianBlur(BLUR).along((1, 2), scenes[1])]
    pairs = {
        zoo.VIDEO_MODEL: (np.vstack(edited), np.vstack([*scenes[:2], scenes[2].repeat(2, 0)])),
        zoo.DEBLUR_MODEL: (letterboxed(np.vstack(blurred)), letterboxed(np.vstack(scenes[:2]))),
    }
    for skip in skips:
        row: dict[str, Any] = {"without": " and ".join(skip) or "nothing"}
        for name, (damaged, clean) in pairs.items():
            with without(skip, VIDEO):
                errors = 255 * dmpjnet.restore(damaged / 255, name) - clean
            row[name] = float(10 * np.log10(255**2 / np.mean(errors**2)))
        yield row


def main() -> None:
    pipelines = {"series": (series, SERIES), "video": (video, VIDEO)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pipeline", choices=pipelines)
    parser.add_argument("--skip", nargs="+", metavar="STAGE", help="only print the scores without")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    score, names = pipelines[arguments.pipeline]
    if arguments.skip:
        print(*score([[], arguments.skip]), sep="\n")
    else:
        save(f"{arguments.pipeline}_stages", list(score([[], *([name] for name in names)])))


if __name__ == "__main__":
    main()
