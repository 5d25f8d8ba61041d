"""Say what was done to a series, and write it down where the user asks."""

from collections import Counter
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np

from dmpjnet.errors import some
from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.roles import code_notes
from dmpjnet.formats.columns.runs import run_sums
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.restoring.pipeline.series.grids import chunks_of
from dmpjnet.restoring.pipeline.series.stages import Plan
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.reports.findings import COUNTED, Findings, SensorFindings
from dmpjnet.restoring.rules.flags import ABSENT, Flag, spelled
from dmpjnet.restoring.series_io.events import write_events
from dmpjnet.restoring.series_io.with_checkpoint import TrainedOnSeries
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.estimates import Constraints
from dmpjnet.storage import atomic

_CAUSES = (Flag.GAP, Flag.CODE, Flag.BOUNDS, Flag.DROPOUT, Flag.SPIKE, Flag.STUCK, Flag.OFFSET)
_OUTCOMES = (Flag.SUSPECT, Flag.NOISE, Flag.GUESS, Flag.UNFILLED)
_BITS = dict(zip(COUNTED, (*_CAUSES, *_OUTCOMES), strict=True))
_EXACT = (kinds.COUNT, kinds.INTERMITTENT, kinds.CUMULATIVE)
_MOST_TROUBLED, _MOST_WARNINGS = 6, 2
_LONG_SILENCE = 0.2  # of the record; a shorter gap is only counted
_WARNED_FROM = {"total": 0.01, "peak": 0.05}


def findings_of(signal: SignalFile, state: State, plan: Plan, graph: str) -> Findings:
    """Count what was done. Steps that the file has no row for are not counted."""
    trained = plan.model if isinstance(plan.model, TrainedOnSeries) else None
    graph = "the checkpoint's" if trained else graph
    found, totals, squares, longest = [], Counter[str](), [], 0
    moved: dict[str, dict[str, float]] = {"total": {}, "peak": {}}
    for node, sensor in enumerate(state.sensors):
        flags, x, present = (
            state.flags[:, node],
            state.readings(node),
            signal.timeline.present(node),
        )
        in_file = flags[present]
        counts = Counter({name: int(np.sum(in_file & bit != 0)) for name, bit in _BITS.items()})
        changed = state.changed[:, node] & present
        old, new = state.values[:, node][changed], state.restored[:, node][changed]
        std = np.nanstd(x) if np.isfinite(x).any() else 0.0
        # A filled gap counts as a change of one std, and nothing as more than five.
        moves = np.abs(new - np.where(np.isfinite(old), old, new + std))[np.isfinite(new)]
        change = np.sqrt(np.sum(np.minimum(moves / (std or 1), 5) ** 2) / max(1, len(in_file)))
        facts = sensor.name, sensor.column, sensor.kind, sensor.noise
        before = np.where(in_file & ABSENT, np.nan, state.values[:, node][present])
        after = np.where(in_file & Flag.UNFILLED, np.nan, state.restored[:, node][present])
        total, peak = zip(*(_total_and_peak(x, sensor.kind) for x in (before, after)), strict=True)
        found.append(SensorFindings(*facts, counts, change, total, peak))
        for name, share in _moves(before, after, sensor.kind).items():
            moved[name][sensor.name] = share
        no_rows = signal.timeline.absent
        totals.update(cells=len(in_file) + no_rows, absent=np.sum(in_file & ABSENT != 0) + no_rows)
        if sensor.kind == kinds.CONTINUOUS or (sensor.kind in _EXACT and not signal.named):
            totals["zeros"] += int(np.sum(x == 0))
        longest = max(longest, run_sums(flags & Flag.GUESS != 0)[present].max(initial=0))
        if (denoised := flags & Flag.NOISE != 0).any():
            squares.append(np.mean(state.error[:, node][denoised] ** 2))
    shares = (totals[name] / totals["cells"] for name in ("absent", "zeros"))
    opening = [*signal.describe(signal.path, *shares).split("; "), *code_notes(state.sensors)]
    noise = [trained.findings()] if trained else _noise_lines(state, squares, plan.settings.sigma)
    closing = noise + state.notes + _warnings(state, found, longest) + _move_warnings(moved)
    opening.append(f"graph: {graph}")
    return Findings(str(signal.path), _attention(signal, state, found), opening, closing, found)


def _attention(signal: SignalFile, state: State, found: list[SensorFindings]) -> list[str]:
    """Return a line for each of the sensors that most need a look."""
    troubled = []
    for node, (sensor, mine) in enumerate(zip(state.sensors, found, strict=True)):
        counts = {
            "kept as suspects": mine.counts["suspects"],
            "taken out": sum(mine.counts[x] for x in ("dropouts", "spikes", "stuck", "offsets")),
            "left empty": mine.counts["unfilled"] * sensor.partial,
        }
        parts = [", ".join(f"{count:,} {word}" for word, count in counts.items() if count)]
        parts += sensor.warnings[:_MOST_WARNINGS] or [
            _silence(state, node, signal.timeline.present(node))
        ]
        if text := "; ".join(filter(None, parts)):
            # What was kept in doubt needs the owner more than what was mended does.
            troubled.append((-mine.counts["suspects"], -sum(counts.values()), node, text))
    ranked = [(state.sensors[node].name, text) for *_, node, text in sorted(troubled)]
    lines = [f"needs a look: {name}: {text}" for name, text in ranked[:_MOST_TROUBLED]]
    if rest := [name for name, _ in ranked[_MOST_TROUBLED:]]:
        lines.append(f"needs a look too: {some(rest)}")
    return lines


