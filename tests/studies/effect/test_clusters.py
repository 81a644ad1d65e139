import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold

import gbm_tailored as gt

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def hospitals(count=60, size=30, confounding=0.7, seed=0):
    """The effect is 1. A hospital's level adds to the outcome, and to the treatment's logit."""
    rng = np.random.default_rng(seed)
    hospital = np.repeat(np.arange(count), size)
    level, x = rng.normal(size=count)[hospital], rng.normal(size=count * size)
    t = rng.binomial(1, expit(confounding * level + 0.5 * x))
    return pd.DataFrame({"x": x, "hospital": hospital, "t": t, "y": t + x + level + rng.normal(size=len(t))})


def schools(seed=0):
    """Whole schools are randomised, and the effect is 1."""
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(40), 25)
    t, funding, level = rng.permutation(40)[school] % 2, rng.normal(size=40)[school], rng.normal(size=40)[school]
    y = t + funding + 0.3 * level + rng.normal(size=1000)
    return pd.DataFrame({"funding": funding, "school": school, "t": t, "y": y})


def fixed_effects(frame):
    within = frame[["x", "t", "y"]] - frame.groupby("hospital")[["x", "t", "y"]].transform("mean")
    return smf.ols("y ~ t + x", within).fit(cov_type="cluster", cov_kwds={"groups": frame.hospital})


CODINGS = {
    "numbers": lambda f: f[["x", "hospital"]],
    "text": lambda f: f[["x"]].assign(site="site " + f.hospital.astype(str)),
    "dummies": lambda f: pd.get_dummies(f[["x", "hospital"]], columns=["hospital"], drop_first=True),
}


@pytest.mark.parametrize(
    ("coding", "count", "size", "options"),
    [
        ("numbers", 60, 30, {}),
        ("text", 60, 30, {"estimand": "att"}),
        ("dummies", 30, 60, {"folds": 3}),
        ("text", 300, 6, {}),
        ("numbers", 60, 30, {"folds": GroupKFold(3)}),
    ],
)
def test_a_cluster_among_the_covariates_gives_the_effect_within_clusters(coding, count, size, options):
    frame = hospitals(count, size)
    result = gt.estimate_effect(CODINGS[coding](frame), frame.t, frame.y, groups=frame.hospital, **options)
    peer = fixed_effects(frame)
    assert result.aipw.estimate == pytest.approx(peer.params["t"], abs=1.5 * peer.bse["t"])
    assert 0.8 < result.aipw.std_error / peer.bse["t"] < 1.5  # Least squares is efficient here, and weighting is not.
    assert result.aipw.clusters == count
    assert not [text for text in result.warnings if "confounds" in text or "Suspect" in text]


@pytest.mark.parametrize(("confounding", "warns"), [(0.7, True), (0, False)])
def test_a_cluster_that_confounds_and_is_no_covariate_is_named(confounding, warns):
    result = gt.estimate_effect(hospitals(confounding=confounding), "t", "y", covariates=["x"], groups="hospital")
    assert [text.startswith("The cluster confounds") for text in result.warnings] == [True] * warns


@pytest.mark.parametrize("seed", range(2))
def test_randomised_schools_get_no_warning(seed):
    result = gt.estimate_effect(schools(seed), "t", "y", groups="school")
    assert not result.warnings
    assert result.aipw.estimate == pytest.approx(1, abs=3 * result.aipw.std_error)


def test_a_leak_within_clusters_is_still_found():
    frame = hospitals().assign(leak=lambda f: 2 * f.y)
    result = gt.estimate_effect(frame, "t", "y", LogisticRegression(), LinearRegression(), groups="hospital")
    assert any("'leak' of X nearly determines the outcome" in text for text in result.warnings)


def test_the_name_of_a_cluster_that_fixes_the_treatment_is_left_out_with_a_warning():
    options = {"groups": "school", "propensity": 0.5, "outcome_model": LinearRegression()}
    named = gt.estimate_effect(schools(), "t", "y", covariates=["funding", "school"], **options)
    assert named.aipw.estimate == pytest.approx(gt.estimate_effect(schools(), "t", "y", **options).aipw.estimate)
    assert "The models leave out 'school'" in named.warnings[0]


def test_events_count_by_their_clusters():
    frame = schools()
    y = frame.school.isin([*frame.school[frame.t == 1].unique()[:2], *frame.school[frame.t == 0].unique()[:9]])
    with pytest.warns(gt.SmallSampleWarning, match="treated arm, 50 of 500 .* in 2 of the clusters"):
        gt.hajek(frame.t, y, np.full(1000, 0.5), groups=frame.school)
