"""Identities that every member of a result must obey, under each pair of options."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import gbm_tailored as gt

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")

OPTIONS = {
    "att": {"estimand": "att"},
    "ato": {"estimand": "ato"},
    "weights": {"sample_weight": "w"},
    "clusters": {"groups": "site"},
    "named clusters": {"groups": "site", "covariates": ["a", "band", "site"]},
    "missing": {"missing_outcome": "weight"},
    "known": {"propensity": "p", "propensity_model": None},
    "repeats": {"repeats": 2},
    "clip": {"clip": 0.2},
    "trim": {"trim": 0.2},
    "recalibrate": {"recalibrate": True},
}
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]].keys() and pair != ("clip", "trim")
]
ESTIMATES = ("aipw", "hajek", "sample_effect", "tmle", "unadjusted")


def table(pair, rows=480):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=rows), "band": rng.integers(2, size=rows), "site": np.arange(rows) % 24})
    frame["p"] = expit(0.8 * frame.a - 0.3)
    frame["t"] = rng.binomial(1, frame.p)
    frame["y"] = rng.binomial(1, expit(0.5 * frame.a + 0.6 * frame.t - 0.3)).astype(float)
    frame["w"], frame["n"] = rng.uniform(0.5, 2, rows), rng.integers(1, 4, rows)
    return frame.assign(y=frame.y.mask(np.arange(rows) % 7 == 0)) if "missing" in pair else frame


def options_of(pair):
    return {"covariates": ["a", "band"], "folds": 2} | OPTIONS[pair[0]] | OPTIONS[pair[1]]


def analyse(frame, pair, **changes):
    models = {"propensity_model": LogisticRegression(tol=1e-9), "outcome_model": LinearRegression()}
    return gt.estimate_effect(frame, "t", "y", **models | options_of(pair) | changes)


def intervals(result):
    """Return the limits of every effect that a result offers."""
    bounds, subgroups = result.sensitivity(), result.by("band")
    rows = [getattr(result, name).conf_int() for name in ESTIMATES]
    rows += [(bounds.lower, bounds.upper), (bounds.ci_lower, bounds.ci_upper)]
    return np.array([*rows, *zip(subgroups["ci_low"], subgroups["ci_high"], strict=True)])


def mirrored(limits):
    return -np.flip(limits, axis=-1)


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_identities(pair):
    frame = table(pair)
    result = analyse(frame, pair)
    limits = intervals(result)
    assert np.isfinite(limits).all()
    assert result.mean_treated.estimate - result.mean_control.estimate == pytest.approx(result.aipw.estimate)

    recoded = analyse(frame.assign(y=1 - frame.y), pair)
    assert_allclose(intervals(recoded), mirrored(limits), atol=1e-6)
    assert_allclose(recoded.mean_treated.conf_int(), 1 + mirrored(result.mean_treated.conf_int()), atol=1e-6)
    assert_allclose(np.log(recoded.ratio("odds").conf_int()), mirrored(np.log(result.ratio("odds").conf_int())), 1e-5)
    assert_allclose(recoded.pseudo_outcome, -result.pseudo_outcome, atol=1e-5)
    assert_allclose(recoded.weights, result.weights, atol=1e-5)

    estimand = {"att": "atc"}.get(result.estimand, result.estimand)
    swapped = analyse(frame.assign(t=1 - frame.t, p=1 - frame.p), pair, estimand=estimand)
    assert_allclose(intervals(swapped), mirrored(limits), atol=2e-3)
    assert (swapped.n_treated, swapped.n_missing_outcome) == (result.n_control, result.n_missing_outcome)


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if "weights" not in pair][::3], ids=" + ".join)
def test_counts_are_repeated_rows(pair):
    frame = table(pair)
    counted = analyse(frame, pair, sample_weight="n", weight_kind="count")
    repeated = analyse(frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True), pair)
    assert_allclose(intervals(counted), intervals(repeated), atol=0.03)
    assert (counted.n_treated, counted.n_missing_outcome) == (repeated.n_treated, repeated.n_missing_outcome)
    assert np.sum(counted.weights) == pytest.approx(np.sum(repeated.weights), rel=0.05)
