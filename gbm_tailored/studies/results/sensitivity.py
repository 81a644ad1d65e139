"""How far an unmeasured confounder could move the estimate, and how strong the measured ones are."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._core.formats import format_cell
from ..._core.inputs.covariates import Schema
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import check_between
from ..._core.table import Table
from ..._core.types import ColumnName
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.sensitivity import BiasScale, equal_shares, strength
from ..pipeline.fitting_record import Fitting
from ..report import plots
from .follow_ups import FollowUps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CovariateNames = Sequence[ColumnName]

#: A confounder's share of the weights must stay below 1, at which they would be infinite.
_LARGEST_SHARE = 0.9999
#: The sides of the estimate.
_BELOW = -1
_ABOVE = 1
_TABLE_COLUMNS = (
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


def _check_number(value: float, name: str, low: float, high: float) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Bounds on the effect, were there a confounder of the given strength.

    Attributes
    ----------
    cf_y, cf_d : float
        The shares that it would explain: of the outcome's residual variance, and of the mean squared weight.
    rho : float
        The correlation of the two errors that it causes. 1 is the worst case.
    level : float
        The confidence level of `ci_lower` and `ci_upper`.
    null : float
        The effect to which the robustness values refer.
    """

    cf_y: float
    cf_d: float
    rho: float
    level: float
    null: float
    #: One for each repeat.
    _scales: Sequence[BiasScale] = field(compare=False)

    def __post_init__(self) -> None:
        _check_number(self.cf_y, "cf_y", 0, 1)
        _check_number(self.cf_d, "cf_d", 0, _LARGEST_SHARE)
        _check_number(self.rho, "rho", -1, 1)
        _check_number(self.null, "null", -np.inf, np.inf)
        check_between(self.level, 0.5, 1, "level")

    @property
    def _strength(self) -> float:
        return strength(self.cf_y, self.cf_d, self.rho)

    @property
    def _scale(self) -> float:
        """The bias that a confounder of strength 1 could cause."""
        return float(np.mean([repeat.scale for repeat in self._scales]))

    @property
    def _side_of_null(self) -> int:
        return _BELOW if self.estimate > self.null else _ABOVE

    def _bound(self, side: int, confounding: float) -> Estimate:
        """Return the bound on one `side`, for a confounder of the strength `confounding`."""
        return pool([repeat.bound(side * confounding) for repeat in self._scales])

    @property
    def estimate(self) -> float:
        """The effect without such a confounder."""
        return self._bound(_ABOVE, 0.0).estimate

    @property
    def lower(self) -> float:
        """The lower bound on the effect."""
        return self._bound(_BELOW, self._strength).estimate

    @property
    def upper(self) -> float:
        """The upper bound on the effect."""
        return self._bound(_ABOVE, self._strength).estimate

    @property
    def ci_lower(self) -> float:
        """The one-sided confidence limit of `lower`."""
        return self._bound(_BELOW, self._strength).limit(_BELOW, self.level)

    @property
    def ci_upper(self) -> float:
        """The one-sided confidence limit of `upper`."""
        return self._bound(_ABOVE, self._strength).limit(_ABOVE, self.level)

    @property
    def robustness_value(self) -> float:
        """The value of both shares at which a bound reaches `null`."""
        distance = abs(self.estimate - self.null)
        reach = abs(self.rho) * self._scale
        if reach == 0:
            return float(distance > 0)
        return equal_shares(distance / reach)

    @property
    def robustness_value_ci(self) -> float:
        """The value of both shares at which a bound's confidence limit reaches `null`."""
        side = self._side_of_null

        def distance_left(share: float) -> float:
            bound = self._bound(side, strength(share, share, self.rho))
            return side * (self.null - bound.limit(side, self.level))

        if distance_left(0) <= 0:
            return 0.0
        if distance_left(_LARGEST_SHARE) > 0:
            return 1.0
        return float(brentq(distance_left, 0, _LARGEST_SHARE, xtol=1e-12))

    def at(self, cf_y: float, cf_d: float) -> Sensitivity:
        """Return the bounds for a confounder of another strength."""
        return replace(self, cf_y=cf_y, cf_d=cf_d)

    def table(self) -> Table:
        """Return the shares, the bounds and the robustness values as a table of one line."""
        return Table({name: [float(getattr(self, name))] for name in _TABLE_COLUMNS})

    def plot(self, ax: Axes | None = None, benchmarks: Table | None = None) -> Axes:
        """Draw the bound nearer to `null` over both shares, with any table from `benchmark`. Return the axes."""
        points = [("assumed", self.cf_d, self.cf_y)]
        if benchmarks is not None:
            points += zip(benchmarks["covariates"], benchmarks["cf_d"], benchmarks["cf_y"], strict=True)
        farthest_point = max(max(cf_d, cf_y) for _, cf_d, cf_y in points)
        axis_end = min(1.5 * max(0.02, self.robustness_value, farthest_point), 0.95)

        shares = np.linspace(0, axis_end, 80)
        strengths = np.array([[strength(cf_y, cf_d, self.rho) for cf_d in shares] for cf_y in shares])
        bounds = self.estimate + self._side_of_null * strengths * self._scale
        return plots.sensitivity(shares, bounds, self.null, points, ax)

    def __repr__(self) -> str:
        return (
            f"A confounder that explains {self.cf_y:.1%} of the outcome's residual variance and {self.cf_d:.1%} of "
            f"the weights' leaves the effect between {format_cell(self.lower)} and {format_cell(self.upper)}.\n"
            f"Robustness value: it must explain {self.robustness_value:.1%} of both to take the estimate to "
            f"{format_cell(float(self.null))}, or {self.robustness_value_ci:.1%} allowing for sampling error."
        )


