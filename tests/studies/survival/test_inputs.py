import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import gbm_tailored as gt

from .studies import fit, informative, plain

FRAME = plain(60, competing=True)
WORDS = np.array(["alive", "relapse", "died"])[FRAME.status]
DAYS = pd.to_timedelta(FRAME.time, unit="D")


def estimates(frame, horizon=3, **options):
    return fit(frame, horizon, **options).table()["estimate"]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_durations_and_labels_in_any_frame(convert):
    frame = convert(FRAME.assign(time=DAYS, status=pd.Categorical(WORDS)))
    options = {"event": "relapse", "censored": "alive", "propensity": 0.5, "times": [datetime.timedelta(hours=36)]}
    result = gt.estimate_survival(frame, "t", "time", "status", datetime.timedelta(days=3), **options)
    assert_allclose(result.table()["estimate"], estimates(FRAME))
    assert result.time_unit == "days" and "at 3 days" in result.summary() and 1.5 in result.curves["time"]


@pytest.mark.parametrize(
    ("status", "options"),
    [
        (FRAME.status > 0, {}),
        ((FRAME.status > 0).astype("boolean"), {}),
        (FRAME.status, {"event": [1, 2]}),
        (FRAME.status, {"event": pd.Series([1, 2]), "censored": range(1)}),
        (1 + (FRAME.status > 0), {"event": 2, "censored": 1}),
        (FRAME.status == 0, {"event": False}),
        (np.where(FRAME.status, "dead", "alive"), {"event": "dead"}),
    ],
)
def test_codings_of_the_status(status, options):
    assert_allclose(
        estimates(FRAME.assign(status=status), **options), estimates(FRAME.assign(status=np.sign(FRAME.status)))
    )


@pytest.mark.parametrize("unit", [0.1, 0.7])
def test_a_time_that_rounds_to_the_horizon_is_at_the_horizon(unit):
    """In float32, 0.3 is a little more and 2.1 a little less."""
    frame = FRAME.assign(
        time=(unit * FRAME.time.clip(upper=3)).astype("float32"), status=FRAME.status * (FRAME.time <= 3)
    )
    assert estimates(frame, round(3 * unit, 1))[0] == pytest.approx(estimates(FRAME)[0])


def test_sparse_covariates_and_the_unit_of_time_change_nothing():
    frame = informative(400).assign(time=lambda rows: np.ceil(rows.time))
    X, options = frame[["x", "noise"]].to_numpy(), {"propensity": frame.p, "folds": 2}
    years = gt.estimate_survival(X, frame.t, frame.time, frame.status, 5, **options)
    seconds = gt.estimate_survival(sparse.csr_matrix(X), frame.t, frame.time * 1e8, frame.status, 5e8, **options)
    assert seconds.risk_difference.estimate == pytest.approx(years.risk_difference.estimate, abs=0.01)
    assert seconds.restricted_mean_treated.estimate == pytest.approx(1e8 * years.restricted_mean_treated.estimate, 0.01)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": FRAME.time - 2}, {}, "time column 'time' has .*negative values"),
        ({"time": FRAME.time.where(FRAME.index > 0)}, {}, "time column 'time' has .*missing"),
        ({"time": DAYS.where(FRAME.index > 0)}, {"horizon": pd.Timedelta(days=3)}, "time column 'time' has .*missing"),
        ({"time": FRAME.time.where(FRAME.index > 0, np.inf)}, {}, "time column 'time' has .*infinite"),
        ({"time": pd.Timestamp("2020") + DAYS}, {}, "holds dates; subtract"),
        ({"time": "long"}, {}, "time column 'time' holds text"),
        ({"time": DAYS}, {}, "holds durations, but horizon=3 has no unit"),
        ({}, {"horizon": np.timedelta64(3, "D")}, "horizon is a duration, but time column 'time' holds numbers"),
        ({"status": FRAME.status.where(FRAME.index > 0)}, {}, "status column 'status' has .*missing"),
        ({"status": 0}, {}, "status column 'status' has no event"),
        ({"status": FRAME.time / 7}, {}, "the order of the arguments is treatment, time, status"),
        ({"status": WORDS}, {}, "holds labels .* pass event="),
        ({"status": WORDS}, {"event": "relapse"}, "pass censored="),
        ({"status": WORDS}, {"event": "recurred"}, "has no event: event='recurred'"),
        ({}, {"event": []}, "event is empty"),
        ({}, {"event": 1, "censored": [0, 1]}, "both name the status 1"),
        (
            {"time": FRAME.time.clip(upper=9 - 7 * FRAME.t)},
            {},
            "beyond the follow-up of the treated arm, which ends at 2",
        ),
        ({}, {"horizon": 0.5}, "no event until horizon=0.5: the first is at 1"),
        ({}, {"horizon": 0}, "horizon must be above 0"),
        ({}, {"horizon": -1}, "horizon has .*negative"),
        ({}, {"horizon": np.nan}, "horizon has .*missing"),
        ({}, {"horizon": [1, 2]}, "horizon must be a number"),
        ({}, {"times": [1, 4]}, "times has .*beyond the horizon"),
        ({}, {"times": np.linspace(0, 3, 501)}, "times has 501 values"),
        ({}, {"covariates": ["x", "status"]}, "is the status, so it must not be among the covariates"),
        ({"dead": FRAME.status}, {}, "'dead' of X is a copy of the outcome"),
    ],
)
def test_errors_name_the_cause(columns, options, message):
    with pytest.raises(ValueError, match=message):
        estimates(FRAME.assign(**columns), **options)


@pytest.mark.parametrize(
    ("status", "options"), [(1 + (FRAME.status > 0), {}), (WORDS, {"event": "relapse", "censored": "living"})]
)
def test_a_status_without_its_censored_value_is_questioned(status, options):
    with pytest.warns(gt.DataWarning, match="No row is censored"):
        fit(FRAME.assign(status=status), 3, **options)
    assert not fit(FRAME.assign(status=status), 3, **options | {"censored": []}).warnings


def test_few_rows_at_risk():
    frame = plain(200)
    with pytest.warns(gt.SmallSampleWarning, match="Few rows at risk: the control arm") as caught:
        fit(frame, 10)
    assert caught[0].filename.endswith("studies.py") and not fit(frame, 4).warnings


def test_extreme_censoring_weights():
    frame = plain(1500)
    late = frame.index % 3 == 0
    is_cut = late & (frame.time > 2)
    frame = frame.assign(x=late, time=frame.time.mask(is_cut, 2), status=frame.status.mask(is_cut, 0))
    with pytest.warns(gt.OverlapWarning, match="Extreme censoring weights"):
        fit(frame, 5)
    assert not fit(frame, 2).warnings


def test_an_arm_without_events_has_an_interval_but_no_ratio():
    frame = plain().assign(status=lambda rows: rows.status * (1 - rows.t))
    with pytest.warns(gt.SmallSampleWarning, match="events"):
        result = fit(frame)
    assert result.risk_treated.estimate == 0 and 0.01 < result.risk_treated.conf_int()[1] < 0.05
    assert "Risk ratio" not in result.summary() + result.to_html()
    with pytest.raises(ValueError, match="no risk ratio"):
        result.ratio()
    with pytest.raises(ValueError, match="pass the weights to a Cox model"):
        result.ratio("hazard")
