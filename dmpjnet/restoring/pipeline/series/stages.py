"""The one pipeline that restores a series: its stages, in order. See docs/pipeline.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.columns import kinds
from dmpjnet.restoring.networks.classical import sure
from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.networks.series.detector import Detector
from dmpjnet.restoring.networks.series.refiner import Refiner
from dmpjnet.restoring.pipeline.series import check, estimate, fit, judge, roles, suspect
from dmpjnet.restoring.pipeline.series.constrain import constrain
from dmpjnet.restoring.pipeline.series.detect import detect
from dmpjnet.restoring.pipeline.series.kriging import krige
from dmpjnet.restoring.pipeline.series.refine import refine
from dmpjnet.restoring.pipeline.series.screen import screen, screen_excursions
from dmpjnet.restoring.pipeline.series.settle import leave_ends, settle
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.estimates import Denoising


class GraphModel(Protocol):
    """A model that was trained on the series' sensors. `order` is the column of each of them."""

    order: list[int]

    def restore(self, state: State) -> None:
        """Set the estimate, the error and the noise of its sensors."""


@dataclass(frozen=True)
class Plan:
    """What to run.

    Attributes:
        settings: The user's choices.
        detector: The network of `detect`, which is skipped without it.
        refiner: The network of `refine`. Without it, that and `krige` are skipped.
        model: Takes the place of `fill` and `denoise`, but for meters and angles.
        decisions: The user's verdicts on runs of readings, which take the place of ours.
    """

    settings: Cleaning
    detector: Detector | None = None
    refiner: Refiner | None = None
    model: GraphModel | None = None
    decisions: Sequence[Event] = ()


def run(state: State, plan: Plan) -> State:
    """Run the stages on `state`, and return it with every cell's value, error and flags."""
    if plan.refiner and not all(weight.isfinite().all() for weight in plan.refiner.parameters()):
        raise DmpjnetError("The model's training diverged. Train it again with a lower --lr.")
    for node, sensor in enumerate(state.sensors):
        if plan.model and node not in plan.model.order:
            sensor.choice.kind = kinds.LABEL
    roles.flag_codes(state)
    roles.assign_roles(state)
    if all(sensor.kind == kinds.EMPTY for sensor in state.sensors):
        raise DmpjnetError(f"{state.name} has no readings at all. Check it, and the flags.")
    settings = plan.settings
    if not (plan.model or settings.layout or settings.sigma) and roles.has_no_order(state):
        return _as_it_is(state)
    if "faults" in settings.tasks:
        suspect.find_first(state)
        screen(state)
        roles.name_amounts(state)
        if plan.detector:
            detect(state, plan.detector)
        screen_excursions(state)
        judge.judge(state)
        suspect.find_rest(state)
    judge.act(state, settings.suspects, list(plan.decisions))
    roles.name_amounts(state)
    _estimate(state, plan)
    constrain(state, near_range=not plan.model)  # a trained model knows the range better
    if not plan.model and settings.max_gap is None:
        leave_ends(state)
    settle(state, "gaps" in settings.tasks, settings.max_gap)
    return state


def _as_it_is(state: State) -> State:
    state.notes.append(
        "warning: nothing was changed, as the rows have no times and show no order in time. If "
        "they are a series, add --layout time-node"
    )
    state.restored, state.error = (state.grids.new(len(state.sensors)) for _ in range(2))
    settle(state, fill_gaps=False)
    return state


def estimate_window(window: Window, refiner: Refiner | None, kriging: bool = True) -> Estimate:
    """Run `fill`, `denoise`, `refine` and `krige` on one window."""
    found = sure.denoise(window, window.filled, Denoising.negligible if refiner else 0.0)
    if refiner is None or not (window.wanted.any() or window.sigma.any()):
        return found
    found = refine(window, found, refiner)
    return krige(window, found) if kriging else found


def _estimate(state: State, plan: Plan) -> None:
    """Estimate every cell, with the graph's model or else window by window."""
    state.restored, state.error = (state.grids.new(len(state.sensors)) for _ in range(2))
    sigma = plan.settings.sigma
    told = bool(plan.model or sigma)  # that there is noise
    for node, sensor in enumerate(state.sensors):
        sensor.denoised = "noise" in plan.settings.tasks and check.may_hold_noise(state, node, told)
    # Meters and angles have scales of their own, and a graph's model would ruin them.
    windowed = [kinds.ANGLE, kinds.CUMULATIVE, *(() if plan.model else kinds.AMOUNTS)]
    vouched = {} if told else check.before(state)
    levels = {
        node: (np.nan if sigma is None else sigma) if sensor.denoised else 0.0
        for node, sensor in enumerate(state.sensors)
        if sensor.kind in windowed
    }
    if plan.model:
        plan.model.restore(state)
    estimator: estimate.Estimator = partial(estimate_window, refiner=plan.refiner)
    if plan.settings.fit and plan.refiner:
        estimator = fit.improved(estimator, state, levels, plan.refiner, plan.settings.fit_minutes)
    contender = partial(estimate_window, refiner=plan.refiner, kriging=False)
    estimate.estimate(state, levels, estimator, contender)
    if not told:
        check.after(state, vouched)
    if state.adjacency is not None and not plan.model:
        estimate.from_neighbours(state, state.adjacency)
