import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt

from ..helpers import confounded
from ..studies.survival.studies import fit, informative
from .clusters import from_parts

pytestmark = pytest.mark.xdist_group("dask")


@pytest.mark.slow
def test_curves_as_in_memory(client):
    """With labels, durations, clusters among the covariates, an empty partition, and one without an event."""
    local = informative().assign(ward=np.arange(3000) % 100).sort_values("status")
    coded = local.assign(time=pd.to_timedelta(local.time, unit="D"), status=np.where(local.status, "dead", "alive"))
    frame = from_parts(coded[:300], coded[:0], coded[300:])
    options = {"groups": "ward", "covariates": ["x", "ward"], "estimand": "att", "folds": 2, "propensity": "p"}
    horizon = pd.Timedelta(days=5)
    result = gt.dask.estimate_survival(frame, "t", "time", "status", horizon, client=client, event="dead", **options)
    twin = fit(local, **options)
    assert (np.abs(result.table()["estimate"] - twin.table()["estimate"]) < twin.table()["std_error"]).all()
    assert_allclose(result.table()["std_error"], twin.table()["std_error"], rtol=0.2)
    assert_allclose(result.curves["difference"], twin.curves["difference"], atol=twin.risk_difference.std_error)
    assert result.follow_up.to_records() == twin.follow_up.to_records()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    with pytest.raises(ValueError, match="pickled from a cluster"):
        copy.by("x")


def test_quantiles_as_in_memory(client):
    d = confounded(2000)
    local = pd.DataFrame(d.X).add_prefix("x").assign(t=d.t, y=d.y, p=d.p, ward=np.arange(2000) % 100)
    options = {"propensity": "p", "folds": 2, "groups": "ward", "covariates": ["x0", "x1", "ward"]}
    ours = gt.dask.estimate_effect(dd.from_pandas(local, 2), "t", "y", client=client, **options).quantile_effects(0.5)
    twin = gt.estimate_effect(local, "t", "y", **options).quantile_effects(0.5)
    assert abs(ours["estimate"] - twin["estimate"]) < twin["std_error"]
    assert_allclose(ours["std_error"], twin["std_error"], rtol=0.3)
