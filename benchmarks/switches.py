"""Switch off stages of the two restoring pipelines, by putting stand-ins in their places."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partialmethod
from typing import Any
from unittest.mock import patch

import numpy as np

from dmpjnet.errors import check_name
from dmpjnet.formats.columns import kinds
from dmpjnet.restoring.networks.classical.window import Window
from dmpjnet.restoring.pipeline.series.odd_runs import OddRuns
from dmpjnet.restoring.pipeline.series.roles import assign_roles
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.pipeline.video.stages import Pipeline

#: For each stage, the stand-ins by the names that they replace, under `restoring.pipeline`.
Switches = dict[str, dict[str, Any]]


def _nothing(*_: Any, **__: Any) -> None:
    pass


def _second(_: Any, second: Any, *__: Any) -> Any:
    return second


def _all_continuous(state: State) -> None:
    for sensor in state.sensors:
        sensor.choice.kind = sensor.choice.kind or kinds.CONTINUOUS
    assign_roles(state)


def _oddness_is_enough(runs: OddRuns, *run: int, weigh: Any = OddRuns.event) -> tuple[Event, str]:
    event, _ = weigh(runs, *run)
    event.evidence = "" if event.reason == "line" else "it is odd"
    return event, ""


SERIES: Switches = {
    "codes": {"series.roles.flag_codes": _nothing},
    "roles": {"series.roles.assign_roles": _all_continuous},
    "screen": {"series.stages.screen": _nothing, "series.stages.screen_excursions": _nothing},
    "detect": {"series.stages.detect": _nothing},
    "judge": {"series.odd_runs.OddRuns.event": _oddness_is_enough},
    "suspect": {"series.suspect.find_first": _nothing, "series.suspect.find_rest": _nothing},
    "fill": {"series.stages.Window.filled": Window.interpolated},
    "denoise": {"series.check.may_hold_noise": lambda *_: False},
    "refine": {"series.stages.refine": _second, "series.stages.Denoising.negligible": 0.0},
    "krige": {"series.stages.krige": _second},
    "compete": {
        "series.estimate._rivals": lambda *_: [],
        "series.estimate.with_usual_day": _second,
    },
    "check": {"series.check.before": lambda _: {}, "series.check.after": _nothing},
    "constrain": {"series.stages.constrain": _nothing},
}
_LINEAR = {"video.stages.UniversalVideo.takes_wide_ranges": False}
VIDEO: Switches = {
    "levels": {"video.levels.Levels.of_array": lambda *_: Levels()} | _LINEAR,
    "stabilise": _LINEAR,
    "repeats": {"video.scenes.distinct_frames": lambda peak, _: np.arange(len(peak))},
    "cuts": {"video.scenes.scene_starts": lambda _: [0]},
    "bars": {"video.bars.picture_area": lambda _: np.s_[:, :]},
    "measure": {"video.patches.sample": lambda *_: []},
    "bypass": {"video.stages.UniversalPipeline.bypasses": lambda *_: False},
    "restore": {"video.stages.UniversalPipeline.bypasses": lambda *_: True},
    "light": {"video.light.conserved": lambda *_: []},
    "clip": {
        "video.stages.Pipeline.restore_array": partialmethod(Pipeline.restore_array, clip=False)
    },
}


@contextmanager
def without(stages: Iterable[str], switches: Switches) -> Iterator[None]:
    """Within this block, a pipeline leaves out these stages."""
    with ExitStack() as stack:
        for stage in stages:
            check_name("stage", stage, switches)
            for name, stand_in in switches[stage].items():
                stack.enter_context(patch(f"dmpjnet.restoring.pipeline.{name}", stand_in))
        yield
