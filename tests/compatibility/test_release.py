"""Hold today's code to what 6043c8f did. The fixtures stand for users' files and programs: never regenerate them."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt

from ..helpers import ROOT, SKLEARN_VERSION, reads_released_pickles, run_python
from . import record

FOLDER = ROOT / "tests" / "fixtures" / "6043c8f"
ANALYSES = json.loads((FOLDER / "analyses.json").read_text())
BEHAVIOUR = json.loads((FOLDER / "behaviour.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", [name for name in ANALYSES if name.startswith("linear")])
def test_analyses_with_given_models_agree_to_rounding(name):
    if "clusters" in name and SKLEARN_VERSION < (1, 8):
        pytest.skip("an older scikit-learn deals clusters into other folds than those recorded")
    found, released = record.figures(record.analyses()[name]()), dict(ANALYSES[name])
    # The released errors of IPW and Hajek took fitted scores as known, and were too large.
    assert found["std_errors"][0] == pytest.approx(released.pop("std_errors")[0], rel=1e-6)
    for key, expected in released.items():
        # The tilt's solver stops at a gradient of 1e-7, so the release itself differs that much between processors.
        assert_allclose(found[key], expected, rtol=1e-6, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", [name for name in ANALYSES if name.startswith("default")])
def test_default_analyses_stay_near_the_released_ones(name):
    found, released = record.figures(record.analyses()[name]()), ANALYSES[name]
    assert found["estimates"][0] == pytest.approx(released["estimates"][0], abs=1.5 * released["std_errors"][0])


@reads_released_pickles
def test_a_released_result_says_what_it_cannot_do():
    result = pickle.loads((FOLDER / "result.pickle").read_bytes())
    assert 0 < result.aipw.p_value < 0.001 and "Estimates" in result.to_html() and result.to_json()
    with pytest.raises(ValueError, match="earlier release"):
        result.by("city")


@pytest.mark.parametrize("name", BEHAVIOUR)
@reads_released_pickles
def test_pickles_open_and_behave_the_same(name):
    if name.startswith("torch"):
        pytest.importorskip("torch", reason="PyTorch is not installed")
    thing = pickle.loads((FOLDER / f"{name.replace(' ', '_')}.pickle").read_bytes())
    assert repr(thing)
    for copy in (thing, pickle.loads(pickle.dumps(thing))):
        assert_allclose(np.ravel(record.behaviour(name, copy)), BEHAVIOUR[name], rtol=1e-6, atol=1e-12)


@reads_released_pickles
def test_a_pickle_opens_in_a_process_that_has_imported_nothing():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).summary())"
    assert "by AIPW" in run_python("-c", script, FOLDER / "result.pickle")


@pytest.mark.parametrize("kind", [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier])
def test_saved_models_predict_the_same(kind):
    model = kind.load_model(FOLDER / f"{kind._library}.json")
    assert_allclose(record.behaviour(kind._library, model), BEHAVIOUR[kind._library], rtol=1e-6)
