"""Tie the times that differ only by rounding, so that every later comparison can be exact.

``3 * 0.1`` is not 0.3, and neither is 0.3 in float32. Untied, an event at such a time would fall after a censoring at
the same visit, or after the time at which the curve is read.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study
from ..._core.rows.sums import Distribution
from ..._core.types import BoolArray, FloatArray

#: Times this close, relatively, are the same: it is what a few steps of arithmetic in float32 lose.
ROUNDING = 4e-7
#: A time within rounding of a decimal of so many digits is that decimal.
_SHORT_DIGITS = 4
#: A difference of two float32 ages or years has a larger error. It shows as at least three gaps between the times
#: that are this many times smaller than all the others, and under this share of the horizon.
_NOISY_GAPS = 3
_NOISE_RATIO = 100
_LARGEST_NOISE = 1e-3


def are_tied(times: FloatArray, others: FloatArray | float, noise: float = 0.0) -> BoolArray:
    """Return where two times differ only by rounding, or by at most `noise`. Whole numbers are exact."""
    are_close = np.abs(times - others) <= ROUNDING * np.abs(others) + noise
    are_whole = (times % 1 == 0) & (others % 1 == 0)
    return (are_close & ~are_whole) | (times == others)


def snap(times: FloatArray, points: FloatArray, noise: float = 0.0) -> FloatArray:
    """Return the `times`, with each that is tied to one of the sorted `points` replaced by it."""
    if not len(points):
        return times
    midpoints = (points[1:] + points[:-1]) / 2
    nearest = points[np.searchsorted(midpoints, times)]
    return np.where(are_tied(times, nearest, noise), nearest, times)


def shorten(times: FloatArray, noise: float = 0.0) -> FloatArray:
    """Return the `times`, with each that is tied to a short decimal replaced by it."""
    sizes = np.floor(np.log10(np.where(times > 0, times, 1)))
    shortened = times
    for digits in range(_SHORT_DIGITS, 0, -1):
        scale = 10 ** np.clip(digits - 1 - sizes, 0, 22)  # Higher powers of ten are not exact.
        decimals = np.round(times * scale) / scale
        shortened = np.where(are_tied(times, decimals, noise), decimals, shortened)
    return shortened


def distinct_times(times: FloatArray) -> FloatArray:
    """Return the `times` in rising order, with only the last of each run of tied ones."""
    rising = np.unique(times)
    is_tied_to_next = np.r_[are_tied(rising[:-1], rising[1:]), False]
    return rising[~is_tied_to_next]


@dataclass(frozen=True)
class _Ties:
    """The sorted times that others are tied to, and the `noise` that the times show beyond plain rounding."""

    points: FloatArray
    noise: float

    @classmethod
    def among(cls, observed: Distribution, horizon: float) -> _Ties:
        """Find the runs of tied times, and let the middle one, or the short decimal near it, stand for each run."""
        times = observed.values
        noise = _float32_noise(times, horizon)
        if not len(times):
            return cls(times, noise)
        starts = np.flatnonzero(np.r_[True, ~are_tied(times[1:], times[:-1], noise)])
        ends = np.r_[starts[1:], len(times)] - 1
        if noise:
            noise = max(noise, float((times[ends] - times[starts]).max()))

        middles = times[(starts + ends) // 2]
        is_shared = np.add.reduceat(observed.weights, starts) > 1
        # Among continuous times, one that lies near a short decimal does so by chance.
        points = middles if is_shared.mean() > 0.5 else middles[is_shared]
        return cls(np.unique(shorten(points, noise)), noise)

    def apply(self, times: FloatArray, fixed: FloatArray) -> FloatArray:
        """Return the `times`, tied to each other and then to the call's `fixed` times."""
        return snap(snap(times, self.points, self.noise), fixed, self.noise)


def _float32_noise(times: FloatArray, horizon: float) -> float:
    """Return the largest gap between sorted, distinct `times` that is an error of float32, or 0."""
    if (times > np.finfo(np.float32).max).any() or (times.astype(np.float32) != times).any():
        return 0.0
    gaps = np.sort(np.diff(times))[_NOISY_GAPS - 1 :]
    is_last_of_noise = (gaps[1:] > _NOISE_RATIO * gaps[:-1]) & (gaps[:-1] < min(_LARGEST_NOISE * horizon, 1))
    return float(gaps[:-1][is_last_of_noise].max(initial=0))


def tie_times(study: Blocks[Study], fixed: FloatArray) -> Blocks[Study]:
    """Return the study with one value for each set of tied times. `fixed` holds the call's times, horizon last."""
    horizon = fixed[-1]

    def times_in_reach(rows: Study) -> Distribution:
        return Distribution.of(rows.y, (rows.y <= (1 + _LARGEST_NOISE) * horizon).astype(float))

    ties = study.sum_then(times_in_reach, lambda times: _Ties.among(times, horizon))
    return study.store(lambda rows, ties: replace(rows, y=ties.apply(rows.y, fixed)), ties)
