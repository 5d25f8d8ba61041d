"""The pipeline's last step: decide which cells take their estimate, and flag them."""

import numpy as np

from dmpjnet.pipeline.series.state import State
from dmpjnet.screening import kinds
from dmpjnet.screening.flags import ABSENT, FAULTS, UNTRUE, Flag
from dmpjnet.screening.runs import run_sums
from dmpjnet.thresholds.estimates import Constraints


def settle(state: State, fill_gaps: bool = True, max_gap: int | None = None) -> None:
    """Turn the estimates into the final values, errors and flags.

    Faults are always replaced, and gaps with `fill_gaps`. Runs over `max_gap` steps are left empty.
    """
    state.changed = state.grids.new(len(state.sensors), bool, False)
    for node, sensor in enumerate(state.sensors):
        old, flags, x = state.values[:, node], state.flags[:, node], state.readings(node)
        new, error = state.restored[:, node], state.error[:, node]
        true, untrue, estimated = ~np.isnan(x), flags & UNTRUE != 0, ~np.isnan(new)
        wanted = flags & (FAULTS | ABSENT if fill_gaps else FAULTS) != 0
        lengths = run_sums(untrue)
        filled = wanted & estimated & (max_gap is None or lengths <= max_gap)
        denoised = true & estimated & (new != x) & sensor.denoised
        emptied = wanted & ~filled & ~np.isnan(old)
        std = x[true].std() if true.any() else 0.0
        vague = run_sums(untrue, error) > Constraints.vague * std * lengths
        flags[filled & (vague | (lengths > Constraints.long_gap))] |= np.uint16(Flag.GUESS)
        flags[denoised] |= np.uint16(Flag.NOISE)
        flags[untrue & ~filled & (flags != Flag.TEXT)] |= np.uint16(Flag.UNFILLED)
        as_read = np.nan if sensor.kind == kinds.LABEL else 0.0
        state.restored[:, node] = np.select([filled | denoised, emptied], [new, np.nan], old)
        state.error[:, node] = np.select([filled | denoised, true], [error, as_read], np.nan)
        state.flags[:, node], state.changed[:, node] = flags, filled | denoised | emptied
        sensor.noise *= denoised.any()
