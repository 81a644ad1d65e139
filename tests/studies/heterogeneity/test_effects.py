import io
import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import gbm_tailored as gt
from gbm_tailored._core.rows import counts
from gbm_tailored._core.rows.records import Study
from gbm_tailored.studies.heterogeneity.learners import Learner
from gbm_tailored.studies.heterogeneity.stacking import Stacking

from .conftest import COVARIATES, analyse, customers, distance

CITIES = pd.DataFrame({"city": ["Lyon", "Oslo", "Pune"]})


def test_the_default_finds_the_effect_and_what_drives_it(effects, result, new):
    outcomes = result.predict(new)
    assert distance(effects.predict(new), new.truth) < min(
        0.25, 1.05 * distance(outcomes["mu1"] - outcomes["mu0"], new.truth)
    )
    shares = dict(zip(*(effects.feature_importances[name] for name in ("covariate", "importance")), strict=True))
    # The effect's variance is 8/9 from the city and 9/16 from the age.
    assert shares == pytest.approx({"city": 0.61, "age": 0.39, "member": 0, "income": 0}, abs=0.08)
    assert effects.ranking.conf_int()[0] > 0.5


def test_where_nothing_varies_the_default_gives_the_average(study, new):
    result = analyse(study.assign(y=study.y + study.t * (1 - study.truth)))
    effects = result.conditional_effects()
    assert distance(effects.predict(new), result.aipw.estimate) < 2 * result.aipw.std_error
    assert abs(effects.ranking.estimate) < 3 * effects.ranking.std_error
    assert [str(effects.policy(cost)).splitlines()[0] for cost in (0.5, 1.5)] == ["Treat everyone.", "Treat no one."]


def test_the_stack_follows_candidates_that_know_the_effect_and_drops_noise():
    rng, n = np.random.default_rng(0), 3000
    candidates, noise = rng.normal(size=(2, n)), 2 * rng.normal(size=n)
    for effect, tolerance in ((np.ones(n), 0.001), (1 + candidates[1], 0.1)):
        target = Study(X=None, t=np.zeros(n, int), w=np.ones(n), y=effect + noise)
        stacking = Stacking.fit(candidates, target, np.arange(n) % 3, np.array([0.8, 0.2]), average=1.0)
        assert distance(stacking.predict(candidates), effect) < tolerance


def test_a_regressor_is_fitted_to_the_pseudo_outcomes(result, study, new):
    effects = result.conditional_effects("age", LinearRegression())
    by_hand = LinearRegression().fit(study[["age"]], result.pseudo_outcome)
    assert_allclose(effects.predict(new[["age"]]), by_hand.predict(new[["age"]]))
    assert_allclose(effects.model.coef_, by_hand.coef_)
    pipeline = make_pipeline(make_column_transformer((OneHotEncoder(), ["city"])), LinearRegression())
    assert_allclose(
        result.conditional_effects(model=pipeline).predict(new[:1].merge(CITIES, "cross", suffixes=("_", ""))),
        result.by("city")["estimate"],
    )


@pytest.mark.parametrize("model", [None, LinearRegression()])
@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att"},
        {"estimand": "atc", "repeats": 2},
        {"estimand": "ato", "groups": "shop"},
        {"sample_weight": "weight"},
        {"trim": 0.3},
        {"missing_outcome": "weight"},
    ],
    ids=lambda options: "+".join(map(str, options.values())),
)
def test_other_covariates_are_averaged_over_the_estimands_population(options, model, fits={}):  # noqa: B006
    """Each population holds another share of the old, so each has its own effect in a city."""
    frame = customers(3000).assign(shop=np.arange(3000) % 100, weight=lambda f: np.where(f.age > 50, 4.0, 1.0))
    frame = frame.assign(y=frame.y - 2 * frame.t * (frame.age > 50), truth=frame.truth - 2 * (frame.age > 50))
    if "missing_outcome" in options:
        frame.loc[(frame.age > 50) & (frame.shop < 60), "y"] = np.nan
    if "trim" in options:
        frame = frame.assign(score=np.where(frame.age > 60, 0.9, 0.5))
        t = np.random.default_rng(0).binomial(1, frame.score)
        frame = frame.assign(y=frame.y + (t - frame.t) * frame.truth, t=t)
    if str(options) not in fits:
        fits[str(options)] = analyse(frame, propensity="score", folds=2, **options)
    e = frame.score
    tilt = {"att": e, "atc": 1 - e, "ato": e * (1 - e)}.get(options.get("estimand"), np.ones(3000))
    w = tilt * (frame.weight if "sample_weight" in options else 1) * (e < 0.7 if "trim" in options else 1)
    expected = (frame.truth * w).groupby(frame.city).sum() / pd.Series(w).groupby(frame.city).sum()
    assert_allclose(fits[str(options)].conditional_effects("city", model).predict(CITIES), expected, atol=0.17)


def test_no_model_that_judges_a_row_knows_its_outcome(effects, new):
    learner = effects._learner
    sample, rng = learner.sample, np.random.default_rng(0)
    noise = np.where(sample.quarter > 0, rng.normal(size=len(sample.part)), 0)
    # Later outcomes also reach the first quarter's out-of-fold predictions.
    rows = replace(sample.rows, y=sample.rows.y + 9 * noise, mu1=sample.rows.mu1 + rng.normal(size=len(noise)))
    other = Learner(replace(sample, rows=rows), learner.columns, None)
    (data,) = learner.columns.read(new)
    assert_array_equal(
        other.fit_apart(sample.quarter < 1).predict(data), learner.fit_apart(sample.quarter < 1).predict(data)
    )
    assert (
        distance(other.fit_apart(sample.quarter < 2).predict(data), learner.fit_apart(sample.quarter < 2).predict(data))
        > 0.1
    )


