"""Any network, on the deviations from the usual readings at that time of the day and week."""

import logging
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from typing import Any

import torch
from torch import Tensor

from dmpjnet.devices import full_precision
from dmpjnet.networks.base import DataDescription, Network, Pairs
from dmpjnet.networks.fitted import Fitted
from dmpjnet.networks.seasons import DAYS, Seasons, steps_per_day
from dmpjnet.networks.wrappers import Wrapper
from dmpjnet.windows import batches_of, interpolate_gaps, mirror

_STEPS_PER_DAY = 4, 1440  # fewer show no daily course, and more make the search through a week slow
_PATTERNS = 64  # over the nodes; on traffic, further ones are mostly the noise of the means
_OCTAVES = 7  # of frequency, below the highest, in which the means are shrunk
_SHARES = 20  # steps from 0 to 1, in which they are weighted
# Of the usual readings' variance, the error that wrong matches may add over so many windows.
# Traffic has 0.01 to 0.1. ETTh1's seven drifting sensors have 0.3 and more, and lose by the week.
_MISMATCH, _MATCHED = 0.2, 200
_FITS_AT_ONCE = 2**22  # of a step to a time of the week, which bounds the memory of the search
_EXAMPLES_PER_WINDOW = 12  # how many times over the windows of a closed form cover the series
_log = logging.getLogger(__name__)


def lack_of_seasons(times: Tensor | None) -> str | None:
    """Say why a training part with these times of week shows no seasons, if it does not."""
    if times is None:
        return "it has no time of day, from dates or from --steps-per-day"
    least, most = _STEPS_PER_DAY
    if not least <= (per_day := round(min(steps_per_day(times), 2 * most))) <= most:
        return f"it needs from {least} to {most:,} steps a day"
    return "it needs a week of steps to train on" if len(times) < DAYS * per_day else None


