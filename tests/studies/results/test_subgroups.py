"""Subgroups that are awkward: a single cluster, a single arm, a single row, or very many."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt
from gbm_tailored._core.rows.records import Scored

from ...invariants.cases import make_study, run

pytestmark = pytest.mark.filterwarnings("ignore:In these subgroups")


@pytest.fixture(scope="module")
def frame():
    return make_study(rows=600).assign(ward=np.arange(600) % 12)


@pytest.fixture(scope="module", params=["effect", "arms", "survival"])
def result(request, frame):
    found = run(request.param, frame, groups="ward").result
    return found.contrast("high") if request.param == "arms" else found


def test_a_subgroup_of_one_cluster_has_an_estimate_and_costs_the_others_nothing(frame, result):
    labels = np.select([frame.ward == 0, frame.ward < 6], ["alone", "east"], "west")
    with pytest.warns(gt.SmallSampleWarning, match="single cluster: 'alone'"):
        found = result.by(labels)
    assert_allclose(found["estimate"], [result.pseudo_outcome[labels == label].mean() for label in found["group"]])
    assert np.isnan([found[column][0] for column in ("std_error", "ci_low", "ci_high", "p_value")]).all()
    assert found.estimates["west"] == result.by(labels == "west").estimates[True]
    assert 0 < found.equality_p_value < 1
    assert "alone" in result.to_html(subgroups=found) and "alone" in str(found) and found.plot()


def test_subgroups_that_are_the_clusters_have_no_test(frame, result):
    with pytest.warns(gt.SmallSampleWarning, match="single cluster"):
        found = result.by(frame.ward)
    assert np.isfinite(found["estimate"]).all() and np.isnan(found.equality_p_value)


@pytest.mark.parametrize("size", [1, 20])
def test_a_subgroup_of_one_arm_is_named(frame, result, size):
    labels = np.where(frame.index.isin(frame.index[frame.treated == 0][:size]), "few", "rest")
    with pytest.raises(ValueError, match="subgroup 'few' has no row in the treated arm"):
        result.by(labels)


def test_the_rows_read_do_not_grow_with_the_number_of_subgroups(monkeypatch):
    frame = make_study(rows=4000)
    result = run("effect", frame, y="recovered", propensity="score").result
    rows_read = []
    arm_weights = Scored.arm_weights

    def counted(rows, estimand):
        rows_read[-1] += len(rows.t)
        return arm_weights(rows, estimand)

    monkeypatch.setattr(Scored, "arm_weights", counted)
    for count in (2, 100):
        rows_read.append(0)
        result.by(np.arange(4000) % count)
    assert rows_read[1] < 1.2 * rows_read[0]
