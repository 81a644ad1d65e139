import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import gbm_tailored as gt

from ..helpers import messy_frame

COVARIATES = ["age", "city", "smoker", "income"]
AWKWARD = {"age": "âge [ans]", "city": 'a:b, "c" <d>', "smoker": "{smokes} ?"}
N = 600


def effect(frame, t="treated", y="outcome", **options):
    return gt.estimate_effect(frame, t, y, folds=2, **options).aipw


@pytest.fixture(scope="module")
def clean():
    found = effect(messy_frame())
    assert found.estimate == pytest.approx(2, abs=0.3)
    return found


FORMS = {
    "polars": lambda f: effect(pl.from_pandas(f)),
    "polars categories": lambda f: effect(pl.from_pandas(f).cast({"city": pl.Categorical, "income": pl.Int32})),
    "polars enum": lambda f: effect(pl.from_pandas(f).cast({"city": pl.Enum(["Pune", "Oslo", "Lyon", "Rome"])})),
    "polars series": lambda f: effect(*(pl.from_pandas(x) for x in (f[COVARIATES], f.treated, f.outcome))),
    "nullable": lambda f: effect(f.convert_dtypes()),
    "arrow": lambda f: effect(f.convert_dtypes(dtype_backend="pyarrow")),
    "objects": lambda f: effect(f.astype(object)),
    "object array": lambda f: effect(f[COVARIATES].to_numpy(), f.treated.tolist(), f[["outcome"]]),
    "decimals": lambda f: effect(f.assign(age=f.age.map(decimal.Decimal))),
    "unused category": lambda f: effect(f.astype({"city": pd.CategoricalDtype(["Rome", "Pune", "Oslo", "Lyon"])})),
    "coded categories": lambda f: effect(
        f.assign(city=f.city.map({"Lyon": 3, "Oslo": 7, "Pune": 20}).astype("category"))
    ),
    "awkward names": lambda f: effect(f.rename(columns=AWKWARD)),
    "integer names": lambda f: effect(f.set_axis([5, 4, 3, 2, 1, 0], axis=1), 1, 0),
    "mixed names": lambda f: effect(f.rename(columns={"age": 0})),
    "repeated index": lambda f: effect(f.set_axis(["b", "a"] * (N // 2))),
    "multi-index": lambda f: effect(f.set_index([f.city.to_numpy(), -np.arange(N)])),
    "boolean treatment": lambda f: effect(f.astype({"treated": bool})),
    "named arms": lambda f: effect(f.assign(treated=f.treated.map({1: "aspirin", 0: "placebo"})), treated="aspirin"),
    "listed covariates": lambda f: effect(f.assign(id=[f"r{k}" for k in range(N)]), covariates=COVARIATES),
    "weights column": lambda f: effect(f.assign(w=2.0), sample_weight="w"),
}


@pytest.mark.parametrize("form", FORMS)
def test_gives_the_result_of_the_clean_form(form, frame, clean):
    assert FORMS[form](frame) == clean
    pd.testing.assert_frame_equal(frame, messy_frame())


@pytest.mark.parametrize("model", [None, gt.TailoredXGBClassifier()])
def test_gaps_and_a_category_of_one_row(model, frame):
    frame = frame.astype({"smoker": "boolean"}).assign(empty=None, band=pd.cut(frame.age, 3))
    frame.loc[0, "city"], frame.loc[1:20, "city"], frame.loc[30:40, "smoker"] = "Rome", None, pd.NA
    result = gt.estimate_effect(frame, "treated", "outcome", model)
    assert result.aipw.estimate == pytest.approx(2, abs=0.3)
    assert {"city = Rome", "city is missing", "smoker is missing"} <= set(result.diagnostics.balance["covariate"])
    in_polars = pl.from_pandas(frame.astype({"band": str}))
    assert_array_equal(gt.estimate_effect(in_polars, "treated", "outcome", model).propensity, result.propensity)


BAD_COLUMNS = {
    "ids": ([f"user-{k}" for k in range(N)], "looks like an ID"),
    "infinite": ([1.0, -np.inf] * (N // 2), "infinite"),
    "huge": ([1.0, 1e300] * (N // 2), "too large"),
    "lists": ([[1]] * N, "unsupported type"),
}
ENTRY_POINTS = {
    "estimate_effect": lambda X, f: gt.estimate_effect(X, f.treated, f.outcome),
    "cross_fit_propensity": lambda X, f: gt.cross_fit_propensity(X, f.treated),
    "diagnose": lambda X, f: gt.diagnose(X, f.treated, np.full(N, 0.5)),
    "XGBoost": lambda X, f: gt.TailoredXGBClassifier().fit(X, f.treated),
    "linear": lambda X, f: gt.TailoredLogisticRegression().fit(X, f.treated),
}


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize("case", BAD_COLUMNS)
def test_doubtful_columns_are_named(case, entry, frame):
    values, cause = BAD_COLUMNS[case]
    X = frame[COVARIATES].assign(odd=values)
    for table in (X, pl.from_pandas(X)):
        with pytest.raises(ValueError, match=f"column 'odd'.*{cause}"):
            ENTRY_POINTS[entry](table, frame)


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_duplicate_names_and_disagreeing_indexes(entry, frame):
    with pytest.raises(ValueError, match="duplicate column names: 'age'"):
        ENTRY_POINTS[entry](frame[["age", "city", "age"]], frame)
    with pytest.raises(ValueError, match=r"index of treatment.*differs from the index of X"):
        ENTRY_POINTS[entry](frame[COVARIATES].sort_values("age"), frame)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: effect(f.assign(treated=f.treated + 1)), "column 'treated' has the values 1, 2.*treated="),
        (lambda f: effect(f.assign(treated=f.treated.astype(str))), "values '0', '1'.*treated="),
        (lambda f: effect(f.assign(outcome=f.income)), "outcome column 'outcome' has missing"),
        (lambda f: effect(pl.from_pandas(f.assign(outcome=f.income))), "outcome column 'outcome' has missing"),
        (lambda f: effect(f.assign(outcome=f.outcome.astype(str))), "column 'outcome' holds text"),
        (lambda f: effect(f.assign(odd=[1, {"a"}] * (N // 2))), "column 'odd'.*unsupported"),
        (lambda f: effect(f, covariates=["age", "outcome"]), "'outcome' is the outcome"),
        (lambda f: effect(f, f.treated, f.outcome), "'treated' of X is a copy of the treatment"),
        (lambda f: effect(f.assign(arm=f.treated.map({0: "z", 1: "a"}))), "'arm' of X is a copy of the treatment"),
        (lambda f: effect(f.assign(twin=f.outcome)), "'twin' of X is a copy of the outcome"),
        (lambda f: effect(f, y="treated"), "both treatment and outcome"),
        (lambda f: effect(f, y="profit"), "no column 'profit'"),
        (lambda f: effect(f, covariates=["age", "height"]), "no column 'height'"),
        (lambda f: effect(f[["treated", "outcome"]]), "no column is left"),
        (lambda f: effect(pl.from_pandas(f).lazy()), "collect it first"),
        (lambda f: effect(f.iloc[:0]), "empty"),
    ],
)
def test_bad_roles(call, message, frame):
    with pytest.raises(ValueError, match=message):
        call(frame)
