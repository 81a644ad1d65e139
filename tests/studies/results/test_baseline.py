"""The baseline table against pandas."""

import numpy as np
import pytest
from scipy import sparse

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates

from ...helpers import confounded
from ...invariants.cases import make_study, run


@pytest.fixture(scope="module")
def frame():
    frame = make_study()
    frame["smoker"] = frame.age % 3 == 0
    frame["income"] = frame.income.where(frame.index % 10 > 0)
    return frame.assign(treated=frame.treated.map({0: "usual care", 1: "surgery"}))


@pytest.mark.parametrize("entry", ["effect", "survival", "arms"])
def test_it_describes_each_arm_under_its_own_label(frame, entry):
    options = {} if entry == "arms" else {"treated": "surgery"}
    result = run(entry, frame, covariates=["city", "income", "smoker"], **options).result
    table = result.baseline.to_frame()
    arms = frame.arm if entry == "arms" else frame.treated
    assert result.arm_labels == (("control", "high", "low") if entry == "arms" else ("usual care", "surgery"))

    terms = {
        ("city", "level"): frame.city == "Lyon",
        ("income", "number"): frame.income,
        ("income", "missing"): frame.income.isna(),
        ("smoker", "flag"): frame.smoker,
    }
    assert list(dict.fromkeys(zip(table.covariate, table.kind, strict=True))) == list(terms)
    for arm in result.arm_labels:
        weighted = result.contrast("high" if arm == "control" else arm) if entry == "arms" else result
        for (name, kind), column in terms.items():
            line = table[(table.covariate == name) & (table.kind == kind) & (table.arm == arm)].iloc[0]
            values = column[arms == arm].dropna().astype(float)
            assert line["n"] == (len(values) if kind == "number" else values.sum())
            assert [line["mean"], line["sd"]] == pytest.approx([values.mean(), values.std()])
            assert line["weighted_mean"] == pytest.approx(np.average(values, weights=weighted.weights[values.index]))


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_a_sparse_matrix_gives_the_table_of_its_dense_form(monkeypatch):
    data = confounded(300)
    X = np.c_[data.X[:, 0].clip(0), data.X[:, 1] > 0]
    dense = gt.estimate_effect(X, data.t, data.y, propensity=data.p, folds=2).baseline
    monkeypatch.setattr(covariates, "DENSE_CELLS", 10)
    found = gt.estimate_effect(sparse.csr_matrix(X), data.t, data.y, propensity=data.p, folds=2).baseline
    assert found["kind"].tolist() == dense["kind"].tolist() == ["number", "number", "flag", "flag"]
    assert found["weighted_sd"] == pytest.approx(dense["weighted_sd"])
