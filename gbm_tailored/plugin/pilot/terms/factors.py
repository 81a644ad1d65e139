"""The factors with which each column enters a term model, before any search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...._core.compiled import kernel
from .model import Factor

#: Values are held within 4 standard deviations, so that no outlier decides a slope or is squared.
BOUND = 4.0
#: Quantiles come from about 4,096 evenly spaced rows.
_QUANTILE_ROWS = 4096
#: Moments are taken after pulling in the outermost row in 200, at each end.
_ROWS_PER_OUTLIER = 200
#: Beyond a skewness of 0.9, a column also enters through its logarithm.
_SKEWED = 0.9
#: A shifted logarithm starts a fifth of the typical value's distance below the lowest one.
_LOG_HEADROOM = 0.2
#: The exponential of 700 is near the largest float.
_LARGEST_EXPONENT = 700
#: A second, wider slope is worth a term if its range is half as long again as the first's.
_CLEARLY_WIDER = 1.5
#: A 0/1 factor is scaled as if half the rows had it, so that a rare level's effect is shrunk the more.
_INDICATOR_SCALE = 0.5


@kernel
def _mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    """Return the mean and the standard deviation of the values that are not missing.

    The sums are of gaps to the first value, so that a constant has a deviation of exactly 0.
    """
    origin = total = squares = count = 0.0
    for value in values:
        if np.isnan(value):
            continue
        if not count:
            origin = value
        gap = value - origin
        total += gap
        squares += gap**2
        count += 1
    mean_gap = total / count
    return origin + mean_gap, math.sqrt(squares / count - mean_gap**2)


def _evenly_spaced(x: np.ndarray) -> np.ndarray:
    stride = max(1, len(x) // _QUANTILE_ROWS)
    return x[::stride]


def _has_missing(x: np.ndarray) -> bool:
    return bool(np.isnan(x.sum()))


def sorted_sample(x: np.ndarray) -> np.ndarray:
    """Return enough of a column's values for its quantiles, in order and with none missing."""
    present = x[~np.isnan(x)] if _has_missing(x) else x
    return np.sort(_evenly_spaced(present))


def standardised(factor: Factor, x: np.ndarray) -> Factor | None:
    """Return `factor` with its centre and scale on the column `x`, or None if it is constant there."""
    # Any centre and scale will do, so all rows are read only if the sample is constant.
    for sample in (_evenly_spaced(x), x):
        centre, deviation = _mean_and_deviation(factor.raw(sample))
        if deviation > 0:
            scale = _INDICATOR_SCALE if factor.is_indicator else deviation
            return replace(factor, centre=centre, scale=scale)
    return None


def detrended(factor: Factor, x: np.ndarray) -> Factor | None:
    """Return the standardised part of `factor` that is not linear in `x`, or None if there is none.

    It is for bends of the whole prediction. That was fitted to these very rows, so its linear part would always look
    like a find.
    """
    rows = len(x)
    values = factor.raw(x)
    mean_value = values.sum() / rows
    mean_x = x.sum() / rows
    centred_x = x - mean_x
    x_squares = centred_x @ centred_x

    slope = float(values @ centred_x / x_squares)
    rest = values - mean_value - slope * centred_x
    variance = rest @ rest / rows
    linear_variance = slope**2 * x_squares / rows

    is_only_rounding = variance <= 1e-12 * (variance + linear_variance)
    if is_only_rounding or not np.ptp(values):
        return None
    centre = float(mean_value - slope * mean_x)
    return replace(factor, slope=slope, centre=centre, scale=math.sqrt(variance))


