"""--fit: teach the refiner a file's gaps, by hiding readings that the file has."""

import time
from collections import deque
from collections.abc import Sequence
from copy import copy, deepcopy

import numpy as np
import torch

from dmpjnet.formats.columns.runs import runs_of
from dmpjnet.networks.muon import Muon
from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.networks.examples import Examples
from dmpjnet.restoring.networks.series import training
from dmpjnet.restoring.networks.series.refiner import Refiner
from dmpjnet.restoring.pipeline.series.estimate import Estimator, Levels, samples
from dmpjnet.restoring.pipeline.series.refine import refine
from dmpjnet.restoring.pipeline.series.state import Advance, State
from dmpjnet.restoring.thresholds.estimates import Fitting

_BATCH, _RATE = 24, 1e-3
_PASSES = 2  # over each draw of hidden readings
_MOST_DRAWS = 120  # for each window; by then a small file has taught what it can
_REMEMBERED = 24  # draws
_BLOCK = 100  # steps; shifted gaps are kept or dropped in blocks, so that they keep their shapes


def improved(
    usual: Estimator, state: State, levels: Levels, refiner: Refiner, minutes: float
) -> Estimator:
    """Train a copy of the refiner for at most so many CPU minutes, and leave a note of the outcome.

    Returns:
        An estimator that blends its filling into the `usual` one, if that is better on readings
        that were set aside. Otherwise `usual`.
    """
    if not any(np.isnan(state.readings(node)).any() for node in levels):
        state.notes.append("fit: there is nothing to fill, so there is nothing to learn")
        return usual
    began, random = time.process_time(), np.random.default_rng(0)
    whole = list(samples(state, levels))
    masks = [_hidden(window.x, Fitting.validation, random) for window in whole]
    if (count := sum(int(mask.sum()) for mask in masks)) < Fitting.min_validation:
        state.notes.append("fit: too few readings to hold some out, so the model is used as it is")
        return usual
    pairs = [(window, mask) for window, mask in zip(whole, masks, strict=True) if mask.any()]
    seen = [Window(np.where(mask, np.nan, w.x), w.sigma, day=w.day) for w, mask in pairs]

    def errors(estimator: Estimator) -> np.ndarray:
        found = (window.unscaled(estimator(window)).values for window in seen)
        return np.concatenate([(x - w.x)[mask] for x, (w, mask) in zip(found, pairs, strict=True)])

    before, adapted = errors(usual), deepcopy(refiner)
    # Time is kept back to score the result and to fill the gaps with it.
    seconds = 60 * minutes - 2.5 * (time.process_time() - began)
    _train(adapted, seen, [w.x for w, _ in pairs], seconds, random, state.progress("training"))
    adapted.eval()
    # The two err in different ways, so a blend is mostly better than either.
    gained, old = errors(lambda w: _filling(w, adapted)) - before, np.abs(before).mean()
    new, weight = min((np.abs(before + w * gained).mean(), w) for w in Fitting.weights)
    better = new < (1 - Fitting.min_gain) * old
    state.notes.append(
        f"fit: {'kept' if better else 'not kept'}, as the error on {count:,} held-out readings "
        f"went from {old:.3g} to {new:.3g} standard deviations"
    )
    return (lambda w: _blend(w, usual(w), _filling(w, adapted), weight)) if better else usual


def _filling(window: Window, adapted: Refiner) -> Estimate:
    """Fill gaps as the refiner was trained to, with the readings taken as exact."""
    if window.known.all():
        return window.filled
    exact = copy(window)
    exact.sigma = window.filled.sigma
    return refine(exact, window.filled, adapted)


def _blend(window: Window, usual: Estimate, new: Estimate, weight: float) -> Estimate:
    # It has learnt to predict readings, so its error includes their noise.
    less_noise = new.variance - usual.sigma[:, None] ** 2
    variance = np.maximum(less_noise, Fitting.min_variance * new.variance)
    weights = weight * ~window.known
    values = usual.values + weights * (new.values - usual.values)
    return Estimate(values, usual.variance + weights * (variance - usual.variance), usual.sigma)


def _train(
    refiner: Refiner,
    windows: Sequence[Window],
    shapes: Sequence[np.ndarray],
    seconds: float,
    random: np.random.Generator,
    advance: Advance,
) -> None:
    """Train on `windows`, hiding readings in the shapes of the gaps in `shapes`."""
    began, done, most = time.process_time(), 0.0, _MOST_DRAWS * len(windows)
    optimizer, like = Muon(refiner.train().parameters(), _RATE), refiner.unet.read.weight
    recent: deque[Examples] = deque(maxlen=_REMEMBERED)
    for draw in range(most if seconds > 0 else 0):
        turn = draw % len(windows)
        x, hidden = windows[turn].x, _hidden(shapes[turn], Fitting.hidden, random)
        hidden[(hidden | np.isnan(x)).all(1)] = False
        examples = training.refiner_examples(x, np.where(hidden, np.nan, x), np.zeros(len(x)))
        recent.append(training.compact(examples))
        passes = min(len(recent) / 2, _PASSES)
        for _ in range(max(2, int(passes * x.size / (_BATCH * training.CROP)))):
            share = max(draw / most, (time.process_time() - began) / seconds)
            if share >= 1:
                return
            advance(share - done)
            done = share
            optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - share), 0.1 + 30 * share)
            draws = (recent[index] for index in random.integers(len(recent), size=_BATCH))
            rows = ((drawn, int(random.integers(len(drawn["unit"])))) for drawn in draws)
            batch = {name: x.to(like) for name, x in training.random_crops(rows, random).items()}
            with torch.enable_grad():
                training.refiner_loss(refiner, batch)[0].backward()
            if torch.nn.utils.clip_grad_norm_(refiner.parameters(), 1.0).isfinite():
                optimizer.step()
            optimizer.zero_grad()


def _hidden(x: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """Choose about this share of the readings, in the shapes of the real gaps, moved elsewhere."""
    missing, (nodes, length) = np.isnan(x), x.shape
    if not nodes:
        return missing
    shift = random.integers(nodes) * (random.random() < 0.5), random.integers(length)
    hidden = np.roll(missing, shift, (0, 1)) & ~missing
    wanted = share * (~missing).sum()
    kept = random.random(-(-length // _BLOCK)) < wanted / max(1, hidden.sum())
    hidden &= kept.repeat(_BLOCK)[:length]
    gaps = [stop - start for row in missing for start, stop in runs_of(row)]
    lengths = np.minimum(gaps or [1], length // 8 + 1)
    for run in random.choice(lengths, max(0, round((wanted - hidden.sum()) / lengths.mean()))):
        start = random.integers(length - run + 1)
        hidden[random.integers(nodes), start : start + run] = True
    hidden[(hidden | missing).all(1)] = False
    return hidden & ~missing
