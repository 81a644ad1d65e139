import threading
from concurrent.futures import ThreadPoolExecutor

import lightgbm
import numpy as np
import pytest
import threadpoolctl
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_info, threadpool_limits

import gbm_tailored as gt
from gbm_tailored._core.runtime import one_blas_thread

from ...helpers import confounded

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_calls_give_blas_its_threads_back():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with one_blas_thread():
            first_in.set()
            second_in.wait()
            inside = blas_threads()
        first_out.set()
        return inside

    def second():
        first_in.wait()
        with one_blas_thread():
            second_in.set()
            first_out.wait()

    before = threadpool_info()
    threadpool_limits(2, "blas")
    OpenBLAS = getattr(threadpoolctl, "OpenBLASController", None)
    getattr(OpenBLAS, "clear_controlling_thread", list)()  # Newer versions let only one thread set limits.
    with ThreadPoolExecutor(2) as pool:
        inside, _ = pool.submit(first), pool.submit(second)
    after = blas_threads()
    threadpool_limits(before)
    assert 1 in inside.result()
    assert after == {2}


def test_folds_side_by_side_share_n_jobs(data, monkeypatch):
    asked, build = {}, lightgbm.Booster.__init__

    def spy(booster, params=None, *arguments, **options):
        if params and threading.current_thread() is not threading.main_thread():
            asked[threading.get_ident()] = params["num_threads"]
        build(booster, params, *arguments, **options)

    monkeypatch.setattr(lightgbm.Booster, "__init__", spy)
    result = gt.estimate_effect(data.X, data.t, data.y, None, LinearRegression(), n_jobs=4)
    assert 0 < sum(asked.values()) <= 4
    assert result.propensity_models[0].n_jobs == 4


def warning_about(start, d, **options):
    result = gt.estimate_effect(d.X, d.t, d.y, outcome_model=LinearRegression(), **options)
    return next(text for text in result.warnings if text.startswith(start))


def test_advice_offers_only_what_the_call_has_not_done():
    d, wrong = confounded(3000, strength=2), "The scores disagree"
    assert "recalibrate=True" in warning_about(wrong, d, propensity=1 - d.p)
    advice = warning_about("Poor balance", d, propensity=expit(3 * d.X[:, 2]), recalibrate=True, estimand="ato")
    assert "recalibrate" not in advice
    assert "ato" not in advice
    with pytest.warns(gt.CalibrationWarning) as caught:
        gt.ipw(d.t, d.y, 1 - d.p)
    assert "recalibrate=" not in str(caught[0].message)


def test_advice_on_overlap_heeds_clip_and_trim():
    d = confounded(3000, strength=5)
    assert "a trim in place of clip" in warning_about("Poor overlap", d, propensity=d.p, clip=0.001)
    assert "a larger trim" in warning_about("Poor overlap", d, propensity=d.p, trim=0.0001)


def test_missing_outcomes_do_not_widen_the_sensitivity_bounds():
    d = confounded(6000)
    seen, options = np.arange(6000) % 4 == 0, {"outcome_model": LinearRegression()}
    y = np.where(seen, d.y, np.nan)
    gaps = gt.estimate_effect(d.X, d.t, y, propensity=d.p, missing_outcome="weight", **options).sensitivity()
    complete = gt.estimate_effect(d.X, d.t, d.y, propensity=d.p, **options).sensitivity()
    assert gaps.upper - gaps.lower == pytest.approx(complete.upper - complete.lower, rel=0.06)


def test_a_benchmark_with_known_scores_sees_the_confounder():
    d = confounded(3000)
    known, fitted = (
        gt.estimate_effect(d.X, d.t, d.y, None, LinearRegression(), 3, propensity=p).benchmark(0) for p in (d.p, None)
    )
    assert known["cf_d"][0] == pytest.approx(fitted["cf_d"][0], abs=0.02)
    assert known["cf_d"][0] > 0.08
