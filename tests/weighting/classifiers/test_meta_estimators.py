import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gbm_tailored as gt

from ...helpers import SKLEARN_VERSION, confounded

LGBM = gt.TailoredLGBMClassifier
pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning")

META = {
    "calibrated": lambda model, d: CalibratedClassifierCV(model, cv=3),
    "calibrated once, in a pipeline": lambda model, d: CalibratedClassifierCV(
        make_pipeline(StandardScaler(), model), cv=3, ensemble=False
    ),
    "calibrated, frozen": lambda model, d: CalibratedClassifierCV(FrozenEstimator(model.fit(d.X, d.t))),
    "bagged": lambda model, d: BaggingClassifier(model, 3, random_state=0),
    "voting": lambda model, d: VotingClassifier([("ours", model)], voting="soft"),
    "stacked": lambda model, d: StackingClassifier([("ours", model)], cv=2),
    "one against the rest": lambda model, d: OneVsRestClassifier(model),
}


@pytest.mark.parametrize("meta", META)
def test_probabilities_are_sound_inside_meta_estimators(meta):
    d, other = confounded(4000, 0, strength=2), confounded(4000, 1, strength=2)
    model = LGBM(decision_scale="logit" if "calibrated" in meta else "margin")
    p = META[meta](model, other).fit(d.X, d.t).predict_proba(d.X)[:, 1]
    alone = LGBM().fit(other.X, other.t).predict_proba(d.X)[:, 1]
    assert np.abs(p - d.p).mean() < (1.3 if meta == "stacked" else 1.05) * np.abs(alone - d.p).mean()


@pytest.mark.parametrize("kind", [LGBM, gt.TailoredXGBClassifier, gt.TailoredLogisticRegression])
def test_the_two_scales_of_decision_function(kind, data):
    model = kind().fit(data.X, data.t)
    p = model.predict_proba(data.X)[:, 1]
    assert_allclose(model.rule_.inverse_link(model.decision_function(data.X)), p)
    assert_allclose(expit(model.set_params(decision_scale="logit").decision_function(data.X)), p)
    with pytest.raises(ValueError, match="decision_scale"):
        kind(decision_scale="probability").fit(data.X, data.t)


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_calibrator_gives_the_same_scores_wherever_it_runs(backend, frozen, data):
    def calibrated(scale, n_jobs):
        model = LGBM(n_estimators=20, decision_scale=scale)
        if frozen:
            model = FrozenEstimator(model.fit(data.X, data.t))
        with parallel_config(backend):
            calibrator = CalibratedClassifierCV(model, cv=2, n_jobs=n_jobs).fit(data.X, data.t)
        return calibrator.predict_proba(data.X)[:, 1]

    assert_array_equal(calibrated("logit", 1), calibrated("logit", 2))
    reads_margins = SKLEARN_VERSION < (1, 10)  # Later calibrators read predict_proba.
    on_margins = []
    for n_jobs in (1, 2):
        with pytest.warns(gt.RawMarginWarning, match='decision_scale="logit"') if reads_margins else nullcontext():
            on_margins.append(calibrated("margin", n_jobs))
    assert_array_equal(*on_margins)


def test_a_released_calibrator_keeps_its_logits(data):
    """The first releases marked a calibrator's own copies, and had no decision_scale."""
    fitted = LGBM(n_estimators=5, decision_scale="logit").fit(data.X, data.t)
    released = vars(fitted) | {"_knows_calibrators": True, "_belongs_to_calibrator": True}
    del released["decision_scale"]
    opened = LGBM.__new__(LGBM)
    opened.__setstate__(released)
    for model in (opened, pickle.loads(pickle.dumps(opened))):
        assert_array_equal(model.decision_function(data.X), fitted.decision_function(data.X))