class UsualWeek(Fitted):
    """Each node's usual course through a week, and the part of it that a window shows.

    The daily and the weekly means are noisy. In each octave of frequencies and of patterns, they
    are weighted by how well they predict the days and weeks that they leave out.

    Attributes:
        patterns: (node, pattern), and `courses` their strengths as (pattern, step of the week).
        subtracted: Set if the network works on the deviations from it.
    """

    patterns: Tensor | None
    courses: Tensor | None
    subtracted: Tensor | None

    def __init__(self) -> None:
        super().__init__("patterns", "courses", "subtracted")
        #: The same for each training step, (pattern, step), from the other days and weeks.
        self.held_out: Tensor | None = None

    def fit(self, data: DataDescription) -> None:
        """Fit to the training part."""
        assert data.series is not None and data.known is not None
        seasons = Seasons(prior=0.0, slots=_STEPS_PER_DAY[1])
        seasons.fit(data)
        assert seasons.means is not None and seasons.held_out is not None
        self.patterns = torch.linalg.svd(seasons.means[1].T, full_matrices=False)[0][:, :_PATTERNS]
        readings = data.series[0].where(data.known, seasons.held_out[1].T)
        target = torch.fft.rfft(self.patterns.T @ readings)
        week, others = (
            torch.fft.rfft((x @ self.patterns).mT) for x in (seasons.means, seasons.held_out)
        )
        groups = [0, *(2**k for k in range(_PATTERNS.bit_length()))]
        for (first, last), octave in product(pairwise(groups), range(_OCTAVES + 1)):
            ours, theirs = (x[..., first:last, _octave(x, octave)] for x in (week, others))
            weights = _best_shares(theirs, target[first:last, _octave(target, octave)])
            for spectrum in (ours, theirs):
                spectrum *= weights.view(2, 1, 1)
        self.courses = torch.fft.irfft(week.sum(0), seasons.means.shape[1])
        self.held_out = torch.fft.irfft(others.sum(0), readings.shape[1])

    def is_recognisable(self, data: DataDescription, window: int) -> bool:
        """Whether degraded training windows are matched to their own time, or to one like it."""
        assert data.pairs is not None
        drawn = data.pairs(window)
        noisy, mask, starts = (x[:_MATCHED] for x in (drawn.noisy, drawn.mask, drawn.starts))
        true = self.in_training(starts, window)
        return bool((self(noisy, mask) - true).square().mean() < _MISMATCH * true.var())

    def recognise(self, data: DataDescription, window: int) -> None:
        """Keep the week as it is, for a training part that is too short to show its own."""
        assert data.series is not None and data.known is not None and self.patterns is not None
        cuts = zip(data.series[0].split(window, 1), data.known.split(window, 1), strict=True)
        self.held_out = self.patterns.T @ torch.cat([self(x[None], m[None])[0] for x, m in cuts], 1)

    def in_training(self, starts: Tensor, length: int) -> Tensor:
        """The usual readings of the training windows that begin at `starts`."""
        assert self.patterns is not None and self.held_out is not None
        self.held_out = self.held_out.to(self.patterns)
        windows = self.held_out.unfold(1, length, 1)[:, starts.to(self.patterns.device)]
        return self.patterns @ windows.transpose(0, 1)

    def forward(self, y: Tensor, mask: Tensor) -> Tensor:
        """The stretch of the usual week that each window is nearest to, by least squares.

        That needs no clock, and so holds for any start, in any time zone, and on a holiday.
        """
        assert self.patterns is not None and self.courses is not None
        most = max(1, _FITS_AT_ONCE // (y.shape[-1] * self.courses.shape[1]))
        if not torch.compiler.is_compiling() and len(y) > most:
            return torch.cat(list(map(self, y.split(most), mask.split(most))))
        week, seen = self.patterns @ self.courses, mask.to(self.courses.dtype)
        fit = 2 * ((y * seen).mT @ self.patterns) @ self.courses - seen.mT @ week.square()
        offsets, slots = (torch.arange(n, device=y.device) for n in fit.shape[1:])
        steps = (offsets[:, None] + slots) % len(slots)
        start = fit.gather(2, steps.expand_as(fit)).sum(1).argmax(1)
        return week[:, steps.T[start]].transpose(0, 1)


def _best_shares(terms: Tensor, target: Tensor) -> Tensor:
    """The shares of two complex terms, together at most 1, whose sum is nearest to the target.

    A mean that leaves a reading out falls as that rises, so a negative share would read it back.
    """
    both, wanted = torch.view_as_real(terms).flatten(1), torch.view_as_real(target).flatten()
    tried = torch.cartesian_prod(*[torch.arange(_SHARES + 1)] * 2)
    tried = tried[tried.sum(1) <= _SHARES].to(both) / _SHARES
    return tried[((tried @ (both @ both.T) - 2 * both @ wanted) * tried).sum(1).argmin()]


def _octave(spectrum: Tensor, octave: int) -> slice:
    """The frequencies of an octave, counted down from the highest. The last takes the rest."""
    count = spectrum.shape[-1]
    return slice(0 if octave == _OCTAVES else count >> octave + 1, count >> octave)


class Seasonal(Wrapper):
    """Subtracts the usual readings before the network, and adds them back after it.

    A network that `judges_seasons` gets no week that its windows cannot be matched to. It also gets
    the plain readings if its start validates better on those, as ours often does for gaps. If it
    `uses_usual`, it is then still told the usual ones.
    """

    def __init__(self, inner: Network) -> None:
        super().__init__(inner)
        self.uses_mask, self.usual = True, UsualWeek()

    def calibrate(self, data: DataDescription) -> None:
        _log.info("the usual week")
        self.usual.fit(data)
        judges = self.inner.judges_seasons
        if judges and not self.usual.is_recognisable(data, self.window):
            self.usual = UsualWeek().to(self.usual.patterns)
            self.calibrate_inner(data)
            return
        rival = deepcopy(self.inner) if judges else None
        self.usual.subtracted = torch.ones(())
        self.calibrate_inner(self._deviations(data))
        if rival is None:
            return
        error, first = self._quick_error(data), self.inner
        self.inner, self.usual.subtracted = rival, None
        self.calibrate_inner(data)
        if error < self._quick_error(data):
            self.inner, self.usual.subtracted = first, torch.ones(())
        elif not rival.uses_usual:
            self.usual = UsualWeek().to(self.usual.patterns)

    def _quick_error(self, data: DataDescription) -> float:
        """The validation error on disjoint windows."""
        _log.info("validating the start")
        self.hop = self.window
        error, self.hop = data.validation_error(), self.inner.hop
        return error

    def prepare_training(self, data: DataDescription) -> None:
        if self.usual.courses is None:
            return self.inner.prepare_training(data)
        if lack_of_seasons(data.time_of_week):
            self.usual.recognise(data, self.window)
        else:
            self.usual.fit(data)
        plain = self.usual.subtracted is None
        return self.inner.prepare_training(data if plain else self._deviations(data))

    @property
    def any_length(self) -> bool:  # type: ignore[override]
        """A short signal is matched first and mirrored after, as no week runs backwards."""
        return True

    def _inner(self, y: Tensor, sigma: Tensor, starts: Any, context: dict[str, Any]) -> Any:
        if self.inner.any_length or (length := y.shape[-1]) >= self.window:
            return super()._inner(y, sigma, starts, context)
        steps = mirror(torch.arange(length), self.window).numpy()
        context = {
            name: x if x is None else x[:, steps] if name == "graphs" else x[..., steps]
            for name, x in context.items()
        }
        return super()._inner(y[..., steps], sigma, starts, context)[..., :length]

    def forward_training(self, y: Tensor, sigma: Tensor, starts: Any, **context: Any) -> Any:
        if self.usual.courses is None:
            return self._inner(y, sigma, starts, context)
        mask = context.get("mask")
        mask = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
        with torch.no_grad(), full_precision(y):
            known = starts is not None and self.usual.held_out is not None
            usual = self.usual.in_training(starts, y.shape[-1]) if known else self.usual(y, mask)
        context["usual"] = usual
        if self.usual.subtracted is None:
            return self._inner(y, sigma, starts, context)
        result = self._inner(_bridged(y - usual, mask), sigma, starts, context)
        return (result[0] + usual, result[1]) if isinstance(result, tuple) else result + usual

    def _deviations(self, data: DataDescription) -> DataDescription:
        """The data as the inner network meets it."""
        assert data.series is not None and data.known is not None and data.pairs is not None
        draw, steps = data.pairs, data.known.shape[1]
        usual = self.usual.in_training(torch.tensor([0]), steps)[0]
        clean = degraded = _bridged(data.series[0] - usual, data.known)
        if not torch.equal(*data.series):
            degraded = _bridged(data.series[1] - usual, data.known)

        def examples(window: int) -> Iterator[tuple[Tensor, Tensor]]:
            stride = max(1, window // _EXAMPLES_PER_WINDOW)
            cut = (x.unfold(1, window, stride).transpose(0, 1) for x in (clean, degraded))
            return zip(*map(batches_of, cut), strict=True)

        @cache
        def pairs(window: int) -> Pairs:
            drawn = draw(window)
            noisy = drawn.noisy - self.usual.in_training(drawn.starts, window)
            own = degraded.unfold(1, window, 1).transpose(0, 1)[drawn.starts]
            return drawn._replace(clean=own, noisy=_bridged(noisy, drawn.mask))

        return replace(data, series=(clean, degraded), examples=examples, pairs=pairs)


def _bridged(deviations: Tensor, known: Tensor) -> Tensor:
    """Bridge the gaps anew: a straight line across the readings is none across their deviations."""
    return interpolate_gaps(deviations.masked_fill(~known, torch.nan))