def _winsorised(sample: np.ndarray) -> np.ndarray:
    """Return a sorted sample with its outermost values pulled in."""
    if len(sample) <= 2:
        return sample
    outliers = max(1, len(sample) // _ROWS_PER_OUTLIER)
    return sample.clip(sample[outliers], sample[-1 - outliers])


def _range_within(sample: np.ndarray, deviations: float) -> tuple[float, float]:
    """Return the range of so many standard deviations about the mean. It is unbounded if the bulk is constant."""
    mean, deviation = _mean_and_deviation(_winsorised(sample))
    reach = deviations * deviation or np.inf
    return mean - reach, mean + reach


@dataclass(frozen=True, eq=False)
class _NumericColumn:
    """A column's position, a sorted sample of it, and its extremes over all rows."""

    position: int
    sample: np.ndarray
    lowest: float
    highest: float

    def has_two_values(self, x: np.ndarray) -> bool:
        """Say whether the column `x` has at most two values."""
        if np.count_nonzero(np.diff(self.sample)) > 1:
            return False
        is_between = (x > self.lowest) & (x < self.highest)
        return not is_between.any()

    def is_skewed(self) -> bool:
        """Say whether the column has a long right tail."""
        bulk = _winsorised(self.sample)
        deviations = bulk - bulk.mean()
        squares = deviations**2
        third_moment = np.mean(squares * deviations)
        return bool(third_moment > _SKEWED * squares.mean() ** 1.5 > 0)

    def ramp(self, deviations: float) -> Factor:
        """Return a slope that runs over so many standard deviations about the mean."""
        low, high = _range_within(self.sample, deviations)
        return Factor(self.position, "ramp", max(low, self.lowest), min(high, self.highest))

    def logarithm(self) -> Factor:
        """Return the plain logarithm if the values come near 0 on its scale, or else that of their excess."""
        above_lowest = self.sample[self.sample > self.lowest]
        typical_excess = float(np.median(above_lowest)) - self.lowest
        starts_near_zero = 0 < self.lowest < typical_excess
        shift = 0.0 if starts_near_zero else _LOG_HEADROOM * typical_excess - self.lowest

        log_range = _range_within(np.log(self.sample + shift), BOUND)
        low, high = np.exp(np.clip(log_range, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)) - shift
        return Factor(self.position, "log", max(float(low), self.lowest), min(float(high), self.highest), shift)


@dataclass
class Basis:
    """The factors that a fit begins with. Each list lies within the one before."""

    #: All of these get a slope.
    linear: list[Factor] = field(default_factory=list)
    #: These may enter products.
    main: list[Factor] = field(default_factory=list)
    #: The columns of these may bend or jump.
    curved: list[Factor] = field(default_factory=list)

    def add_categorical(self, column: int, x: np.ndarray) -> None:
        """Add an indicator for each level, and for a missing value. Of two levels, one is enough."""
        levels = np.unique(x[~np.isnan(x)]).tolist()
        if len(levels) == 2:
            levels = levels[1:]
        for level in levels:
            self._add_indicator(Factor(column, "level", level), x)
        self._add_indicator(Factor(column, "missing"), x)

    def add_numeric(self, column: int, x: np.ndarray, slope_range: float) -> None:
        """Add a column's factors. Its plain slope runs over `slope_range` standard deviations."""
        if _has_missing(x):
            self._add_indicator(Factor(column, "missing"), x)
        sample = sorted_sample(x)
        if not sample.size:
            return
        lowest = float(np.fmin.reduce(x))
        highest = float(np.fmax.reduce(x))
        numbers = _NumericColumn(column, sample, lowest, highest)
        if numbers.has_two_values(x):
            self._add_indicator(Factor(column, "step", lowest), x)
            return

        main = numbers.logarithm() if numbers.is_skewed() else numbers.ramp(BOUND)
        self._add(main, x, self.linear, self.main, self.curved)

        wide = numbers.ramp(slope_range)
        is_wider = wide.high - wide.low > _CLEARLY_WIDER * (main.high - main.low)
        if main.shape == "log" or is_wider:
            self._add(wide, x, self.linear)

    def _add_indicator(self, factor: Factor, x: np.ndarray) -> None:
        self._add(factor, x, self.linear, self.main)

    def _add(self, factor: Factor, x: np.ndarray, *lists: list[Factor]) -> None:
        """Standardise `factor` and append it to the `lists`, unless it is constant on `x`."""
        scaled = standardised(factor, x)
        if scaled is not None:
            for factors in lists:
                factors.append(scaled)
