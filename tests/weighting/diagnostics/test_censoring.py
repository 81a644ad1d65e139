import numpy as np
import pandas as pd
import pytest
from lifelines import datasets

import gbm_tailored as gt
from gbm_tailored._core.inputs.encoding import read_covariates
from gbm_tailored._core.rows.blocks import Blocks
from gbm_tailored._core.rows.records import Study
from gbm_tailored.weighting.diagnostics.censoring import censored_outcome


def alarms(frame, outcome, named=True):
    frame = frame.dropna(subset=outcome)
    X, rows = read_covariates(frame.drop(columns=outcome)), len(frame)
    study = Study(X=X, t=np.arange(rows) % 2, y=frame[outcome].to_numpy(float), w=np.ones(rows))
    return [str(found) for found in censored_outcome(Blocks(study), X.schema, outcome if named else None)]


def test_estimate_effect_points_to_estimate_survival():
    rossi = datasets.load_rossi()
    with pytest.warns(gt.TailoredWarning) as caught:
        gt.estimate_effect(rossi, "fin", "week", propensity=0.5, folds=2)
    assert any("status in column 'arrest'" in str(w.message) and w.category is gt.DataWarning for w in caught)


@pytest.mark.parametrize(
    ("time", "status", "is_alarm"),
    [
        ("time", "status", True),
        ("tenure", "Churn", True),
        ("relapseDays", "relapse_event", True),
        ("OS_MONTHS", "OS_STATUS", True),
        ("time", "marital_status", False),
        ("days_in_hospital", "prior_event", False),
        ("income", "status", False),
    ],
)
def test_names(time, status, is_alarm):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({time: rng.exponential(size=100), status: rng.choice(["a", "b"], 100)})
    assert bool(alarms(frame, time)) == is_alarm
    assert not alarms(frame.assign(**{time: frame[time] - 1}), time)


def test_a_fixed_end_needs_no_names_and_a_ceiling_is_none():
    rng = np.random.default_rng(0)
    onset, skilled = rng.exponential(size=2000), rng.random(2000) < 0.5
    assert alarms(pd.DataFrame({"y": np.minimum(onset, 1), "a": skilled, "b": onset < 1}), "y", named=False)
    assert not alarms(pd.DataFrame({"y": np.minimum(onset + 3 * skilled, 4), "a": skilled}), "y", named=False)
