"""Simulated studies with a time to an event, and with skewed outcomes, whose curves and quantiles are known.

Tune on the `TUNING_` families alone, and do not edit the others to suit a method. All have eight covariates: six are
standard normal, one is 0/1 and one is log-normal. The truth is taken from a million rows' two potential outcomes.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

HORIZON = 5.0
_TRUTH_ROWS = 1_000_000

#: Draws a value for each row, from the covariates (a row for each of them), the arm and a generator.
Mechanism = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def _covariates(rng: np.random.Generator, rows: int, width: int = 8) -> np.ndarray:
    x = rng.normal(size=(width, rows))
    x[6], x[7] = x[6] > 0.5, np.exp(0.6 * x[7])
    return x


def _generator(name: str, rows: int, seed: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), rows, seed])


def _weibull(rng: np.random.Generator, log_rate: np.ndarray, shape: float | np.ndarray = 1.0) -> np.ndarray:
    """Return times whose cumulative hazard at the horizon is ``exp(log_rate)``."""
    return HORIZON * (rng.exponential(size=len(log_rate)) / np.exp(log_rate)) ** (1 / shape)


def _log_normal(rng: np.random.Generator, log_median: np.ndarray, spread: float | np.ndarray) -> np.ndarray:
    return np.exp(log_median + spread * rng.normal(size=len(log_median)))


def _severity(x: np.ndarray) -> np.ndarray:
    return 0.7 * x[0] + 0.5 * x[1] - 0.3 * x[2] + 0.5 * (x[6] - 0.3)


def _linear_logit(x: np.ndarray) -> np.ndarray:
    return -0.3 + 0.6 * x[0] + 0.4 * x[1] + 0.3 * x[3] - 0.3 * x[6]


def _curved_logit(x: np.ndarray) -> np.ndarray:
    return -0.5 + 0.5 * x[0] + 0.5 * (np.abs(x[1]) - 0.8) + 0.3 * x[2] * x[3] + 0.4 * np.log(x[7])


@dataclass(frozen=True)
class SurvivalFamily:
    """`informative` says that censoring follows the covariates. If not, a weighted Kaplan-Meier curve is right."""

    logit: Callable[[np.ndarray], np.ndarray]
    event: Mechanism
    censoring: Mechanism
    informative: bool
    competing: Mechanism | None = None
    whole_years: bool = False

    def uncensored(self, x: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        time = self.event(x, t, rng)
        other = np.full(len(t), np.inf) if self.competing is None else self.competing(x, t, rng)
        first = np.minimum(time, other)
        return np.ceil(first) if self.whole_years else first, np.where(time <= other, 1, 2)


SURVIVAL = {
    "proportional": SurvivalFamily(
        _linear_logit,
        lambda x, t, rng: _weibull(rng, -0.5 + _severity(x) - 0.4 * t, 1.3),
        lambda x, t, rng: rng.uniform(1, 12, len(t)),
        informative=False,
    ),
    "rare arm": SurvivalFamily(
        lambda x: -2.7 + 0.6 * x[0] + 0.3 * x[3],
        lambda x, t, rng: _weibull(rng, -0.6 + 0.7 * _severity(x) - 0.3 * t),
        lambda x, t, rng: rng.exponential(12, len(t)),
        informative=False,
    ),
    "informative": SurvivalFamily(
        _linear_logit,
        lambda x, t, rng: _weibull(rng, -0.4 + 1.2 * _severity(x) - 0.4 * t, 1.3),
        lambda x, t, rng: _weibull(rng, -0.5 + 0.3 * t + np.where(t, 1.0, -0.5) * _severity(x), 0.8),
        informative=True,
    ),
    "crossing": SurvivalFamily(
        _curved_logit,
        lambda x, t, rng: _log_normal(rng, 1.6 - 0.7 * x[0] - 0.6 * (np.abs(x[1]) - 0.8) + 0.2 * t, 0.6 + 0.7 * t),
        lambda x, t, rng: _log_normal(rng, 1.9 - 0.8 * t * x[0] - 0.4 * (np.abs(x[1]) - 0.8), 1.1),
        informative=True,
    ),
    "competing": SurvivalFamily(
        _linear_logit,
        lambda x, t, rng: _weibull(rng, -0.5 + 1.2 * _severity(x) - 0.5 * t),
        lambda x, t, rng: _weibull(rng, -0.6 + (1.2 * t - 0.3) * _severity(x) + 0.3 * x[4]),
        informative=True,
        competing=lambda x, t, rng: _weibull(rng, -1.2 - 0.4 * x[0] + 0.6 * x[4] + 0.4 * t, 1.5),
    ),
    "whole years": SurvivalFamily(
        _curved_logit,
        lambda x, t, rng: _weibull(rng, -0.4 + 0.8 * x[0] + 0.5 * x[2] * x[3] + 0.8 * np.log(x[7]) - 0.3 * t),
        lambda x, t, rng: _weibull(rng, -0.4 + (1 - t) * (0.8 * x[0] + 0.6 * np.log(x[7]))),
        informative=True,
        whole_years=True,
    ),
}
TUNING_SURVIVAL = {
    "weak covariates": SurvivalFamily(
        lambda x: -1.5 + 0.5 * x[2] - 0.5 * x[4],
        lambda x, t, rng: _weibull(rng, -1.0 + 0.2 * x[2] + 0.2 * t, 0.8),
        lambda x, t, rng: rng.exponential(6, len(t)),
        informative=False,
    ),
    "dropout": SurvivalFamily(
        lambda x: 0.2 + 0.6 * x[4] + 0.5 * (x[5] > 0) - 0.3 * x[7],
        lambda x, t, rng: _log_normal(rng, 1.5 - 0.6 * x[4] - 0.7 * (x[5] > 0) + 0.4 * x[3] + 0.4 * t, 0.9),
        lambda x, t, rng: _weibull(rng, -0.7 + t * (0.7 * x[4] - 0.5 * x[3]) + 0.5 * (x[5] > 0)),
        informative=True,
        competing=lambda x, t, rng: _weibull(rng, -1.8 + 0.5 * x[0]),
    ),
}


def survival_study(name: str, rows: int, seed: int, width: int = 8, has_effect: bool = True) -> pd.DataFrame:
    """Return the covariates x0, x1, ..., and the columns t, time and status.

    Without `has_effect`, all rows have their events as controls do. The treatment still bears on the censoring.
    """
    family = (SURVIVAL | TUNING_SURVIVAL)[name]
    rng = _generator(name, rows, seed)
    x = _covariates(rng, rows, width)
    t = rng.binomial(1, expit(family.logit(x)))
    time, status = family.uncensored(x, t * has_effect, rng)
    last_seen = family.censoring(x, t, rng)
    if family.whole_years:
        last_seen = np.ceil(last_seen)
    frame = pd.DataFrame(x.T).add_prefix("x")
    return frame.assign(t=t, time=np.minimum(time, last_seen), status=np.where(time <= last_seen, status, 0))


@cache
def _event_times(name: str, arm: int) -> np.ndarray:
    rng = _generator(name, _TRUTH_ROWS, 0)
    family = (SURVIVAL | TUNING_SURVIVAL)[name]
    time, status = family.uncensored(_covariates(rng, _TRUTH_ROWS), np.full(_TRUTH_ROWS, arm), rng)
    return np.sort(time[status == 1])


def true_risks(name: str, times: np.ndarray) -> np.ndarray:
    """Return the risks without and with treatment, shape (2, times)."""
    return np.array([np.searchsorted(_event_times(name, arm), times, side="right") for arm in (0, 1)]) / _TRUTH_ROWS


def true_median(name: str, arm: int) -> float:
    """Return the time by which half of the rows have had the event, or infinity if that is beyond the horizon."""
    times = _event_times(name, arm)
    reached = times[_TRUTH_ROWS // 2 :]
    return float(reached[reached <= HORIZON].min(initial=np.inf))


def true_restricted_mean_difference(name: str) -> float:
    control, treated = (np.maximum(HORIZON - _event_times(name, arm), 0).sum() / _TRUTH_ROWS for arm in (0, 1))
    return float(control - treated)


@dataclass(frozen=True)
class QuantileFamily:
    logit: Callable[[np.ndarray], np.ndarray]
    outcome: Mechanism


QUANTILES = {
    "skewed": QuantileFamily(_linear_logit, lambda x, t, rng: _log_normal(rng, _severity(x) + 0.3 * t, 0.7 + 0.2 * t)),
    "confounded spread": QuantileFamily(
        _curved_logit, lambda x, t, rng: t + np.abs(x[1]) + np.exp(0.5 * x[0]) * rng.standard_t(4, len(t))
    ),
    "many zeros": QuantileFamily(
        _linear_logit,
        lambda x, t, rng: (rng.random(len(t)) < expit(_severity(x) + 0.5 * t)) * _log_normal(rng, 0.5 * x[0], 1),
    ),
    "count": QuantileFamily(_curved_logit, lambda x, t, rng: rng.poisson(np.exp(1 + 0.5 * x[0] + 0.3 * t))),
    "rare arm": QuantileFamily(
        lambda x: -2.7 + 0.6 * x[0] + 0.3 * x[3], lambda x, t, rng: _log_normal(rng, 0.7 * _severity(x) + 0.3 * t, 0.8)
    ),
}
TUNING_QUANTILES = {
    "costs": QuantileFamily(
        lambda x: -1.5 + 0.8 * x[2] - 0.5 * x[4], lambda x, t, rng: rng.gamma(2, np.exp(0.6 * x[2] + 0.2 * t))
    ),
}


def quantile_study(name: str, rows: int, seed: int, width: int = 8) -> pd.DataFrame:
    """Return the covariates x0, x1, ..., and the columns t and y."""
    family, rng = (QUANTILES | TUNING_QUANTILES)[name], _generator(name, rows, seed)
    x = _covariates(rng, rows, width)
    t = rng.binomial(1, expit(family.logit(x)))
    return pd.DataFrame(x.T).add_prefix("x").assign(t=t, y=family.outcome(x, t, rng))


@cache
def true_quantile_effects(name: str, levels: tuple[float, ...]) -> np.ndarray:
    family, rng = (QUANTILES | TUNING_QUANTILES)[name], _generator(name, _TRUTH_ROWS, 0)
    x = _covariates(rng, _TRUTH_ROWS)
    outcomes = [family.outcome(x, np.full(_TRUTH_ROWS, arm), rng) for arm in (0, 1)]
    control, treated = np.quantile(outcomes, levels, axis=1, method="inverted_cdf").T
    return treated - control
