import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version
from sklearn.exceptions import NotFittedError

import gbm_tailored as gt
from gbm_tailored.weighting.classifiers import storage

from ...helpers import ROOT, reads_released_pickles, run_python

KINDS = {"xgboost": gt.TailoredXGBClassifier, "lightgbm": gt.TailoredLGBMClassifier}
both = pytest.mark.parametrize("kind", KINDS.values())
FIXTURES = ROOT / "tests" / "fixtures"


@both
def test_predicts_identically_in_a_new_process(kind, frame, tmp_path):
    X = frame.drop(columns=["treated", "outcome"]).rename(columns={"age": "âge [y]", "smoker": 7})
    rule = gt.make_rule(weight=lambda p: 1 / (p * (1 - p)) ** 2, name="squared")
    model = kind(rule, max_depth=np.int64(2)).fit(X, frame.treated.map({0: "non", 1: "oui"}))
    model.save_model(tmp_path / "model.json")
    X.to_pickle(tmp_path / "X.pkl")
    script = f"""
import sys, numpy, pandas, gbm_tailored as gt
model, X = gt.{kind.__name__}.load_model(sys.argv[1] + "/model.json"), pandas.read_pickle(sys.argv[1] + "/X.pkl")
numpy.savez(sys.argv[1] + "/out", p=model.predict_proba(X), labels=model.predict(X).astype(str))
"""
    run_python("-c", script, tmp_path)
    assert_array_equal(np.load(tmp_path / "out.npz")["p"], model.predict_proba(X))
    assert_array_equal(np.load(tmp_path / "out.npz")["labels"], model.predict(X))

    in_place = kind()
    in_place.load_model(tmp_path / "model.json")
    assert in_place.get_params() == model.get_params() and in_place.start_ == model.start_
    assert_allclose(in_place.feature_importances_, model.feature_importances_, rtol=1e-5)


@both
@pytest.mark.parametrize("labels", [[False, True], [-1, 1], [0.5, 2.5], ["a", "bb"]])
def test_labels_keep_their_type(kind, labels, data, tmp_path):
    y = np.array(labels)[data.t]
    kind(n_estimators=2).fit(data.X, y).save_model(tmp_path / "model")
    classes = kind.load_model(tmp_path / "model").classes_
    assert classes.tolist() == labels and classes.dtype == y.dtype


@pytest.mark.parametrize("library", KINDS)
@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_every_format_version_still_opens(library, version):
    """The fixtures stand for users' files: never regenerate them."""
    recorded = json.loads((FIXTURES / f"v{version}_predictions.json").read_text())
    model, X = KINDS[library].load_model(FIXTURES / f"v{version}_{library}.json"), pd.DataFrame(recorded["X"])
    assert_allclose(model.predict_proba(X)[:, 1], recorded[library], rtol=1e-6)
    assert model.classes_.tolist() == ["control", "drug"] and model.n_estimators == 5
    assert bool(model.evals_result_) == (version >= 3)


@pytest.mark.filterwarnings("ignore::UserWarning:xgboost", "ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("form", ["json", pytest.param("pickle", marks=reads_released_pickles)])
def test_a_dart_model_of_xgboost_3_4_is_read_rightly_or_refused(form):
    path = FIXTURES / "dart_xgboost_3_4" / f"model.{form}"
    recorded = json.loads(path.with_name("predictions.json").read_text())

    def opened():
        return gt.TailoredXGBClassifier.load_model(path) if form == "json" else pickle.loads(path.read_bytes())

    if Version(xgboost.__version__) < Version("3.3"):
        with pytest.raises(ValueError, match=r"DART model was saved by a later XGBoost.*3\.4 or later"):
            opened()
    else:
        assert_allclose(opened().predict_proba(recorded["X"])[:, 1], recorded["scores"], rtol=1e-5)


def test_the_start_survives_an_xgboost_that_drops_base_score(data):
    model = gt.TailoredXGBClassifier(n_estimators=2).fit(data.X, data.X[:, 0] > 1)
    expected, booster = model.predict_proba(data.X), json.loads(model._booster_text())
    booster["learner"]["learner_model_param"]["base_score"] = "5E-1"
    model._restore(json.dumps(booster), model.start_)
    assert_array_equal(model.predict_proba(data.X), expected)


@both
def test_bad_files_are_refused(kind, data, tmp_path):
    path, model = tmp_path / "model.json", kind(n_estimators=2).fit(data.X, data.t)
    model.save_model(path)
    good = path.read_bytes()
    with pytest.raises(ValueError, match=f"load it with {kind.__name__}"):
        next(other for other in KINDS.values() if other is not kind).load_model(path)
    for content, message in [
        (good[: len(good) // 2], "truncated or damaged"),
        (b"", "not a gbm_tailored model"),
        (b"[1]", "not a gbm_tailored model"),
        (pickle.dumps(model), "not a gbm_tailored model"),
        (model._booster_text().encode(), "not a gbm_tailored model"),
        (good.replace(f'"version": {storage.VERSION}'.encode(), b'"version": 99', 1), "version 99, newer.*upgrade"),
        (good.replace(b'"rule": "mse"', b'"rule": "log"'), "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            kind.load_model(path)


def test_a_failed_save_leaves_the_old_file(data, tmp_path, monkeypatch):
    path, model = tmp_path / "model.json", gt.TailoredLGBMClassifier(n_estimators=2)
    path.write_text("old")
    with pytest.raises(NotFittedError):
        model.save_model(path)

    def disk_full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        model.fit(data.X, data.t).save_model(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