def _silence(state: State, node: int, present: np.ndarray) -> str:
    """Say so if a sensor gave nothing for much of the record."""
    sensor, absent = state.sensors[node], state.flags[:, node] & ABSENT != 0
    if sensor.kind == kinds.EMPTY:  # an empty column of a table may be one for remarks
        return "it has no readings" if sensor.codes or not state.named else ""
    if sensor.partial:
        return "it starts late or ends early, with nothing to go by (see --max-gap)"
    told = sensor.choice.kind or sensor.choice.listed is False
    zero = not np.nan_to_num(state.values[:, node][~absent]).any()
    if zero and not (told or kinds.is_named_label(sensor.column)):
        return "it reads 0 throughout"
    longest = run_sums(absent & present).max(initial=0)
    long = longest > max(Constraints.long_gap, _LONG_SILENCE * len(absent))
    return f"it has no reading for {longest:,} steps" if long else ""


def _total_and_peak(x: np.ndarray, kind: str) -> tuple[float, float]:
    if kind in (kinds.LABEL, kinds.ANGLE) or np.isnan(x).all():
        return np.nan, np.nan
    return np.nan if kind == kinds.CUMULATIVE else float(np.nansum(x)), float(np.nanmax(x))


def _moves(before: np.ndarray, after: np.ndarray, kind: str) -> dict[str, float]:
    """Return the shares by which the total and the peak moved, if far. Filled gaps do not count."""
    total, peak = _total_and_peak(before, kind)
    new_total, new_peak = _total_and_peak(np.where(np.isnan(before), np.nan, after), kind)
    if np.isnan(peak) or not (size := np.nansum(np.abs(before))):
        return {}
    # Readings of both signs may have a total or a peak near zero.
    shares = {"total": (new_total - total) / size}
    shares["peak"] = (new_peak - peak) / max(abs(peak), np.nanstd(before))
    return {name: share for name, share in shares.items() if abs(share) >= _WARNED_FROM[name]}


def _move_warnings(moved: dict[str, dict[str, float]]) -> list[str]:
    lines = []
    for name, shares in (pair for pair in moved.items() if pair[1]):
        ranked = sorted(shares, key=lambda sensor: -abs(shares[sensor]))
        sensors = some(f"{sensor} ({shares[sensor]:+.1%})" for sensor in ranked)
        lines.append(f"warning: mending or denoising moved the {name} of {sensors}")
    return lines


def _noise_lines(state: State, squares: list[float], sigma: float | None) -> list[str]:
    levels = np.array([sensor.noise for sensor in state.sensors if sensor.noise > 0])
    # Levels this far apart are in different units, and the table has each.
    if not len(levels) or (state.named and levels.max() > 10 * levels.min()):
        return []
    text = f"noise: σ = {np.sqrt(np.mean(levels**2)):.3g} "
    text += "(estimated" if sigma is None else "(given"
    if levels.max() > 1.3 * levels.min():
        text += f"; {levels.min():.3g} to {levels.max():.3g} by sensor"
    return [f"{text})", f"expected error: {np.sqrt(np.mean(squares)):.3g} RMS"]


def _warnings(state: State, found: list[SensorFindings], longest: int) -> list[str]:
    def columns(chosen: list[SensorFindings]) -> str:
        return some(dict.fromkeys(sensor.column for sensor in chosen))

    lines = []
    if exact := [s for s in found if s.kind in _EXACT and not s.counts["denoised"]]:
        lines.append(f"taken as exact, so not denoised: {columns(exact)} (see --kind)")
    if labels := [sensor for sensor in found if sensor.kind == kinds.LABEL]:
        lines.append(f"not readings, so left as they are: {columns(labels)} (see --kind)")
    if empty := [s.name for s in found if s.kind == kinds.EMPTY and s.counts["unfilled"]]:
        lines.append(f"no readings at all, so left empty: {some(empty)}")
    for reason in dict.fromkeys(filter(None, (sensor.exact for sensor in state.sensors))):
        kept = [mine for mine, s in zip(found, state.sensors, strict=True) if s.exact == reason]
        lines.append(f"not denoised, as {reason}: {columns(kept)} (see --sigma)")
    if excused := sum(stop - start for s in state.sensors for start, stop in s.excused):
        lines.append(f"{excused:,} wild readings were left, as they come at the same time each day")
    if suspects := sum(sensor.counts["suspects"] for sensor in found):
        lines.append(
            f"warning: {suspects:,} odd readings may be true, and are kept as suspects (see "
            "--events and --suspects)"
        )
    if guessed := sum(sensor.counts["guessed"] for sensor in found):
        lines.append(f"warning: {guessed:,} filled cells are a guess")
        if longest > Constraints.long_gap:
            lines[-1] += f"; the longest gap is {longest:,} steps (see --max-gap)"
    return lines


def write_records(
    signal: SignalFile, state: State, findings: Findings, settings: Cleaning, drafts: ExitStack
) -> None:
    """Write the flags, events and report that are asked for. They appear when `drafts` closes."""
    if settings.flags:
        draft = drafts.enter_context(atomic(Path(settings.flags).expanduser()))
        signal.write_words(draft, chunks_of(state.flags, signal.chunk_length), cache(spelled))
    if settings.events:
        write_events(state, drafts.enter_context(atomic(Path(settings.events).expanduser())))
    if settings.report:
        from dmpjnet.restoring.reports import page  # only a report needs matplotlib and Jinja

        draft = drafts.enter_context(atomic(Path(settings.report).expanduser()))
        draft.write_text(page.render(findings, state, signal.timeline.present), encoding="utf-8")
