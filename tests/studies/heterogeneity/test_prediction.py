import gzip
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates

from ...compatibility import record_results
from ...helpers import ROOT, reads_released_pickles
from .conftest import COVARIATES, analyse, distance


def test_new_rows_get_their_true_scores_and_outcomes(result, new):
    found, mu0 = result.predict(new), new.age / 20 + new.member
    assert found.columns == ["propensity", "mu0", "mu1", "outside_overlap"]
    assert distance(found["propensity"], new.score) < 0.06
    assert distance(found["mu0"], mu0) < 0.2 and distance(found["mu1"], mu0 + new.truth) < 0.25
    assert found["outside_overlap"].mean() < 0.01


def test_columns_are_matched_by_name_and_labels_by_value(result, new):
    expected = result.predict(new[:50]).to_frame()
    recoded = new[:50].astype({"city": pd.CategoricalDtype(["Pune", "Rome", "Oslo", "Lyon"]), "member": int})
    for table in (recoded.iloc[:, ::-1], pl.from_pandas(new[:50]), new[COVARIATES][:50].to_numpy()):
        pd.testing.assert_frame_equal(result.predict(table).to_frame(), expected)
    assert result.predict(new[7:8])["mu1"][0] == pytest.approx(expected.mu1[7])
    with pytest.raises(ValueError, match=r"X lacks covariates.*'age'"):
        result.predict(new.drop(columns="age"))
    with pytest.raises(ValueError, match=r"'age' of X holds text"):
        result.predict(new.assign(age="old"))
    for record in (new.iloc[0], new.iloc[0].to_dict(), new[:2].to_dict("records")):
        with pytest.raises(ValueError, match="for one record"):
            result.predict(record)


def test_rows_unlike_the_study_are_flagged(result, new):
    rows = new[:5].assign(age=[50, 150, np.nan, 50, 50], city=["Oslo"] * 3 + ["Rome", "Oslo"])
    with pytest.warns(gt.DataWarning, match="Rome"):
        found = result.predict(rows.assign(income=[50, 50, 50, 50, np.nan]))
    assert found["outside_overlap"].tolist() == [False, True, True, True, False]


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_a_region_without_treated_rows_is_flagged_and_so_is_a_trimmed_one():
    rng = np.random.default_rng(0)
    X, y = rng.uniform(-1, 1, (2000, 2)), rng.normal(size=2000)
    never = gt.estimate_effect(X, rng.binomial(1, 0.5 * (X[:, 0] > -0.4)), y, folds=2)
    assert never.predict([[-0.8, 0], [0.5, 0]])["outside_overlap"].tolist() == [True, False]
    trimmed = gt.estimate_effect(X, rng.binomial(1, expit(2.5 * X[:, 0])), y, LogisticRegression(), trim=0.2, folds=2)
    assert trimmed.predict([[-0.8, 0], [0, 0], [0.8, 0]])["outside_overlap"].tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore::gbm_tailored.BalanceWarning")
def test_known_scores_carry_over(study, new, result):
    assert_array_equal(analyse(study[:300], propensity=0.5).predict(new[:3])["propensity"], 0.5)
    by_column = analyse(study[:300], propensity="score")
    assert_array_equal(by_column.predict(new)["propensity"], new.score)
    assert_array_equal(by_column.predict(new[COVARIATES], propensity=new.score)["propensity"], new.score)
    with pytest.warns(gt.DataWarning, match="propensity="):
        assert np.isnan(by_column.predict(new[COVARIATES])["propensity"]).all()
    with pytest.raises(ValueError, match="propensity"):
        by_column.predict(new, propensity=[0.5, 0.5])
    with pytest.raises(ValueError, match="fitted models give them"):
        result.predict(new, propensity=0.5)


@pytest.mark.filterwarnings("ignore::gbm_tailored.BalanceWarning")
def test_models_that_pick_their_own_columns_read_the_new_frame(study, new):
    def pipeline(model):
        return make_pipeline(make_column_transformer((OneHotEncoder(), ["city"]), ("passthrough", ["age"])), model)

    found = analyse(study, pipeline(LogisticRegression(max_iter=500)), pipeline(LinearRegression())).predict(new)
    direct = pipeline(LinearRegression()).fit(study[study.t == 1], study.y[study.t == 1])
    assert_allclose(found["mu1"], direct.predict(new), atol=0.02)


def test_a_sparse_table_gives_what_its_dense_form_does(data, monkeypatch):
    X = np.where(data.X > 0, data.X, 0)
    monkeypatch.setattr(covariates, "DENSE_CELLS", 100)
    result = gt.estimate_effect(sparse.csr_matrix(X), data.t, data.y + 2 * data.t * X[:, 0], folds=2)
    rows = np.r_[X[:20], [[99, 0, 0]]]
    found = result.predict(sparse.csr_matrix(rows))
    assert_allclose(found["mu1"], result.predict(rows)["mu1"])
    assert found["outside_overlap"][-1] and found["outside_overlap"].sum() < 3
    effects = result.conditional_effects(["x0"])
    assert_allclose(effects.predict(sparse.csr_matrix(rows)), effects.predict(rows[:, :1]))
    assert str(effects.policy(cost=3)).startswith("Treat if x0 > ")


@pytest.mark.filterwarnings("ignore")
@reads_released_pickles
def test_results_of_earlier_releases():
    released = pickle.loads(gzip.decompress((ROOT / "tests/fixtures/0f921e3/objects.pickle.gz").read_bytes()))
    X = record_results.study()[0]
    for name in ("result default", "result with options", "result of given models"):
        result = released[name]
        rows = X[: len(result.mu0)]
        assert np.corrcoef(result.predict(rows)["mu0"], result.mu0)[0, 1] > 0.6
        assert result.policy_gain(np.ones(len(rows))).estimate == pytest.approx(result.aipw.estimate)
        effects = result.conditional_effects()
        assert effects.predict(rows).mean() == pytest.approx(result.aipw.estimate, abs=2 * result.aipw.std_error)
        assert np.isfinite(effects.policy().gain.std_error)
    oldest = pickle.loads((ROOT / "tests/fixtures/6043c8f/result.pickle").read_bytes())
    for call in (lambda: oldest.predict(X), oldest.conditional_effects, lambda: oldest.policy_gain([True])):
        with pytest.raises(ValueError, match="run estimate_effect again"):
            call()
