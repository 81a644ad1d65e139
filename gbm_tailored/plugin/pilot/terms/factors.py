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
#: Beyond a skewness of 0.9, a column also enters through its logarithm.
_SKEWED = 0.9
#: A 0/1 factor is scaled as if half the rows had it, so that a rare level's effect is shrunk the more.
_INDICATOR_SCALE = 0.5


@kernel
def _mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    """Missing values are skipped. The sums are of gaps to the first value, so a constant has a deviation of 0."""
    origin = total = squares = count = 0.0
    for value in values:
        if not np.isnan(value):
            origin = origin if count else value
            total, squares, count = total + (value - origin), squares + (value - origin) ** 2, count + 1
    return origin + total / count, math.sqrt(squares / count - (total / count) ** 2)


def standardised(factor: Factor, x: np.ndarray) -> Factor | None:
    """Return `factor` with its centre and scale on the column `x`, or None if it is constant there."""
    for sample in (x[:: max(1, len(x) // _QUANTILE_ROWS)], x):  # Any centre and scale will do, so a sample is enough.
        centre, deviation = _mean_and_deviation(factor.raw(sample))
        if deviation > 0:
            scale = deviation if factor.shape in ("ramp", "log") else _INDICATOR_SCALE
            return replace(factor, centre=centre, scale=scale)
    return None


def bend(factor: Factor, x: np.ndarray) -> Factor | None:
    """Return the part of `factor` that is not linear in `x`.

    The whole prediction was fitted to these very rows, so its linear part would always look like a find.
    """
    values, middle, rows = factor.raw(x), x.sum() / len(x), len(x)
    centred, mean = x - middle, values.sum() / rows
    slope = float(values @ centred / (centred @ centred))
    rest = values - mean - slope * centred
    variance, linear_variance = rest @ rest / rows, slope**2 * (centred @ centred) / rows
    if variance <= 1e-12 * (variance + linear_variance) or not np.ptp(values):
        return None
    return replace(factor, slope=slope, centre=float(mean - slope * middle), scale=math.sqrt(variance))


def sorted_sample(x: np.ndarray) -> np.ndarray:
    present = x[~np.isnan(x)] if np.isnan(x.sum()) else x
    return np.sort(present[:: max(1, len(present) // _QUANTILE_ROWS)])


def _winsorised(sample: np.ndarray) -> np.ndarray:
    outer = max(1, len(sample) // 200)
    return sample.clip(sample[outer], sample[-1 - outer]) if len(sample) > 2 else sample


def _range_within(sample: np.ndarray, deviations: float) -> tuple[float, float]:
    mean, deviation = _mean_and_deviation(_winsorised(sample))
    reach = deviations * deviation or np.inf
    return mean - reach, mean + reach


def _is_skewed(sample: np.ndarray) -> bool:
    bulk = _winsorised(sample)
    deviations = bulk - bulk.mean()
    squares = deviations**2
    return bool(np.mean(squares * deviations) > _SKEWED * squares.mean() ** 1.5 > 0)


def _logarithm(column: int, sample: np.ndarray, lowest: float, highest: float) -> Factor:
    """The plain logarithm where the values come near 0 on its scale; otherwise that of the excess over the lowest."""
    typical_excess = float(np.median(sample[sample > lowest])) - lowest
    shift = 0.0 if 0 < lowest < typical_excess else 0.2 * typical_excess - lowest
    low, high = np.exp(np.clip(_range_within(np.log(sample + shift), BOUND), -700, 700)) - shift
    return Factor(column, "log", max(float(low), lowest), min(float(high), highest), shift)


@dataclass
class Basis:
    """`linear` all get a slope. `main` may enter products. `curved` are those whose column may bend or jump."""

    linear: list[Factor] = field(default_factory=list)
    main: list[Factor] = field(default_factory=list)
    curved: list[Factor] = field(default_factory=list)

    def _add(self, factor: Factor, x: np.ndarray, *lists: list[Factor]) -> None:
        if (scaled := standardised(factor, x)) is not None:
            for factors in lists:
                factors.append(scaled)

    def add_categorical(self, column: int, x: np.ndarray) -> None:
        levels = np.unique(x[~np.isnan(x)]).tolist()
        for level in levels[1:] if len(levels) == 2 else levels:
            self._add(Factor(column, "level", level), x, self.linear, self.main)
        self._add(Factor(column, "missing"), x, self.linear, self.main)

    def add_numeric(self, column: int, x: np.ndarray, reach: float) -> None:
        """`reach` is the number of standard deviations over which the column's plain slope runs."""
        if np.isnan(x.sum()):
            self._add(Factor(column, "missing"), x, self.linear, self.main)
        if not (sample := sorted_sample(x)).size:
            return
        lowest, highest = float(np.fmin.reduce(x)), float(np.fmax.reduce(x))
        if np.count_nonzero(np.diff(sample)) <= 1 and not ((x > lowest) & (x < highest)).any():
            self._add(Factor(column, "step", lowest), x, self.linear, self.main)
            return

        def ramp(deviations: float) -> Factor:
            low, high = _range_within(sample, deviations)
            return Factor(column, "ramp", max(low, lowest), min(high, highest))

        main = _logarithm(column, sample, lowest, highest) if _is_skewed(sample) else ramp(BOUND)
        self._add(main, x, self.linear, self.main, self.curved)
        wide = ramp(reach)
        if main.shape == "log" or wide.high - wide.low > 1.5 * (main.high - main.low):
            self._add(wide, x, self.linear)
