"""The piece of a series that is estimated at once, and an estimate of it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmpjnet.restoring.networks.classical import gap_variance, gaps


class Estimate(NamedTuple):
    """A restored (node, time) series.

    Attributes:
        values: Every cell's value.
        variance: Its expected squared error.
        sigma: Each sensor's noise level; 0 where its readings are kept.
    """

    values: np.ndarray
    variance: np.ndarray
    sigma: np.ndarray


class Window:
    """The sensors of a (node, time) series that have readings, each scaled to mean 0 and std 1.

    Args:
        series: The readings, with NaN for gaps.
        sigma: Each sensor's noise level: NaN to estimate it, and 0 to keep its readings.
        adjacency: The sensors' graph, if they have one.
        day: The steps in a day, if that is known.
        suspects: Marks the gaps whose estimate is only to be compared with a reading that stays.
    """

    def __init__(
        self,
        series: np.ndarray,
        sigma: np.ndarray,
        adjacency: np.ndarray | None = None,
        day: int | None = None,
        suspects: np.ndarray | None = None,
    ) -> None:
        self.alive = alive = ~np.isnan(series).all(1)
        series = np.ascontiguousarray(series[alive])
        self.mean, std = np.nanmean(series, 1, keepdims=True), np.nanstd(series, 1, keepdims=True)
        self.std = np.where(std > 1e-30, std, 1.0)
        self.x, self.sigma = (series - self.mean) / self.std, sigma[alive] / self.std[:, 0]
        self.known = ~np.isnan(self.x)
        self.adjacency = None if adjacency is None else adjacency[np.ix_(alive, alive)]
        self.day = day
        #: The gaps that are to be filled.
        self.wanted = ~self.known if suspects is None else ~self.known & ~suspects[alive]

    @cached_property
    def filled(self) -> Estimate:
        """The readings as they are, with their gaps filled."""
        return Estimate(*gaps.fill_gaps(self.x, self.wanted), np.zeros(len(self.x)))

    @property
    def interpolated(self) -> Estimate:
        """The same with straight lines."""
        variance = gap_variance.from_nearest(self.x)
        return Estimate(gaps.interpolate(self.x), variance, np.zeros(len(self.x)))

    def unscaled(self, estimate: Estimate) -> Estimate:
        """Return an estimate in the series' units and shape. Sensors without readings get NaN."""
        values, variance = np.full((2, len(self.alive), self.x.shape[1]), np.nan)
        sigma = np.full(len(self.alive), np.nan)
        values[self.alive] = self.mean + self.std * estimate.values
        variance[self.alive] = self.std**2 * estimate.variance
        sigma[self.alive] = self.std[:, 0] * estimate.sigma
        return Estimate(values, variance, sigma)
