import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gbm_tailored as gt

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def expanded(rows=5000):
    """The effect is 0.1, and there are 48 kinds of row."""
    rng = np.random.default_rng(0)
    age, sex, smoker = rng.integers(3, size=rows), rng.integers(2, size=rows), rng.integers(2, size=rows)
    p = expit(0.5 * age - 0.6 * smoker - 0.3)
    t = rng.binomial(1, p)
    y = rng.binomial(1, 0.15 + 0.1 * t + 0.1 * age + 0.1 * smoker)
    return pd.DataFrame({"age": age, "sex": sex, "smoker": smoker, "t": t, "y": y}), p


def collapsed(frame, name="people"):
    return frame.value_counts().rename(name).reset_index()


def test_counts_give_the_result_of_the_expanded_rows():
    frame, _ = expanded()
    whole = gt.estimate_effect(frame, "t", "y")
    cells = gt.estimate_effect(collapsed(frame), "t", "y", sample_weight="people", weight_kind="count")
    assert cells.aipw.estimate == pytest.approx(whole.aipw.estimate, abs=0.002)
    assert cells.aipw.std_error == pytest.approx(whole.aipw.std_error, rel=0.02)
    assert (cells.n_treated, len(cells.propensity), cells.warnings) == (whole.n_treated, 48, ())
    assert_allclose(cells.by("sex")["std_error"], whole.by("sex")["std_error"], rtol=0.03)


def test_a_billion_rows_of_counts_need_little_memory():
    cells = collapsed(expanded()[0]).assign(people=lambda f: f.people * 200_000)
    tracemalloc.start()
    result = gt.estimate_effect(cells, "t", "y", folds=2, sample_weight="people", weight_kind="count")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    strata = cells.assign(events=cells.y * cells.people).groupby(["age", "sex", "smoker", "t"]).sum()
    risks, sizes = (strata.events / strata.people).unstack(), strata.people.unstack()
    shares = sizes.sum(axis=1) / 1e9
    gaps = risks[1] - risks[0]
    variance = shares**2 @ (risks * (1 - risks) / sizes).sum(axis=1) + shares @ (gaps - shares @ gaps) ** 2 / 1e9
    assert result.aipw.estimate == pytest.approx(shares @ gaps, abs=np.sqrt(variance))
    assert result.aipw.std_error == pytest.approx(np.sqrt(variance), rel=0.05)
    assert result.diagnostics.effective_size["rows"].sum() == 1e9
    assert peak < 1e8


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_array_functions_take_counts(estimand):
    frame, p = expanded()
    frame = frame.assign(p=p)
    cells = collapsed(frame)
    counted = {"sample_weight": cells.people, "weight_kind": "count", "estimand": estimand}
    for method in (gt.ipw, gt.hajek):
        ours, whole = method(cells.t, cells.y, cells.p, **counted), method(frame.t, frame.y, p, estimand=estimand)
        assert_allclose(ours.conf_int(), whole.conf_int())
    ours = gt.diagnose(cells[["age"]], cells.t, cells.p, **counted)
    whole = gt.diagnose(frame[["age"]], frame.t, p, estimand=estimand)
    assert_allclose(ours.effective_size["effective_size"], whole.effective_size["effective_size"])
    assert_allclose(ours.calibration["rows"], whole.calibration["rows"])


@pytest.mark.parametrize(
    ("table", "kind", "warns"),
    [
        (lambda f: collapsed(f), None, True),
        (lambda f: collapsed(f[["sex", "t", "y"]], "n").rename(columns=str), None, True),
        (lambda f: collapsed(f), "sampling", False),
        (lambda f: f[:600].assign(people=1 + f.index[:600] % 7), None, False),
    ],
)
def test_a_table_that_looks_collapsed_is_pointed_out(table, kind, warns):
    cells = table(expanded()[0])
    options = {"sample_weight": cells.columns[-1], "weight_kind": kind, "propensity": 0.5, "folds": 2}
    result = gt.estimate_effect(cells, "t", "y", **options)
    assert any('weight_kind="count"' in text for text in result.warnings) == warns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_kind": "count"}, "needs the counts in sample_weight"),
        ({"weight_kind": "count", "sample_weight": [1.5] * 4}, "sample_weight has values that are not whole"),
        ({"weight_kind": "frequency", "sample_weight": [1] * 4}, "weight_kind must be"),
    ],
)
def test_bad_counts_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gt.ipw([0, 1, 0, 1], [1, 2, 3, 4], [0.5] * 4, **options)


def case_control(seed):
    """Half of the cases, and one in 83 of the others. The risk ratio is 2."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(54_000, 4))
    t = rng.binomial(1, expit(0.6 * X[:, 0] - 0.4))
    risk = 0.006 * np.exp(0.6 * X[:, 0] + 0.4 * X[:, 1]) * (1 + t)
    y = rng.binomial(1, risk)
    weight = np.where(y, 2, 83)
    kept = rng.random(len(y)) < 1 / weight
    return X[kept], t[kept], y[kept], weight[kept], risk[kept]


def test_a_case_control_sample_gives_the_populations_risks():
    ratios = []
    for seed in range(4):
        X, t, y, weight, risk = case_control(seed)
        result = gt.estimate_effect(X, t, y, sample_weight=weight)
        predicted = np.where(t, result.mu1, result.mu0)
        assert predicted.max() < 3 * risk.max()
        assert np.mean(np.abs(np.log(predicted / risk))) < 0.45
        ratios.append(result.ratio().estimate)
    assert np.mean(ratios) == pytest.approx(2, abs=0.25)
