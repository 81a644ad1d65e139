"""The best linear projection of the effect."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor

import gbm_tailored as gt

from ..heterogeneity.conftest import analyse, customers

COLUMNS = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


@pytest.fixture(scope="module")
def study():
    frame = customers(1200)
    return frame.assign(shop=np.arange(1200) % 60, n=1 + np.arange(1200) % 3, months=12 * frame.age, one=1.0)


@pytest.fixture(scope="module")
def result(study):
    return analyse(study, covariates=["age", "city", "member", "income", "months", "one"], propensity="score")


def numbers(table):
    return np.column_stack([table[name] for name in COLUMNS])


def least_squares(design, outcome):
    """Return the coefficients and their sandwich errors."""
    inverse = np.linalg.pinv(np.asarray(design, float))
    coefficients = inverse @ outcome
    return coefficients, np.sqrt(inverse**2 @ (outcome - np.asarray(design, float) @ coefficients) ** 2)


def test_it_is_the_regression_of_the_pseudo_outcomes_with_a_term_for_each_level_and_gap(result, study):
    table = result.projection(["city", "age", "income"])
    assert table.columns == ["term", *COLUMNS]
    assert table["term"].tolist() == ["intercept", "city = Oslo", "city = Pune", "age", "income", "income is missing"]
    income = study.income.fillna(study.income.mean())
    design = np.c_[study.one, study.city == "Oslo", study.city == "Pune", study.age, income, study.income.isna()]
    coefficients, errors = least_squares(design, result.pseudo_outcome)
    assert_allclose(table["estimate"], coefficients)
    assert_allclose(table["std_error"], errors)
    assert table["ci_low"][1] < 2 < table["ci_high"][1]


@pytest.mark.slow
def test_it_agrees_with_doubleml_on_the_same_predictions(result, study):
    doubleml = pytest.importorskip("doubleml", reason="DoubleML is not installed")
    peer = doubleml.DoubleMLIRM(doubleml.DoubleMLData(study, "y", "t", ["age"]), DummyRegressor(), DummyClassifier())
    predictions = {"ml_g0": result.mu0, "ml_g1": result.mu1, "ml_m": result.propensity}
    peer.fit(external_predictions={"t": {name: values[:, None] for name, values in predictions.items()}})
    basis = pd.concat([study[["one", "age"]], pd.get_dummies(study.city, drop_first=True)], axis=1).astype(float)
    expected = peer.cate(basis).summary
    table = result.projection(["age", "city"])
    assert_allclose(table["estimate"], expected["coef"], rtol=1e-8)
    assert_allclose(table["std_error"], expected["std err"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att", "sample_weight": "age", "groups": "shop"},
        {"estimand": "ato", "missing_outcome": "weight", "repeats": 2},
        {"estimand": "atc", "trim": 0.25, "sample_weight": "n", "weight_kind": "count"},
    ],
    ids=lambda options: options["estimand"],
)
def test_the_intercept_alone_is_the_effect_and_a_category_gives_its_subgroups(study, options):
    frame = study[:600].copy()
    if "missing_outcome" in options:
        frame.loc[::5, "y"] = np.nan
    result = analyse(frame, folds=2, propensity="score", **options)
    effect = result.aipw
    assert_allclose(numbers(result.projection([]))[0, :4], [effect.estimate, effect.std_error, *effect.conf_int()])

    table, subgroups = result.projection("city"), result.by("city")
    assert_allclose(table["estimate"][0] + [0, *table["estimate"][1:]], subgroups["estimate"])
    assert table["std_error"][0] == pytest.approx(subgroups["std_error"][0])
    assert_allclose(numbers(result.projection(frame[["city"]])), numbers(table))


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.slow
def test_survival_is_projected_on_either_measure(study):
    rng = np.random.default_rng(0)
    time = rng.exponential(1 + study.t * study.member)
    frame = study.assign(time=time.clip(max=rng.uniform(0, 6, 1200)))
    frame["died"] = frame.time == time
    options = {"covariates": ["age", "member"], "horizon": 1, "folds": 2, "propensity": "score"}
    result = gt.estimate_survival(frame, "t", "time", "died", **options)
    for measure in ("risk", "restricted_mean"):
        subgroups = result.by("member", measure=measure)["estimate"]
        assert_allclose(result.projection(["member"], measure=measure)["estimate"].cumsum(), subgroups)


def test_a_columns_origin_and_unit_change_only_what_they_should(result, study):
    plain = result.projection(["age"])
    seconds = result.projection(pd.DataFrame({"age": 1.7e9 + study.age / 1000}))
    assert_allclose(numbers(seconds)[1] / [1000, 1000, 1000, 1000, 1], numbers(plain)[1], rtol=1e-3)


def test_columns_that_are_missing_together_share_one_term(result, study):
    table = result.projection(study[["income"]].assign(square=study.income**2))
    assert table["term"].tolist() == ["intercept", "income", "income is missing", "square"]


def test_a_level_of_one_arm_has_no_interval_and_a_small_one_a_warning(result, study):
    kind = np.where(study.t & (study.age < 25), "a", "b")
    kind[np.r_[np.flatnonzero(study.t)[-3:], np.flatnonzero(study.t == 0)[-3:]]] = "c"
    with pytest.warns(gt.SmallSampleWarning) as caught:
        table = result.projection(pd.DataFrame({"kind": kind}))
    assert "one arm only: 'kind = a'" in str(caught[0].message) and "'kind = c'" in str(caught[1].message)
    assert np.isnan(table["std_error"]).tolist() == [False, True, False]


def test_bad_arguments(result, study):
    for covariates, message in [
        (["height"], "'height' is not one of the covariates"),
        (["age", "age"], "twice"),
        (["age", "months"], "'months' is a linear combination of .*'age'"),
        (["one"], "'one' is constant"),
        (pl.DataFrame({"age": range(10)}), "each of the 1200 rows"),
        (study[["age"]][::-1], "index"),
        (None, "covariates must be a list"),
        (study.age, "covariates must be a list"),
        (study[["age"]].to_numpy(), "covariates must be a list"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.projection(covariates)
    with pytest.raises(ValueError, match="level"):
        result.projection(["age"], level=95)
