"""Studies in which much of the population has hardly any counterparts in one arm.

The allowance for extrapolation was tuned on `TUNING` alone. Do not edit `REPORTING` to suit a method.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from causaldata import cps_mixtape, nsw_mixtape
from scipy.special import expit
from sklearn.base import RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.preprocessing import scale

from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.draws import Draw
from benchmarks.helpers.placebos import Placebo, one_hot, realcause, scored_rows

#: What gives each arm's mean earnings in a design on LaLonde's tables. They extrapolate in different ways.
LEARNERS: dict[str, Callable[[], RegressorMixin]] = {
    "network": partial(MLPRegressor, hidden_layer_sizes=(32,), alpha=3.0, solver="lbfgs", max_iter=60, random_state=0),
    "forest": partial(RandomForestRegressor, 50, min_samples_leaf=10, max_features=0.5, random_state=0),
    "linear": partial(Ridge, 10.0),
}
#: A placebo's logit is -3 + 4 s in the normal score s, so that over a third of the rows have scores below 0.01.
_INTERCEPT, _SLOPE = -3.0, 4.0


def _observed(frame: pd.DataFrame, score: np.ndarray, y0: np.ndarray, y1: np.ndarray, t: np.ndarray) -> Placebo:
    draw = Draw(one_hot(frame), t, np.where(t, y1, y0), y1 - y0, score)
    return Placebo(frame, draw, y0, y1)


@dataclass(frozen=True)
class _Earnings:
    """A generative model of a table: true scores, and each arm's mean earnings, shape (arms, rows)."""

    frame: pd.DataFrame
    score: np.ndarray
    means: np.ndarray


@cache
def _lalonde_model(controls: str, learner: str, data_dir: Path) -> _Earnings:
    """Fit the treatment and each arm's earnings, in the NSW trainees with the "psid" or the "cps" controls."""
    if controls == "psid":
        table = pd.read_csv(data_dir / "studies" / "nsw_psid.csv.gz")
    else:
        trainees = nsw_mixtape.load_pandas().data.query("treat == 1")
        table = pd.concat([trainees, cps_mixtape.load_pandas().data], ignore_index=True)
    frame = table.drop(columns=["data_id", "treat", "re78"]).astype(float)
    X = scale(frame)
    t = table.treat.to_numpy()
    thousands = table.re78.to_numpy(float) / 1000
    classifier = MLPClassifier((8,), alpha=1.0, solver="lbfgs", max_iter=80, random_state=0).fit(X, t)
    means = [LEARNERS[learner]().fit(X[t == arm], thousands[t == arm] / 10).predict(X) for arm in (0, 1)]
    return _Earnings(frame, classifier.predict_proba(X)[:, 1], np.maximum(10_000 * np.array(means), 500))


def lalonde(controls: str, learner: str, rng: np.random.Generator, seed: int, data_dir: Path) -> Placebo:
    """Draw treatments and earnings from models of LaLonde's table, as RealCause does. A fifth earn nothing."""
    model = _lalonde_model(controls, learner, data_dir)
    is_employed = rng.random(model.means.shape) < 0.8
    y0, y1 = model.means * is_employed / 0.8 * rng.gamma(2.0, 0.5, model.means.shape)
    return _observed(model.frame, model.score, y0, y1, rng.binomial(1, model.score))


def steep_placebo(table: str, kept: float, rng: np.random.Generator, seed: int, data_dir: Path) -> Placebo:
    """Select steeply on a real table. A share `kept` of the treated outcomes are the rows' own, the rest shuffled."""
    frame, y0, normal_scores = scored_rows(table, data_dir)
    score = expit(_INTERCEPT + _SLOPE * normal_scores)
    y1 = np.where(rng.random(len(y0)) < kept, y0, rng.permutation(y0))
    return _observed(frame, score, y0, y1, rng.binomial(1, score))


def eligibility(bend: float, rng: np.random.Generator, seed: int, data_dir: Path) -> Placebo:
    """Only the 40% with the lowest first covariate can be treated. The effect changes by `bend` along it."""
    X = rng.normal(size=(3000, 6))
    score = np.where(X[:, 0] < -0.25, expit(0.5 * X[:, 1] - 0.5), 0.0)
    y0 = X[:, 0] + 0.5 * X[:, 1] + 0.5 * np.abs(X[:, 2]) + rng.normal(size=3000)
    y1 = y0 + 1 + bend * np.tanh(X[:, 0] + 0.5)
    return _observed(pd.DataFrame(X).add_prefix("x"), score, y0, y1, rng.binomial(1, score))


def simulated(name: str, rng: np.random.Generator, seed: int, data_dir: Path) -> Placebo:
    draw = all_designs(data_dir)[name].draw(seed)
    y0 = draw.y - draw.t * draw.unit_effect
    return Placebo(pd.DataFrame(draw.X).add_prefix("x"), draw, y0, y0 + draw.unit_effect)


def psid(rng: np.random.Generator, seed: int, data_dir: Path) -> Placebo:
    return realcause(seed, data_dir)


TUNING: dict[str, Callable[..., Placebo]] = {
    "realcause_psid": psid,
    "cps_network": partial(lalonde, "cps", "network"),
    "psid_forest": partial(lalonde, "psid", "forest"),
    "psid_linear": partial(lalonde, "psid", "linear"),
    "wage_own": partial(steep_placebo, "wage", 1.0),
    "loans_half": partial(steep_placebo, "loans", 0.5),
    "stroke_half": partial(steep_placebo, "stroke", 0.5),
    "eligible_flat": partial(eligibility, 0.0),
    "acic_iid": partial(simulated, "acic_iid_101"),
}
REPORTING: dict[str, Callable[..., Placebo]] = {
    "cps_forest": partial(lalonde, "cps", "forest"),
    "cps_linear": partial(lalonde, "cps", "linear"),
    "psid_network": partial(lalonde, "psid", "network"),
    "airfare_own": partial(steep_placebo, "airfare", 1.0),
    "star_half": partial(steep_placebo, "star", 0.5),
    "job_corps_shuffled": partial(steep_placebo, "job_corps", 0.0),
    "eligible_bent": partial(eligibility, 0.25),
    "acic_nonadditive": partial(simulated, "acic_nonadditive_111"),
}
DESIGNS = TUNING | REPORTING


def poor_overlap_study(name: str, seed: int, data_dir: Path) -> Placebo:
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    return DESIGNS[name](rng, seed, data_dir)
