import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gbm_tailored as gt

from ..helpers import confounded


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier])
@pytest.mark.parametrize("pilot", [False, True])
def test_the_stock_arguments_reach_the_cluster_in_the_rules_units(client, all_workers_train, kind, pilot):
    d = confounded(6000, intercept=-3)
    table = pd.DataFrame(d.X, columns=list("abc")).assign(t=d.t, y=d.y)
    stock = {"subsample": 0.8, "colsample_bytree": 0.7, "min_child_weight": 5, "reg_lambda": 1, "reg_alpha": 0.5}

    def scores(**settings):
        model = kind(n_estimators=30, regression_start=pilot, **settings)
        with client.as_current():
            frame = dd.from_pandas(table, npartitions=4)
            result = gt.dask.estimate_effect(
                frame, "t", "y", propensity_model=model, folds=2, recalibrate=False, progress=False
            )
            return np.asarray(result.propensity.compute())

    assert np.corrcoef(scores(**stock), d.p)[0, 1] > 0.6
    if not pilot:  # No leaf can hold more than the whole table's Hessian, which is about 200 in log-loss's units.
        assert scores(min_child_weight=200).std() < 0.1 * d.p.std()
