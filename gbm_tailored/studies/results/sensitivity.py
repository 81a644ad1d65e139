"""How far an unmeasured confounder could move the estimate."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..._core.inputs.validation import check_between
from ..._core.table import Table, format_cell
from ...weighting.estimators.formulas import aipw_effect
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.sensitivity import BiasScale, bias_scale, equal_shares, strength
from ..pipeline.split import Split
from ..report import plots

#: A confounder's share must stay below 1, at which the weights would be infinite.
_LARGEST_SHARE = 0.9999


def _check_share(value: Any, name: str, low: float = 0.0, high: float = _LARGEST_SHARE) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return float(value)


def scale_of(split: Split) -> BiasScale:
    return bias_scale(split.final, split.estimate(aipw_effect, "aipw"))


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Bounds on the effect, were there a confounder of the given strength.

    Attributes
    ----------
    cf_y, cf_d : float
        The shares that it would explain: of the outcome's residual variance, and of the mean squared weight.
    rho : float
        The correlation of the two errors that it causes. 1 is the worst case.
    lower, upper : float
        The bounds on the effect.
    ci_lower, ci_upper : float
        One-sided confidence limits for those bounds, at `level`.
    robustness_value : float
        The value of both shares at which a bound reaches `null`.
    robustness_value_ci : float
        The same for the confidence limit.
    """

    cf_y: float
    cf_d: float
    rho: float
    level: float
    null: float
    _scales: Sequence[BiasScale] = field(compare=False)

    def __post_init__(self) -> None:
        _check_share(self.cf_y, "cf_y", high=1)
        _check_share(self.cf_d, "cf_d")
        _check_share(self.rho, "rho", -1, 1)
        _check_share(self.null, "null", -np.inf, np.inf)
        check_between(self.level, 0.5, 1, "level")

    def _bound(self, side: int, size: float | None = None) -> Estimate:
        size = strength(self.cf_y, self.cf_d, self.rho) if size is None else size
        return pool([scale.bound(side * size) for scale in self._scales])

    def _limit(self, side: int, size: float | None = None) -> float:
        return self._bound(side, size).limit(side, self.level)

    @property
    def estimate(self) -> float:
        return self._bound(1, 0.0).estimate

    @property
    def lower(self) -> float:
        return self._bound(-1).estimate

    @property
    def upper(self) -> float:
        return self._bound(1).estimate

    @property
    def ci_lower(self) -> float:
        return self._limit(-1)

    @property
    def ci_upper(self) -> float:
        return self._limit(1)

    @property
    def _scale(self) -> float:
        return float(np.mean([scale.scale for scale in self._scales]))

    @property
    def robustness_value(self) -> float:
        reach = abs(self.rho) * self._scale
        return equal_shares(abs(self.estimate - self.null) / reach) if reach else float(self.estimate != self.null)

    @property
    def robustness_value_ci(self) -> float:
        side = -1 if self.estimate > self.null else 1

        def room(share: float) -> float:
            return side * (self.null - self._limit(side, strength(share, share, self.rho)))

        if room(0) <= 0:
            return 0.0
        return 1.0 if room(_LARGEST_SHARE) > 0 else float(brentq(room, 0, _LARGEST_SHARE, xtol=1e-12))

    def at(self, cf_y: float, cf_d: float) -> Sensitivity:
        """Return the bounds for a confounder of another strength."""
        return replace(self, cf_y=cf_y, cf_d=cf_d)

    def table(self) -> Table:
        names = (
            "cf_y",
            "cf_d",
            "ci_lower",
            "lower",
            "estimate",
            "upper",
            "ci_upper",
            "robustness_value",
            "robustness_value_ci",
        )
        return Table({name: [float(getattr(self, name))] for name in names})

    def plot(self, ax: Any = None, benchmarks: Table | None = None) -> Any:
        """Draw the bound nearer to `null` over both shares, with any table from `result.benchmark`."""
        side = -1 if self.estimate > self.null else 1
        points = [("assumed", self.cf_d, self.cf_y)]
        if benchmarks is not None:
            points += zip(benchmarks["covariates"], benchmarks["cf_d"], benchmarks["cf_y"], strict=True)
        reach = min(1.5 * max(0.02, self.robustness_value, *(max(point[1:]) for point in points)), 0.95)
        shares = np.linspace(0, reach, 80)
        sizes = np.array([[strength(cf_y, cf_d, self.rho) for cf_d in shares] for cf_y in shares])
        return plots.sensitivity(shares, self.estimate + side * sizes * self._scale, self.null, points, ax)

    def __repr__(self) -> str:
        lower, upper, null = (format_cell(float(value)) for value in (self.lower, self.upper, self.null))
        return (
            f"A confounder that explains {self.cf_y:.1%} of the outcome's residual variance and {self.cf_d:.1%} of "
            f"the weights' leaves the effect between {lower} and {upper}.\n"
            f"Robustness value: it must explain {self.robustness_value:.1%} of both to take the estimate to {null}, "
            f"or {self.robustness_value_ci:.1%} allowing for sampling error."
        )


def benchmark_row(full: Split, short: Split) -> tuple[float, float, float, float]:
    """Return cf_y, cf_d, rho and the estimate's change, for the covariates that `short` lacks."""
    with_them, without = scale_of(full), scale_of(short)
    residual_gain = without.residual_variance - with_them.residual_variance
    weight_gain = with_them.expected_weight_variance - without.expected_weight_variance
    change = without.effect.estimate - with_them.effect.estimate
    cf_y = float(np.clip(residual_gain / (with_them.residual_variance or 1.0), 0, 1))
    cf_d = float(np.clip(weight_gain / without.expected_weight_variance, 0, _LARGEST_SHARE))
    gains = np.sqrt(residual_gain * weight_gain) if min(residual_gain, weight_gain) > 0 else 0.0
    return cf_y, cf_d, float(np.clip(change / gains, -1, 1) if gains else np.sign(change)), change
