"""A program loads only the floors that it uses."""

import pickle

import gbm_tailored as gt

from .helpers import run_python

DATA = """
import sys
import numpy as np
import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 2))
t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
y = t + X[:, 0]
"""
#: Prints the package's floors that are loaded, on one line.
FLOORS = """
print(*sorted({name.split(".")[1] for name in sys.modules if name.startswith("gbm_tailored.")}))
"""


def test_the_plugin_loads_nothing_above_it_and_the_wrappers_load_no_study():
    training = """
import lightgbm, xgboost

objective = gt.XGBoostObjective()
booster = xgboost.train(objective.params(t), xgboost.DMatrix(X, t), 3, obj=objective)
objective.predict(booster, X)
objective = gt.LightGBMObjective(pilot=gt.fit_pilot(X, t))
booster = lightgbm.train(objective.params(t), lightgbm.Dataset(X, t, init_score=objective.margins(X)), 3)
objective.predict(booster, X)
"""
    weighting = """
p = gt.balance_scores(X, t, gt.cross_fit_propensity(X, t, folds=2))
gt.ipw(t, y, p), gt.hajek(t, y, p), gt.aipw(t, y, p, X[:, 0], X[:, 0] + 1), gt.diagnose(X, t, p)
"""
    printed = run_python("-c", DATA + training + FLOORS + weighting + FLOORS).splitlines()
    assert [line for line in printed if line.startswith("_co")] == ["_core plugin", "_core plugin weighting"]


def test_a_pickled_objective_opens_without_scikit_learn_or_a_frame_library():
    script = f"""
import pickle, sys

objective = pickle.loads({pickle.dumps(gt.XGBoostObjective())!r})
objective.params([0, 1, 1]), objective.rule.derivatives([1.0], [0.0])
assert not {{"sklearn", "pandas", "polars", "narwhals", "dask"}} & set(sys.modules)
"""
    assert run_python("-c", script + FLOORS).split() == ["_core", "plugin"]


def test_each_public_name_is_there():
    assert set(gt._HOMES) <= set(dir(gt))
    assert [getattr(gt, name).__name__ for name in gt.__all__] == gt.__all__
