import dask
import dask.array as da
import dask.dataframe as dd
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost.dask
from numpy.testing import assert_allclose

import gbm_tailored as gt
from gbm_tailored._core.inputs import treatment_rows

from ..helpers import confounded


@pytest.mark.parametrize("kind", [gt.XGBoostObjective, gt.LightGBMObjective])
def test_an_objective_trains_from_a_pilot_on_a_cluster(client, kind):
    d = confounded(4000, intercept=-2.5)
    local = pd.DataFrame(d.X, columns=list("abc"))
    with client.as_current():
        frame = dd.from_pandas(local.assign(t=d.t, w=d.w), npartitions=4).persist()
        X, t, w = frame[list("abc")], frame.t, frame.w
        objective = kind(pilot=gt.fit_pilot(X, t, w))
        params, margins = objective.params(t, w), objective.margins(X)
        pd.testing.assert_series_equal(margins.compute(), pd.Series(objective.margins(local)), check_names=False)
        if kind is gt.XGBoostObjective:
            matrix = xgboost.dask.DaskDMatrix(client, X, t, weight=w, base_margin=margins)
            model = xgboost.dask.train(client, params, matrix, 5, obj=objective)
        else:
            model = lightgbm.DaskLGBMRegressor(client=client, n_estimators=5, **params)
            model.fit(X, t, sample_weight=w, init_score=margins)
        p = objective.predict(model, X).compute()
    assert_allclose(p, kind(pilot=gt.fit_pilot(local, d.t, d.w)).predict(model, local), rtol=1e-6)
    assert np.abs(p - d.p).mean() < 0.015
    with pytest.raises(ValueError, match="trained from a pilot's margins"):
        kind().predict(model, local)


@pytest.mark.filterwarnings("ignore::gbm_tailored.RawMarginWarning")
@pytest.mark.parametrize("kind", [gt.XGBoostObjective, gt.LightGBMObjective])
def test_the_swap_on_a_cluster_where_one_worker_holds_a_small_group_at_high_risk(client, kind):
    rng = np.random.default_rng(0)
    group = (np.arange(4000) < 400) & (rng.random(4000) < 0.5)
    local = pd.DataFrame({"group": group.astype(float), "t": 1 * (rng.random(4000) < np.where(group, 0.5, 0.03))})
    local.loc[::500, "group"] = 1.0  # LightGBM bins a column from one worker's rows.
    with client.as_current():
        frame = dd.from_pandas(local, npartitions=4).persist()
        X, objective = frame[["group"]], kind(base_rate=frame.t.mean())
        if kind is gt.XGBoostObjective:
            matrix = xgboost.dask.DaskDMatrix(client, X, frame.t)
            model = xgboost.dask.train(client, {"objective": "binary:logistic"}, matrix, 25, obj=objective)
        else:
            params = {"min_child_samples": 1, "min_data_in_bin": 1, "learning_rate": 0.2, "verbose": -1}
            model = lightgbm.DaskLGBMRegressor(client=client, objective=objective, n_estimators=25, **params)
            model.fit(X, frame.t)
        p = kind().predict(model, X).compute()
    assert_allclose(p, local.groupby("group").t.transform("mean"), rtol=0.1)


def test_a_large_array_is_sampled_without_moving_the_base_rate():
    d = confounded(3 * treatment_rows._SAMPLE_ROWS // 2, intercept=-4)
    X, t = da.from_array(d.X, (50_000, 2)), da.from_array(d.t, 50_000)
    with dask.config.set(scheduler="synchronous"):
        objective = gt.XGBoostObjective(pilot=gt.fit_pilot(X, t))
        p = objective.rule.inverse_link(objective.margins(X).compute())
    assert p.mean() == pytest.approx(d.t.mean(), rel=0.02) and np.abs(np.log(p / d.p)).mean() < 0.05
