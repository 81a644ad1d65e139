import doubleml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

import gbm_tailored as gt


def trial(n=4000):
    """Over everyone, drug adds 1 and surgery 2. Each arm draws the rows that it suits, so pairwise effects differ."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, n))
    arm = np.argmax(np.c_[np.zeros(n), a, b - 0.5] + rng.gumbel(size=(n, 3)), axis=1)
    y = a + b + (arm == 1) * (1 + a) + (arm == 2) * (2 + b) + rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "arm": np.array(["placebo", "drug", "surgery"])[arm], "y": y})


@pytest.mark.parametrize(
    "options", [{}, {"sample_weight": "w", "groups": "site", "repeats": 2, "missing_outcome": "weight"}]
)
def test_every_contrast_describes_everyone(options):
    frame = trial().assign(w=np.resize([1, 2.5], 4000), site=np.arange(4000) // 8)
    if options:
        frame.loc[frame.index % 9 == 0, "y"] = np.nan
    found = gt.compare_arms(frame, "arm", "y", reference="placebo", covariates=["a", "b"], **options)
    assert list(found) == ["drug", "surgery"] and not found.warnings and found.equality_p_value < 1e-9
    assert_allclose(
        [found["drug"].estimate, found["surgery"].estimate, found.means["placebo"].estimate], [1, 2, 0], atol=0.15
    )
    each, joint = found.table(), found.table(simultaneous=True)
    assert_allclose(
        (joint["ci_high"] - joint["estimate"]) / (each["ci_high"] - each["estimate"]), 2.2365 / 1.96, rtol=2e-3
    )


def test_matches_doubleml():
    frame = trial(1500)
    X, codes, folds = frame[["a", "b"]].to_numpy(), pd.factorize(frame.arm, sort=True)[0], list(KFold(3).split(frame))
    found = gt.compare_arms(X, codes, frame.y, LogisticRegression(), LinearRegression(), folds, reference=1, clip=0.01)
    peer = doubleml.DoubleMLAPOS(
        doubleml.DoubleMLData.from_arrays(X, frame.y.to_numpy(), codes),
        LinearRegression(),
        LogisticRegression(),
        [0, 1, 2],
        draw_sample_splitting=False,
    )
    contrasts = peer.set_sample_splitting(folds).fit().causal_contrast(1)
    assert_allclose(
        [found.table()["estimate"], found.table()["std_error"]], [contrasts.thetas, contrasts.ses], rtol=1e-6
    )


def test_columns_that_together_give_the_outcome_away_are_named():
    rng = np.random.default_rng(0)
    X, t = pd.DataFrame(rng.normal(size=(1500, 3)), columns=["age", "assets", "debts"]), rng.integers(3, size=1500)
    y = X.age + t + rng.normal(size=1500)
    with pytest.warns(gt.LeakageWarning, match="nearly determine the outcome.*'assets'"):
        gt.compare_arms(X.assign(assets=y + X.debts), t, y, folds=2)


def test_bias_that_may_remain_is_reported():
    rng = np.random.default_rng(0)
    X = rng.random((12_000, 2))
    board = np.sign(np.sin(9 * X[:, 0] + 7 * X[:, 1] ** 2) * np.sin(8 * X[:, 1] - 5 * X[:, 0]))
    t = np.where(rng.random(12_000) < 0.4 + 0.25 * board, 2, rng.integers(2, size=12_000))
    with pytest.warns(gt.BiasWarning) as caught:
        gt.compare_arms(X, t, 3 * board + rng.normal(size=12_000), folds=2)
    assert any("Arm 2" in str(warning.message) for warning in caught)


def test_an_arm_that_some_rows_never_get_is_named():
    frame = trial().assign(arm=lambda f: f.arm.mask((f.arm == "surgery") & (f.a > 0), "placebo"))
    with pytest.warns(gt.OverlapWarning, match="Arm 'surgery'"):
        assert "WARNING" in repr(gt.compare_arms(frame, "arm", "y"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"reference": "sham"}, "reference='sham' is not one of the arms.*'drug', 'placebo'"),
        ({}, {"estimand": "att"}, "a population of its own"),
        ({"arm": np.arange(300)}, {}, "from 2 to 50 values"),
        ({"arm": ["a", "b"] * 149 + ["c"] * 2}, {}, "arm 'c' has too few rows"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        gt.compare_arms(trial(300).assign(**change), "arm", "y", **options)