def test_a_learner_that_memorises_its_rows_finds_nothing_in_noise():
    def z(seed):
        rng = np.random.default_rng(seed)
        X, t, y = rng.normal(size=(200, 2)), rng.binomial(1, 0.5, 200), rng.normal(size=200)
        result = gt.estimate_effect(X, t, y, None, LinearRegression(), propensity=0.5, folds=2)
        ranking = result.conditional_effects(model=KNeighborsRegressor(1)).ranking
        return ranking.estimate / ranking.std_error

    found = [z(seed) for seed in range(30)]
    assert abs(np.mean(found)) < 0.5 and 0.7 < np.std(found) < 1.3


def test_the_pickle_predicts_and_holds_no_row(effects, study, new):
    stored = pickle.dumps(effects)
    assert {value for value in study.y if np.float64(value).tobytes() in stored} <= {study.y.min(), study.y.max()}
    assert sum(np.float64(value).tobytes() in stored for value in study.income.dropna()) < 50  # Knots, at most.
    copy = pickle.loads(stored)
    assert_array_equal(copy.predict(new), effects.predict(new))
    assert copy.ranking == effects.ranking and str(copy.feature_importances) == str(effects.feature_importances)
    with pytest.raises(ValueError, match=r"conditional_effects\(\) again"):
        copy.policy()


def test_the_plot_draws_the_curve_and_its_band(effects):
    ax, curve = effects.plot_gain(level=0.9), effects.targeting_curve(0.9)
    ax.figure.savefig(io.BytesIO())
    assert_allclose(ax.lines[-1].get_ydata(), curve["estimate"])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(curve["ci_high"].max())
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="ax must be"):
        effects.plot_gain(0.9)


def test_where_lower_is_better_the_order_turns(study, effects, new):
    turned = analyse(study.assign(y=-study.y)).conditional_effects(lower_is_better=True)
    assert distance(turned.predict(new), -effects.predict(new)) < 0.05
    assert turned.ranking.estimate == pytest.approx(effects.ranking.estimate, abs=0.03)
    assert turned.policy(2.2).conditions() == effects.policy(2.2).conditions()


def test_large_counts_agree_with_their_rows(monkeypatch):
    rng, n = np.random.default_rng(0), 20_000
    rows = pd.DataFrame({"a": rng.integers(4, size=n), "b": rng.integers(2, size=n), "t": rng.integers(2, size=n)})
    rows["y"] = rng.binomial(1, 0.2 + 0.1 * rows.b + 0.1 * rows.t * rows.a)
    cells = rows.value_counts().reset_index()
    whole = gt.estimate_effect(rows, "t", "y", propensity=0.5, folds=2)
    monkeypatch.setattr(counts, "MOST_PIECES", 2000)
    counted = gt.estimate_effect(cells, "t", "y", propensity=0.5, folds=2, sample_weight="count", weight_kind="count")

    def estimates(result, table):
        effects = result.conditional_effects()
        assert distance(effects.predict(cells), 0.1 * cells.a) < 0.025
        return effects.ranking, effects.policy(0.15).gain, result.policy_gain(table.a > 1, 0.15)

    for found, expected in zip(estimates(counted, cells), estimates(whole, rows), strict=True):
        assert found.estimate == pytest.approx(expected.estimate, abs=2 * expected.std_error)
        assert found.std_error == pytest.approx(expected.std_error, rel=0.15)


def test_copies_within_a_cluster_are_no_evidence():
    frame = customers(400).assign(person=np.arange(400))
    once = analyse(frame, propensity="score").conditional_effects("city", LinearRegression())
    result = analyse(pd.concat([frame] * 4), propensity="score", groups="person")
    copied = result.conditional_effects("city", LinearRegression())
    sample = copied._learner.sample
    assert pd.Series(sample.part).groupby(sample.rows.groups).nunique().max() == 1
    assert copied.ranking.std_error == pytest.approx(once.ranking.std_error, rel=0.25)
    assert copied.policy(1).gain.std_error == pytest.approx(once.policy(1).gain.std_error, rel=0.25)


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_too_few_clusters_still_predict_but_cannot_be_judged(study):
    effects = analyse(study[:400].assign(site=np.arange(400) % 5), groups="site").conditional_effects()
    assert distance(pickle.loads(pickle.dumps(effects)).predict(study), study.truth) < 0.6
    for call in (lambda: effects.ranking, effects.policy):
        with pytest.raises(ValueError, match=r"too few clusters.*policy_gain"):
            call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": "height"}, "covariates: 'height' is not one of the covariates"),
        ({"covariates": []}, "covariates must name at least one"),
        ({"covariates": ["age", "age"]}, "twice"),
        ({"model": LinearRegression}, "model must be a scikit-learn estimator"),
        ({"model": LogisticRegression()}, "model must be a regressor"),
        ({"lower_is_better": "yes"}, "lower_is_better"),
    ],
)
def test_bad_arguments(result, arguments, message):
    with pytest.raises(ValueError, match=message):
        result.conditional_effects(**arguments)


def test_a_regressor_without_weights_cannot_serve_the_att(study):
    result = analyse(study[:200], propensity="score", estimand="att", folds=2)
    with pytest.raises(ValueError, match=r"model must take sample_weight.*estimand"):
        result.conditional_effects("age", KNeighborsRegressor())


def test_naming_all_covariates_is_naming_none(result, effects, new):
    assert_array_equal(result.conditional_effects(COVARIATES[::-1]).predict(new), effects.predict(new))
