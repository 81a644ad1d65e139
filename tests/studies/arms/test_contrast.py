"""One arm against the reference, against the comparison itself and against the truth of a simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import gbm_tailored as gt

from ...helpers import globals_named
from ...invariants.cases import make_study, run

ARMS = np.array(["high", "low", "none"])
pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def doses(rows=6000):
    """The high dose adds 2 + x. The low dose takes those with a large x, and leaves the others unlike all rows."""
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1.5, 1.5, (2, rows))
    chances = softmax(np.c_[0.6 * z, 1.2 * x, 0 * x], axis=1)
    dose = ARMS[(rng.random(rows)[:, None] > chances.cumsum(axis=1)).sum(axis=1)]
    y = z + (dose == "high") * (2 + x) - 5 * (dose == "low") + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "z": z, "dose": dose, "y": y}), chances


@pytest.fixture(scope="module")
def study():
    frame, chances = doses()
    return frame, chances, gt.compare_arms(frame, "dose", "y", reference="none", folds=2).contrast("high")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sample_weight": "weight", "groups": "school", "repeats": 2},
        {"y": "gaps", "missing_outcome": "weight", "clip": 0.2, "reference": "low"},
        {"y": "recovered", "sample_weight": "count", "weight_kind": "count"},
        {"groups": "city"},
        {"t": "by_age"},
    ],
    ids=["plain", "weights, clusters and repeats", "gaps and a clip", "counts", "named clusters", "poor overlap"],
)
def test_its_rows_give_the_comparisons_estimate(options):
    frame = make_study().assign(count=np.arange(400) % 3, gaps=lambda rows: rows.outcome.where(rows.index % 7 > 0))
    frame["by_age"] = frame.arm.where((frame.age < 55) | (frame.arm != "high"), "low")
    comparison = run("arms", frame, **options).result
    contrast = comparison.contrast("high")
    assert contrast.aipw == comparison["high"] and isinstance(comparison["high"], gt.Estimate)
    assert contrast.mean_treated == comparison.means["high"]
    assert (contrast.n_control, contrast.n_treated) == (comparison.rows[comparison.reference], comparison.rows["high"])

    from_rows = contrast.by(np.zeros(400)).estimates[0]
    assert [from_rows.estimate, from_rows.std_error] == pytest.approx([contrast.aipw.estimate, contrast.aipw.std_error])
    in_pair = frame[options.get("t", "arm")].isin(contrast.arm_labels)
    assert contrast.n_missing_outcome == (frame.gaps[in_pair].isna().sum() if "missing_outcome" in options else 0)
    assert not contrast.weights[~in_pair].any()
    assert contrast.benchmark("income")["cf_y"][0] > 0.05


def test_it_describes_all_rows(study):
    frame, _, contrast = study
    assert frame.x[frame.dose != "low"].mean() < -0.2
    for estimate in (contrast.aipw, contrast.tmle, contrast.hajek, contrast.policy_gain(True)):
        assert estimate.estimate == pytest.approx(2, abs=0.1)
    assert_allclose(contrast.by(frame.x > 0)["estimate"], [1.25, 2.75], atol=0.15)
    assert contrast.quantile_effects(0.5)["estimate"][0] == pytest.approx(2, abs=0.15)
    assert f"{(frame.dose == 'low').sum():,} rows of the other arms" in contrast.summary()


def test_the_plain_figures_are_those_of_the_two_arms(study):
    frame, _, contrast = study
    means = frame.groupby("dose").mean()
    assert contrast.unadjusted.estimate == pytest.approx(means.y["high"] - means.y["none"])
    assert_allclose(contrast.diagnostics.balance["mean_control"], means.loc["none", ["x", "z"]])
    assert contrast.diagnostics.effective_size["rows"].tolist() == [contrast.n_control, contrast.n_treated]


def test_it_predicts_new_rows(study):
    *_, contrast = study
    new = pd.DataFrame({"x": [-1.0, 0.0, 9.0], "z": [1.0, -1.0, 0.0]})
    predicted = contrast.predict(new)
    assert_allclose(predicted["mu0"][:2], [1, -1], atol=0.25)
    assert_allclose(predicted["mu1"][:2], [2, 1], atol=0.25)
    assert_allclose(predicted["propensity"][:2], [0.646, 0.354], atol=0.06)
    assert predicted["outside_overlap"].tolist() == [False, False, True]
    assert_allclose(contrast.conditional_effects().predict(new[:2]), [1, 2], atol=0.25)


def test_sensitivity_has_the_scale_of_the_two_arms_own_weights(study):
    """The bias is at most the root of E[residual^2 in the two arms] times E[1 / p_high + 1 / p_none]."""
    frame, chances, contrast = study
    scale = np.sqrt((frame.dose != "low").mean() * (1 / chances[:, [0, 2]]).sum(axis=1).mean())
    bounds = contrast.sensitivity(cf_y=0.1, cf_d=0.1)
    assert bounds.upper - bounds.estimate == pytest.approx(scale * 0.1 / np.sqrt(0.9), rel=0.05)


def test_known_scores_give_the_textbook_weights():
    frame, chances = doses(600)
    contrast = gt.compare_arms(frame, "dose", "y", reference="none", propensity=chances, folds=2).contrast("high")
    assert_allclose(contrast.weights, (frame.dose == "high") / chances[:, 0] + (frame.dose == "none") / chances[:, 2])
    assert_allclose(contrast.propensity, chances[:, 0] / (chances[:, 0] + chances[:, 2]))
    assert contrast.propensity_models == [] and contrast.benchmark("z")["cf_d"][0] > 0


def test_models_that_pick_their_own_columns_get_the_new_frame():
    frame, _ = doses(600)
    models = [
        make_pipeline(make_column_transformer(("passthrough", ["z", "x"])), last)
        for last in (LogisticRegression(), LinearRegression())
    ]
    contrast = gt.compare_arms(frame, "dose", "y", *models, reference="none", folds=2).contrast("high")
    new = frame[::-100]
    by_hand = np.mean([fold.treated.treated.predict(new) for fold in contrast.outcome_models], axis=0)
    assert_allclose(contrast.predict(new)["mu1"], by_hand)
    assert len(contrast.propensity_models) == 2


def test_it_keeps_the_warnings_of_its_own_arms_and_pickles():
    frame = make_study()
    frame.loc[frame.index[frame.arm == "low"][6:], "arm"] = "high"
    comparison = run("arms", frame).result
    about_low = [text for text in comparison.warnings if "Arm 'low'" in text]
    assert about_low and set(about_low) <= set(comparison.contrast("low").warnings)
    contrast = comparison.contrast("high")
    assert not set(about_low) & set(contrast.warnings)
    assert pickle.loads(pickle.dumps(contrast)).to_html() == contrast.to_html()
    assert {name for name in globals_named(contrast) if "gbm_tailored" in str(name)} == globals_named(contrast.aipw)


def test_an_arm_that_was_not_compared_is_refused():
    comparison = run("arms", make_study(rows=150)).result
    for arm in ("control", "medium", ["high"]):
        with pytest.raises(ValueError, match="is not among the arms compared with 'control': 'high', 'low'"):
            comparison.contrast(arm)