def sensitivity_of(rows: FollowUps, cf_y: float, cf_d: float, rho: float, level: float, null: float) -> Sensitivity:
    """Return the bounds on the effect in `rows`."""
    return Sensitivity(cf_y, cf_d, rho, level, null, [rows.bias_scale(split) for split in rows.splits])


class _Benchmark(NamedTuple):
    """The strength of some covariates as a confounder, and the `change` in the estimate without them."""

    cf_y: float
    cf_d: float
    rho: float
    change: float


def _compare(full: BiasScale, short: BiasScale) -> _Benchmark:
    """Return the strength of the covariates that the `short` analysis lacks."""
    residual_gain = short.residual_variance - full.residual_variance
    weight_gain = full.expected_weight_variance - short.expected_weight_variance
    change = short.effect.estimate - full.effect.estimate

    cf_y = np.clip(residual_gain / (full.residual_variance or 1.0), 0, 1)
    cf_d = np.clip(weight_gain / short.expected_weight_variance, 0, _LARGEST_SHARE)
    if residual_gain > 0 and weight_gain > 0:
        rho = np.clip(change / np.sqrt(residual_gain * weight_gain), -1, 1)
    else:
        rho = np.sign(change)
    return _Benchmark(float(cf_y), float(cf_d), float(rho), change)


def _positions(schema: Schema, names: ColumnName | CovariateNames) -> list[int]:
    """Return the positions of the covariates that one argument of `benchmark` names."""
    listed = list(names) if isinstance(names, Iterable) and not is_name(names) else [names]
    if not listed:
        raise ValueError("benchmark needs the name of at least one covariate in each list")
    return [covariate_position(schema, name, "covariates") for name in listed]


def benchmark_table(rows: FollowUps, fitting: Fitting, covariates: Sequence[ColumnName | CovariateNames]) -> Table:
    """Return a line for each name, or list of names, in `covariates`. The first repeat is fitted again for each."""
    if not covariates:
        raise ValueError("benchmark needs the name of at least one covariate")
    left_out = [_positions(rows.schema, names) for names in covariates]
    # Known scores cannot forget a covariate. Both sides of the comparison then get fitted scores.
    has_known_scores = fitting.known is not None
    full = rows.bias_scale(rows.refit_without(fitting, []) if has_known_scores else rows.splits[0])

    lines = []
    for columns in left_out:
        short = rows.bias_scale(rows.refit_without(fitting, columns))
        label = ", ".join(rows.schema.label(column) for column in columns)
        lines.append((label, *_compare(full, short)))
    return Table.from_rows(["covariates", *_Benchmark._fields], lines)
