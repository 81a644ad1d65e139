import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from causaldata import nhefs_complete
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gbm_tailored as gt

from ...helpers import confounded

estimands = pytest.mark.parametrize("estimand", ["ate", "att", "atc"])


def all_three(d, rows=slice(None), **options):
    t, y, p = d.t[rows], d.y[rows], d.p[rows]
    found = (
        gt.ipw(t, y, p, **options),
        gt.hajek(t, y, p, **options),
        gt.aipw(t, y, p, d.mu0[rows], d.mu1[rows], **options),
    )
    return np.array([(e.estimate, e.std_error) for e in found])


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("augmented", [True, False])
def test_aipw_and_ipw_match_doubleml(estimand, augmented, data):
    mu0, mu1 = (data.mu0 + 0.3 * data.X[:, 2], data.mu1 * 0.8) if augmented else np.zeros((2, 1000))
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData.from_arrays(data.X, data.y, data.t),
        DMLDummyRegressor(),
        DMLDummyClassifier(),
        score={"ate": "ATE", "att": "ATTE"}[estimand],
    )
    peer.fit(external_predictions={"d": {"ml_g0": mu0[:, None], "ml_g1": mu1[:, None], "ml_m": data.p[:, None]}})
    arrays = (data.t, data.y, data.p)
    ours = gt.aipw(*arrays, mu0, mu1, estimand=estimand) if augmented else gt.ipw(*arrays, estimand=estimand)
    assert_allclose([ours.estimate, ours.std_error], [peer.coef[0], peer.se[0]], rtol=1e-8)
    assert_allclose(ours.conf_int(0.9), peer.confint(level=0.9).iloc[0], rtol=1e-8)


@estimands
@pytest.mark.parametrize("clustered", [False, True])
def test_hajek_matches_statsmodels(estimand, clustered, data):
    tilt = {"ate": 1, "att": data.p, "atc": 1 - data.p}[estimand]
    model = sm.WLS(data.y, sm.add_constant(data.t), data.w * tilt / np.where(data.t, data.p, 1 - data.p))
    groups = np.arange(1000) % 37 if clustered else None
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}, "use_t": True}
    peer = model.fit(**cluster) if clustered else model.fit(cov_type="HC0")
    ours = gt.hajek(data.t, data.y, data.p, estimand=estimand, sample_weight=data.w, groups=groups)
    assert_allclose(
        [ours.estimate, ours.std_error, *ours.conf_int()], [peer.params[1], peer.bse[1], *peer.conf_int()[1]], 1e-8
    )


def test_nhefs_textbook_figures():
    frame = nhefs_complete.load_pandas().data
    squares = " + ".join(f"{name} + I({name} ** 2)" for name in ("age", "wt71", "smokeintensity", "smokeyrs"))
    formula = f"qsmk ~ C(sex) + C(race) + C(education) + C(exercise) + C(active) + {squares}"
    found = gt.hajek(frame.qsmk, frame.wt82_71, smf.logit(formula, frame).fit(disp=0).predict())
    assert_allclose([found.estimate, found.std_error], [3.4405, 0.5255], atol=1e-4)


@estimands
@given(seed=st.integers(0, 1000))
def test_symmetries(estimand, seed):
    d, counts = confounded(80, seed), np.random.default_rng(seed).integers(0, 4, 80)
    weighted, rows = all_three(d, estimand=estimand, sample_weight=counts / 7), np.repeat(np.arange(80), counts)
    assert_allclose(weighted, all_three(d, rows, estimand=estimand, groups=rows))  # A weight is a cluster of copies.
    d.p, d.mu0, d.mu1, mirror = 1 - d.p, d.mu1, d.mu0, {"ate": "ate", "att": "atc", "atc": "att"}[estimand]
    assert_allclose(weighted * [-1, 1], all_three(d, estimand=mirror, sample_weight=counts, treated=0))


@pytest.mark.filterwarnings("ignore::gbm_tailored.CalibrationWarning")
def test_clustered_intervals_cover_where_plain_ones_fail():
    rng, groups, covered = np.random.default_rng(0), np.repeat(np.arange(80), 10), []
    for _ in range(400):
        x = rng.uniform(-1, 1, 80)
        p = 0.5 + 0.2 * x
        t = rng.binomial(1, p)
        y = (t + x + rng.normal(size=80))[groups] + rng.normal(size=800)
        t, p, x = t[groups], p[groups], x[groups]
        found = [gt.ipw(t, y, p, groups=groups), gt.hajek(t, y, p, groups=groups)]
        found += [gt.aipw(t, y, p, x, x + 1, groups=clusters) for clusters in (groups, None)]
        covered.append([low < 1 < high for low, high in (e.conf_int() for e in found)])
    *clustered, plain = np.mean(covered, axis=0)
    assert_allclose(clustered, 0.95, atol=0.03)
    assert plain < 0.75


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [1, 1, 1, 1]}, "treatment t.*only one value"),
        ({"t": [0, 1, 2, 1]}, "treatment t.*3 values: 0, 1, 2"),
        ({"t": [0, 1, np.nan, 1]}, "treatment t has missing"),
        ({"t": [1, 2, 1, 2]}, "values 1, 2.*treated="),
        ({"treated": "yes"}, "treated='yes' is not one of"),
        ({"y": [1, 2, np.inf, 4]}, "outcome y has non-finite.*position 2"),
        ({"y": np.ma.array([1, 2, 3, 4], mask=[0, 1, 0, 0])}, "outcome y has masked"),
        ({"y": ["1", "2", "3", "4"]}, "outcome y holds text"),
        ({"y": [1, 2, 3]}, "same length.*outcome y has 3"),
        ({"y": [1e300] * 4}, "overflow"),
        ({"p": [0.5, 0.5, 0.5, 1]}, "p has scores outside"),
        ({"p": np.full((4, 2), 0.5)}, "p must be one-dimensional"),
        ({"mu1": [0, 0, np.nan, 0]}, "mu1 has missing"),
        ({"sample_weight": [1, 1, -1, 1]}, "sample_weight has negative"),
        ({"sample_weight": [1, 0, 1, 0]}, "sample_weight is zero for all treated"),
        ({"groups": list("aaaa")}, "only one group"),
        ({"groups": ["a", None, "b", "b"]}, "groups has missing"),
        ({"estimand": "late"}, "estimand must be one of"),
        ({key: [] for key in ("t", "y", "p", "mu0", "mu1")}, "empty"),
        ({"t": pd.Series([0, 1, 0, 1]), "y": pd.Series([1, 2, 3, 4], [3, 2, 1, 0])}, "index of outcome y differs"),
    ],
)
def test_bad_input(change, message):
    good = {"t": [0, 1, 0, 1], "y": [1, 2, 3, 4], "p": [0.2, 0.5, 0.5, 0.7], "mu0": [0] * 4, "mu1": [0] * 4}
    with pytest.raises(ValueError, match=message):
        gt.aipw(**good | change)
