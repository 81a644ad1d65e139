"""The back end, paired with each other option. Its folds and trees differ, so agreement is within chance."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt

from ..studies.effect.test_option_pairs import OPTIONS, intervals, options_of, table

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")]
PAIRS = [
    ("att", "weights"),
    ("known", "clusters"),
    ("named clusters", "missing"),
    ("ato", "recalibrate"),
    ("clip", "repeats"),
    ("known", "trim"),
]


def test_every_option_is_paired():
    assert {name for pair in PAIRS for name in pair} == set(OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_dask_agrees_with_memory(client, pair):
    frame = table(pair, rows=2400)
    options = {"propensity_model": gt.TailoredXGBClassifier(n_estimators=2)} | options_of(pair)
    expected = gt.estimate_effect(frame, "t", "y", **options)
    found = gt.dask.estimate_effect(dd.from_pandas(frame, npartitions=2), "t", "y", client=client, **options)

    assert_allclose(intervals(found), intervals(expected), atol=expected.aipw.std_error)
    assert_allclose(found.unadjusted.conf_int(), expected.unadjusted.conf_int())
    assert (found.n_treated, found.n_missing_outcome) == (expected.n_treated, expected.n_missing_outcome)
    if "known" in pair:
        assert_allclose(found.hajek.conf_int(), expected.hajek.conf_int())
        assert_allclose(np.asarray(client.compute(found.weights, sync=True)), expected.weights)
