"""Tell a table of cases, which may be sorted, from a series without times."""

import numpy as np
from scipy import stats

from dmpjnet.formats.columns.thresholds import Order


def is_unordered(columns: np.ndarray) -> bool:
    """Tell whether no row of a (column, row) table says more of the next than its sorting does."""
    columns = columns[(~np.isnan(columns)).sum(1) >= Order.min_rows]
    keys = np.array([_is_sorted(x[~np.isnan(x)]) for x in columns], bool)
    if keys.all():
        return False
    ranks = stats.rankdata(columns[~keys], axis=1, nan_policy="omit")
    ranks = np.array([_less_trend(x) for x in ranks]) if keys.any() else ranks
    ranks = (ranks - np.nanmean(ranks, 1)[:, None]) / np.nanstd(ranks, 1)[:, None]
    # What noisy sensors have in common may show an order that none of them does.
    filled = np.nan_to_num(ranks)
    series = [*ranks, np.linalg.eigh(filled @ filled.T)[1][:, -1] @ filled]
    allowed = Order.memory + Order.chance / np.sqrt(ranks.shape[1])
    short = np.array([_variogram(x, Order.short) for x in series])
    if _change_together(filled):  # cases that come in groups give a few columns a little memory
        return bool(np.median(short.max(1)) < allowed)
    if short.max() > allowed or short.min() < 1 / allowed:
        return False
    return bool(keys.any() or max(_variogram(x, Order.long).max() for x in series) < allowed)


def _is_sorted(x: np.ndarray) -> bool:
    return bool((np.diff(x) >= 0).all() or (np.diff(x) <= 0).all())


def _less_trend(x: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(x))
    return x - np.polynomial.Polynomial.fit(rows, x[rows], Order.trend)(np.arange(len(x)))


def _variogram(x: np.ndarray, reach: float) -> np.ndarray:
    """Return it at lags of up to the share `reach` of the rows, over its value at lag 1."""
    lags = np.geomspace(1, max(Order.min_lag, reach * len(x)), Order.lags).astype(int)
    x = x[~np.isnan(x)]
    squares = np.array([np.mean((x[lag:] - x[:-lag]) ** 2) for lag in lags.clip(max=len(x) // 2)])
    return squares / squares[0]


def _change_together(columns: np.ndarray) -> bool:
    if len(columns) < 2:
        return False
    likeness = np.abs(np.corrcoef(np.diff(columns)) - np.eye(len(columns)))
    return bool(np.median(likeness.max(1)) > Order.alike + 1 / np.sqrt(columns.shape[1]))
