import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gbm_tailored as gt


def wavy_study(rows=3000, columns=4, seed=0):
    """The truth rises with column 0 and falls with column 1, but neither everywhere."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    logits = X[:, 0] + 1.5 * np.sin(3 * X[:, 0]) - X[:, 1] + X[:, 1] * X[:, 2] + np.abs(X[:, 0] + X[:, 3]) - 2
    t = rng.binomial(1, expit(logits))
    X[::17, 0] = np.nan
    return X, t


def steps_along(model, X, column):
    """Return the changes of 30 rows' scores as one column runs over a grid."""
    grid = np.linspace(-4, 4, 81)
    rows = np.repeat(X[:30], len(grid), axis=0)
    rows[:, column] = np.tile(grid, 30)
    return np.diff(model.predict_proba(rows)[:, 1].reshape(30, -1))


@pytest.mark.parametrize(("rows", "columns"), [(3000, 4), (40_000, 4), (1000, 320)])
@pytest.mark.parametrize("signs", [{0: 1, 1: -1}, {0: -1, 1: 1}, {0: 1, 1: -1, 2: 1, 3: -1}])
def test_the_scores_move_only_in_the_given_directions(rows, columns, signs):
    X, t = wavy_study(rows, columns)
    pilot = gt.fit_pilot(X, t, monotone_constraints=[signs.get(column, 0) for column in range(columns)])
    for column, sign in signs.items():
        steps = sign * steps_along(pilot, X, column)
        assert steps.min() >= -1e-12 and pilot.terms.is_monotone(column, sign)
    assert pilot.predict_proba(X)[:, 1].mean() == pytest.approx(t.mean(), abs=0.02)


def test_a_constraint_keeps_the_slope_that_obeys_it():
    X, t = wavy_study()
    free = gt.fit_pilot(X, t)
    assert steps_along(free, X, 0).min() < -1e-3 and not free.terms.is_monotone(0, 1)
    constrained = gt.fit_pilot(X, t, monotone_constraints="(1,0,0,0)")
    assert steps_along(constrained, X, 0).sum(axis=1).mean() > 0.3


@pytest.mark.parametrize(
    ("constraints", "message"),
    [([1, 0, 0], "3 entries"), ([2, 0], "only 1, -1 and 0"), ({"city": 1}, "categories"), ({"height": 1}, "height")],
)
def test_bad_constraints(frame, constraints, message):
    with pytest.raises(ValueError, match=message):
        gt.fit_pilot(pd.DataFrame(frame[["age", "city"]]), frame.treated, monotone_constraints=constraints)
