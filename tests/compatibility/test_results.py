"""Hold today's code to the pickles of 0f921e3. They stand for users' files: never regenerate them."""

import gzip
import importlib
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..helpers import ROOT, reads_released_pickles
from . import record_results
from .answers import skip_if_scikit_learn_cannot_reuse

FOLDER = ROOT / "tests" / "fixtures" / "0f921e3"
BEHAVIOUR = json.loads((FOLDER / "behaviour.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def released():
    return pickle.loads(gzip.decompress((FOLDER / "objects.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", BEHAVIOUR)
@reads_released_pickles
def test_pickles_open_whole_and_behave_the_same(released, name):
    assert repr(released[name])
    for copy in (released[name], pickle.loads(pickle.dumps(released[name]))):
        assert_allclose(np.ravel(record_results.behaviour(name, copy)), BEHAVIOUR[name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in BEHAVIOUR if name.startswith("result")])
@reads_released_pickles
def test_a_released_result_can_refit_and_report(released, name):
    skip_if_scikit_learn_cannot_reuse(name)
    result = released[name]
    assert 0 <= result.benchmark("a")["cf_y"][0] <= 1
    assert result.feature_importances["outcome"].sum() == pytest.approx(1)
    assert "Estimates" in result.to_html() and json.loads(result.to_json())["estimand"] == "ate"


@pytest.mark.parametrize("path", (FOLDER / "documented_paths.txt").read_text().split())
def test_the_paths_that_the_docs_named_still_import(path):
    module, _, name = path.rpartition(".")
    if module.endswith(".torch"):
        pytest.importorskip("torch", reason="PyTorch is not installed")
    assert getattr(importlib.import_module(module), name).__name__ == name
