"""Populations with known scores and outcomes, at any base rate, and the exact errors of IPW and Hajek in them.

Scores from one fit have an exact bias and variance in a new sample, so one fit gives an expected error.
Tune on `TUNING` alone, and do not edit `REPORTING` to suit a method.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from benchmarks.helpers import placebos
from benchmarks.helpers.designs import all_designs

TUNING = ("rare", "rare_steep", "steps", "kang_schafer", "long_tails", "tangled", *placebos.TUNING)
REPORTING = ("thresholds", "skewed", "interactions", "clinical", "proxies", "rare_spread", *placebos.REPORTING)
#: A simulated population is this large, and has this seed, which no sample has.
_POPULATION_ROWS, _POPULATION_SEED = 60_000, 10**6


@dataclass(frozen=True)
class Population:
    """Rows with their true scores `e`, mean outcomes, and the variance of an outcome about its mean.

    `X` may be a frame with categories, and `numbers` is then its one-hot form.
    """

    X: Any
    numbers: np.ndarray
    e: np.ndarray
    mu0: np.ndarray
    mu1: np.ndarray
    noise: float

    def errors(self, p: np.ndarray, rows: int) -> dict[str, float]:
        """Return the RMSE of IPW and of Hajek, from the effect in the rows drawn, for a new sample with scores `p`."""
        e, effect = self.e, self.mu1 - self.mu0

        def variance(treated: np.ndarray, control: np.ndarray, sums: tuple[float, float] = (1, 1)) -> float:
            if_treated, if_control = treated / p / sums[1] - effect, -control / (1 - p) / sums[0] - effect
            squared_weights = e / (p * sums[1]) ** 2 + (1 - e) / ((1 - p) * sums[0]) ** 2
            square = np.mean(e * if_treated**2 + (1 - e) * if_control**2 + self.noise * squared_weights)
            return float(square - np.mean(e * if_treated + (1 - e) * if_control) ** 2) / rows

        w0, w1 = (1 - e) / (1 - p), e / p
        ipw_bias = np.mean(w1 * self.mu1 - w0 * self.mu0 - effect)
        mean0, mean1 = np.average(self.mu0, weights=w0), np.average(self.mu1, weights=w1)
        hajek_variance = variance(self.mu1 - mean1, self.mu0 - mean0, (w0.mean(), w1.mean()))
        return {
            "ipw": float(np.sqrt(ipw_bias**2 + variance(self.mu1, self.mu0))),
            "hajek": float(np.sqrt((mean1 - mean0 - effect.mean()) ** 2 + hajek_variance)),
        }


@dataclass(frozen=True)
class Sample:
    X: Any
    numbers: np.ndarray
    t: np.ndarray
    #: For a real table, the position of each row in it.
    drawn: np.ndarray | None = None


def with_text_levels(frame: Any) -> Any:
    """XGBoost takes only whole numbers and text as the levels of a category."""
    return frame.assign(**{name: frame[name].cat.rename_categories(str) for name in frame.select_dtypes("category")})


def _simulated(family: str, seed: int, rows: int) -> Population:
    draw = all_designs(None)[family].draw(seed, rows)
    assert draw.score is not None and draw.mu0 is not None
    noise = np.var(draw.y - draw.mu0 - draw.t * draw.unit_effect)
    return Population(draw.X, draw.X, draw.score, draw.mu0, draw.mu0 + draw.unit_effect, float(noise))


@lru_cache(1)
def _as_designed(family: str, data_dir: Path) -> Population:
    if family not in placebos.TABLES:
        return _simulated(family, _POPULATION_SEED, _POPULATION_ROWS)
    study = placebos.placebo(family, "mild", 0, data_dir)
    assert study.draw.score is not None
    return Population(with_text_levels(study.frame), study.draw.X, study.draw.score, study.y0, study.y0, 0.0)


def draw_case(
    family: str, rate: float, spread: float, rows: int, seed: int, data_dir: Path
) -> tuple[Population, Sample]:
    """Return a population and a sample of it. Its scores average `rate`, and their logits have the sd `spread`.

    A real table is its own population, so its rows are drawn with replacement.
    """
    whole = _as_designed(family, data_dir)
    slope = spread / logit(whole.e).std()
    intercept = brentq(lambda shift: expit(shift + slope * logit(whole.e)).mean() - rate, -50, 50)
    population = replace(whole, e=expit(intercept + slope * logit(whole.e)))
    rng = np.random.default_rng([zlib.crc32(f"{family} {rate} {spread} {rows}".encode()), seed])
    if family in placebos.TABLES:
        drawn = rng.integers(len(whole.e), size=rows)
        X = whole.X.iloc[drawn].reset_index(drop=True)
        return population, Sample(X, whole.numbers[drawn], rng.binomial(1, population.e[drawn]), drawn)
    new = _simulated(family, seed, rows)
    return population, Sample(new.X, new.X, rng.binomial(1, expit(intercept + slope * logit(new.e))))
