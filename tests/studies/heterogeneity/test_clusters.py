"""Studies whose covariates name the clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression, Ridge

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates

from .conftest import distance

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def hospitals(count, size, seed=0):
    """A hospital's level adds to the outcome, and to the treatment's logit. The seed changes only its patients."""
    hospital, rng = np.repeat(np.arange(count), size), np.random.default_rng([1, seed])
    level, x = np.random.default_rng(0).normal(size=count)[hospital], rng.normal(size=count * size)
    t, mu0, truth = rng.binomial(1, expit(level)), x + 2 * level, 1 + (x > 0)
    y = mu0 + t * truth + 0.5 * rng.normal(size=len(t))
    return pd.DataFrame({"x": x, "hospital": hospital, "t": t, "y": y, "mu0": mu0, "truth": truth})


def analyse(frame, *models, **options):
    return gt.estimate_effect(frame, "t", "y", *models, covariates=["x", "hospital"], groups="hospital", **options)


def test_small_clusters_keep_their_levels_and_the_effect_within_them():
    study, new = hospitals(200, 8), hospitals(200, 8, seed=1)
    result = analyse(study, folds=2)
    found, effects = result.predict(new), result.conditional_effects()
    assert distance(found["mu0"], new.mu0) < 0.45
    for predicted in (found["mu1"] - found["mu0"], effects.predict(new)):
        assert predicted.mean() == pytest.approx(1.5, abs=0.12)
    assert distance(effects.predict(new), new.truth) < 0.35 and effects.ranking.conf_int()[0] > 0
    rule = effects.policy(1.5, max_depth=1)
    for gain, treat in ((rule.gain, rule.predict(new)), (result.policy_gain(study.x > 0, 1.5), new.x > 0)):
        assert gain.estimate == pytest.approx(np.mean(treat * (new.truth - 1.5)), abs=2.5 * gain.std_error)
    elsewhere = result.predict(new.assign(hospital=-1))
    assert elsewhere["outside_overlap"].all() and elsewhere["mu0"].mean() == pytest.approx(new.mu0.mean(), abs=0.5)


@pytest.mark.parametrize("coding", [np.asarray, sparse.csr_matrix])
def test_dummies_name_a_cluster_too(coding, monkeypatch):
    """The outcome model is shrunk to a constant, so only the added levels can follow the hospitals."""
    monkeypatch.setattr(covariates, "DENSE_CELLS", 100)
    study = hospitals(10, 40).assign(y=lambda f: f.mu0 - f.x + f.t)
    X = coding(pd.get_dummies(study.hospital, drop_first=True).to_numpy(float))
    options = {"groups": study.hospital, "propensity": 0.5, "folds": 2, "repeats": 2}
    found = gt.estimate_effect(X, study.t, study.y, None, Ridge(1e9), **options).predict(X)
    assert distance(found["mu0"], study.mu0 - study.x) < 0.1
    assert found["mu1"].mean() - found["mu0"].mean() == pytest.approx(1, abs=0.1)


def test_a_rule_can_name_large_clusters():
    study = hospitals(12, 150).assign(y=lambda f: f.y + f.t * (3 * (f.hospital < 4) - f.truth))
    effects = analyse(study, folds=2).conditional_effects()
    assert distance(effects.predict(study), 3 * (study.hospital < 4)) < 0.4
    assert effects.ranking.p_value < 0.05
    assert effects.policy(1.5, max_depth=1).conditions() == ["hospital is 0 or 1 or 2 or 3"]


def test_a_row_is_not_ranked_by_the_noise_of_its_twin():
    """Both twins have the same pseudo-outcome: the difference of their outcomes."""
    rng = np.random.default_rng(0)
    twins = pd.DataFrame({"hospital": np.arange(602) // 2, "t": np.arange(602) % 2})
    twins = twins.assign(x=rng.normal(size=602), y=rng.normal(size=602))
    ranking = analyse(twins, None, Ridge(), propensity=0.5, folds=3).conditional_effects(model=Ridge()).ranking
    assert abs(ranking.estimate) < 2.5 * ranking.std_error


def test_the_name_of_a_cluster_that_was_treated_whole_is_not_read():
    study = hospitals(40, 20).assign(t=lambda f: f.hospital % 2)
    study = study.assign(y=study.x + study.t * study.truth + np.random.default_rng(0).normal(size=800))
    result, new = analyse(study, propensity=0.5, folds=2), study[["x"]].assign(hospital=-1)
    unnamed = gt.estimate_effect(study, "t", "y", covariates=["x"], groups="hospital", propensity=0.5, folds=2)
    for table in (new, new[["x"]], new.to_numpy()):
        assert not result.predict(table)["outside_overlap"].any()
        assert distance(result.predict(table)["mu1"], unnamed.predict(new)["mu1"]) < 0.1
    effects = pickle.loads(pickle.dumps(result.conditional_effects()))
    assert effects.covariates == ("x",) and distance(effects.predict(new), study.truth) < 0.4
    assert_array_equal(result.conditional_effects("x").predict(new), effects.predict(new))
    by_hand = LinearRegression().fit(study[["x"]], result.pseudo_outcome)
    assert_allclose(result.conditional_effects(model=LinearRegression()).model.coef_, by_hand.coef_)
    with pytest.raises(ValueError, match=r"cannot be learnt by 'hospital'.*traits"):
        result.conditional_effects("hospital")
