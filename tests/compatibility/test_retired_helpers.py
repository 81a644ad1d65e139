"""The helpers that 6043c8f offered, and that nothing in the package calls, still do their jobs."""

from types import SimpleNamespace
from unittest.mock import Mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import gbm_tailored as gt
from gbm_tailored._core.inputs.encoding import read_covariates
from gbm_tailored._core.rows.blocks import Blocks
from gbm_tailored._core.rows.records import Study
from gbm_tailored.cross_fitting import cross_fit_outcomes, cross_fit_scores
from gbm_tailored.models.outcome import cross_fit_default_outcomes
from gbm_tailored.models.outcome_linear import LinearPart, OutcomeScale
from gbm_tailored.studies.pipeline.options import Options

from ..dask.clusters import QUICK, local_cluster
from ..helpers import confounded

FIRST, SECOND = np.split(np.arange(1000), 2)
HALVES = [(FIRST, SECOND), (SECOND, FIRST)]


def study_of(data):
    return Study(X=read_covariates(data.X), t=data.t, y=data.y, w=np.ones(len(data.t)))


def error_of(predicted, data):
    return np.abs(predicted - np.array([data.mu0, data.mu1])).mean()


def test_the_ridge_regression_finds_a_product():
    data = confounded(10_000)
    product = data.X[:, 1] * data.X[:, 2]
    data = SimpleNamespace(X=data.X, t=data.t, y=data.y + product, mu0=data.mu0 + product, mu1=data.mu1 + product)
    study = study_of(data)
    scale = OutcomeScale.learn(Blocks(study))
    model = LinearPart.fit(Blocks(study), scale)
    assert model.products.pairs[:, 0].tolist() == [1, 2]
    assert error_of(scale.outcome(model.margins(study.X)), data) < 0.05


def test_scores_are_those_of_the_public_function(data):
    model = gt.TailoredLogisticRegression()
    tick = Mock()
    scores = cross_fit_scores(model, data.X, study_of(data), HALVES, 0, tick)
    assert_allclose(scores, gt.cross_fit_propensity(data.X, data.t, model, HALVES))
    assert tick.call_count == 2


def test_outcomes_are_near_the_true_ones(data):
    study = study_of(data)
    assert error_of(cross_fit_outcomes(LinearRegression(), data.X, study, HALVES, 0, list), data) < 0.2
    assert error_of(cross_fit_default_outcomes(study, HALVES, None, list), data) < 0.2


@pytest.mark.slow
def test_a_frame_is_read_and_cross_fitted_on_a_cluster(data):
    from gbm_tailored.dask.cluster import Cluster
    from gbm_tailored.dask.frames import Layout, read_partitions
    from gbm_tailored.dask.training import cross_fit

    table = pd.DataFrame(data.X, columns=["a", "b", "c"]).assign(t=data.t, y=data.y, w=data.w)
    layout = Layout(["a", "b", "c"], "t", "y", "w", None)
    assert len(layout.columns(table)) == 3
    assert_allclose(layout.weights(table), data.w)
    with local_cluster(processes=False) as client:
        frame = dd.from_pandas(table, npartitions=2)
        sample, schema, indexes = read_partitions(Cluster(client), frame, layout, Options(), None, 2, 0)
        fitted = cross_fit(sample, schema, QUICK, 2, list)
        predicted = np.hstack(fitted.each(lambda rows: np.array([rows.p, rows.mu0, rows.mu1])))
    assert len(indexes) == 2
    assert np.abs(predicted[0] - data.p).mean() < 0.1
    assert error_of(predicted[1:], data) < 0.25
