"""The scale that each kind of reading is filled and denoised in. Its channels have no units."""

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import is_skewed, runs_of
from dmpjnet.formats.columns.thresholds import Meters
from dmpjnet.formats.series.clock import Clock
from dmpjnet.restoring.pipeline.series.state import Sensor
from dmpjnet.restoring.thresholds.estimates import Denoising


class Scale:
    """The linear scale. Arrays of readings have NaN wherever there is no true one."""

    channels = 1

    def __init__(self, x: np.ndarray) -> None:
        known = self.transformed(x)
        known = known[~np.isnan(known)]
        self.mean = float(known.mean()) if len(known) else 0.0
        self.std = float(known.std() if len(known) else 0) or abs(self.mean) or 1.0

    def transformed(self, x: np.ndarray) -> np.ndarray:
        """Return the quantity that is estimated in place of the readings."""
        return x

    def to_channels(self, x: np.ndarray) -> np.ndarray:
        """Return the readings as (time, channel) values."""
        return ((self.transformed(x) - self.mean) / self.std)[:, None]

    def from_channels(
        self, x: np.ndarray, values: np.ndarray, error: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return estimated channel `values`, their error and the noise in the readings' units."""
        return self.mean + self.std * values[:, 0], self.std * error, self.std * noise


class Roots(Scale):
    """For skewed amounts, which vary more the larger they are."""

    def transformed(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(x)

    def from_channels(
        self, x: np.ndarray, values: np.ndarray, error: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        roots, error, noise = super().from_channels(x, values, error, noise)
        roots = np.maximum(roots, 0)
        # The noise added its variance to every square, and totals must not shrink by that.
        return roots**2 + noise**2, error * np.hypot(2 * roots, error), 2 * self.mean * noise


class Increments(Scale):
    """For a meter. What it counted in a gap is shared out so that both ends meet."""

    def __init__(self, x: np.ndarray, clock: Clock) -> None:
        super().__init__(x)
        self.resets = _resets(x, clock)

    def transformed(self, x: np.ndarray) -> np.ndarray:
        steps = np.diff(x, prepend=np.nan)
        return np.where(steps >= 0, steps, np.nan)

    def from_channels(
        self, x: np.ndarray, values: np.ndarray, error: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        steps, std, _ = super().from_channels(x, values, error, noise)
        steps, error = np.maximum(steps, 1e-9 * self.std), np.zeros(len(x))
        x = np.where(np.isnan(x), self.resets, x)
        totals = x.copy()
        for start, stop in runs_of(np.isnan(x)):
            counted = steps[start : stop + 1].cumsum()
            variance = (std[start : stop + 1] ** 2).cumsum()
            length = stop - start
            if start == 0:
                totals[:stop] = x[stop] - (counted[-1] - counted[:length])
                error[:stop] = np.sqrt(variance[-1] - variance[:length])
            elif stop == len(x) or x[stop] < x[start - 1] or not np.isnan(self.resets[stop]):
                totals[start:stop] = x[start - 1] + counted[:length]
                error[start:stop] = np.sqrt(variance[:length])
            else:
                share = counted[:length] / counted[-1]
                totals[start:stop] = x[start - 1] + share * (x[stop] - x[start - 1])
                error[start:stop] = np.sqrt(variance[:length] * (1 - share))
        return totals, error, 0.0


def _resets(x: np.ndarray, clock: Clock) -> np.ndarray:
    """Return what a meter starts again from at each step at which it is due to, and else NaN."""
    due, falls = np.full(len(x), np.nan), np.flatnonzero(np.diff(x) < 0) + 1
    if len(falls) < Meters.daily_resets:
        return due
    period = int(np.quantile(np.diff(falls), 1 / 2, method="lower"))
    steps = np.arange(len(x))
    phases = (clock.ticks if clock.day else steps) % period
    # Local midnight moves by an hour in a file that is kept in UTC, so the nearest reset leads.
    nearest = falls[np.round(np.interp(steps, falls, np.arange(len(falls)))).astype(int)]
    if np.mean(np.diff(phases[falls]) == 0) >= Meters.punctual:
        due[phases == phases[nearest]] = np.median(x[falls])
    return due


class Circle(Scale):
    """For directions: their cosine and sine."""

    channels = 2

    def __init__(self, x: np.ndarray, turn: float) -> None:
        self.turn, self.std = turn, turn / (2 * np.pi)
        self.start = -turn / 2 if np.nanmin(x) < 0 else 0.0

    def to_channels(self, x: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(x / self.std), np.sin(x / self.std)], 1)

    def from_channels(
        self, x: np.ndarray, values: np.ndarray, error: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        angles = (np.arctan2(values[:, 1], values[:, 0]) * self.std - self.start) % self.turn
        angles += self.start
        # Errors come as a mean over the two channels, and the angle's is their sum.
        error, noise = 2**0.5 * error, 2**0.5 * noise
        error = np.minimum(error / np.hypot(*values.T).clip(1e-9), np.pi / 3**0.5) * self.std
        if noise > Denoising.max_angle_noise:
            return np.where(np.isnan(x), angles, x), np.where(np.isnan(x), error, 0), 0.0
        return angles, error, noise * self.std


def scale_for(sensor: Sensor, x: np.ndarray, sigma_given: bool, clock: Clock) -> Scale:
    """Choose the scale that suits a sensor. A given noise level holds only on a linear one."""
    if sensor.kind == kinds.ANGLE:
        return Circle(x, sensor.turn)
    if sensor.kind == kinds.CUMULATIVE:
        return Increments(x, clock)
    known = x[~np.isnan(x)]
    skewed = known.min() >= 0 and is_skewed(known)
    return Roots(x) if skewed and not sigma_given else Scale(x)
