import itertools
import warnings

import dask.dataframe as dd
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost.dask
from distributed.protocol import pickle
from numpy.testing import assert_allclose, assert_array_equal

import gbm_tailored as gt

from ..helpers import confounded, messy_frame
from .clusters import QUICK, QUICK_LGBM, effect, from_parts, per_row

pytestmark = pytest.mark.xdist_group("dask")


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_objectives_and_metrics_match_local_training(client, library):
    d = confounded(4000, intercept=-2)
    # LightGBM bins a column from one worker's rows. Every partition holds all these values, so the bins are fixed.
    coarse = (2 * d.X.clip(-1.5, 1.5)).round() / 2
    local = pd.DataFrame(coarse, columns=list("abc")).assign(t=d.t, w=d.w).sort_values("t", kind="stable")
    with client.as_current():
        frame = dd.from_pandas(local.reset_index(drop=True), npartitions=4).persist()
        X, t, w = frame[list("abc")], frame.t, frame.w
        objective = gt.XGBoostObjective() if library == "xgboost" else gt.LightGBMObjective()
        params, start = objective.params(t, w), objective.start(t, w)
        assert start == pytest.approx(objective.start(d.t, d.w), rel=1e-12)
        if library == "xgboost":
            matrix = xgboost.dask.DaskDMatrix(client, X, t, weight=w)
            options = {"obj": objective, "custom_metric": objective.metric, "verbose_eval": False}
            out = xgboost.dask.train(client, params, matrix, 40, evals=[(matrix, "all")], **options)
            booster, metric = out["booster"], out["history"]["all"]["tailored_mse"][-1]
            assert_allclose(objective.predict(out, X).compute(), objective.predict(booster, local[list("abc")]))
            twin = xgboost.train(
                params, xgboost.DMatrix(local[list("abc")], local.t, weight=local.w), 40, obj=objective
            )
        else:
            # Smoothing rests on row counts, which the distributed learner estimates. Its random thresholds differ too.
            params |= {"path_smooth": 0, "extra_trees": False}
            model, starts = lightgbm.DaskLGBMRegressor(client=client, n_estimators=40, **params), 0 * w + start
            validation = {"eval_set": [(X, t)], "eval_sample_weight": [w], "eval_init_score": [starts]}
            model.fit(X, t, sample_weight=w, init_score=starts, eval_metric=objective.metric, **validation)
            booster, metric = model.booster_, next(iter(model.evals_result_.values()))["tailored_mse"][-1]
            dataset = lightgbm.Dataset(local[list("abc")], local.t, weight=local.w, init_score=np.full(4000, start))
            twin = lightgbm.train(params, dataset, 40)
            objective.add_start(booster, start)
            objective.add_start(twin, start)
            assert_allclose(objective.predict(model, X).compute(), objective.predict(booster, local[list("abc")]))
    p = objective.predict(booster, local[list("abc")])
    assert p.std() > 0.02
    assert_allclose(p, objective.predict(twin, local[list("abc")]), atol=1e-5)
    # XGBoost's metric covers all rows. LightGBM reports that of one worker's partitions.
    shares = [[1, 1, 1, 1]] if library == "xgboost" else list(itertools.product((0, 1), repeat=4))[1:]
    losses = [np.average(objective.rule.loss(local.t, p), weights=local.w * np.repeat(s, 1000)) for s in shares]
    assert np.abs(np.subtract(losses, metric)).min() < 1e-4


@pytest.mark.parametrize(("intercept", "strength"), [(-0.5, 1), (-4, 3)])
def test_lightgbm_survives_hessians_that_vary_widely(client, intercept, strength):
    d, objective = confounded(4000, intercept=intercept, strength=strength), gt.LightGBMObjective()
    frame = dd.from_pandas(pd.DataFrame(d.X, columns=list("abc")).assign(t=d.t), npartitions=4)
    with client.as_current():
        params = objective.params(frame.t) | {"learning_rate": 0.2}
        model = lightgbm.DaskLGBMRegressor(client=client, n_estimators=60, **params).fit(frame[list("abc")], frame.t)
    assert model.booster_.num_trees() == 60
    assert np.corrcoef(objective.predict(model.booster_, d.X), d.p)[0, 1] > 0.85


def test_the_whole_analysis_gives_no_warning_about_raw_margins(client, frame):
    client.run(warnings.simplefilter, "error", gt.RawMarginWarning)
    try:
        result = effect(client, dd.from_pandas(frame, npartitions=2), gt.TailoredLGBMClassifier(n_estimators=5))
    finally:
        client.run(warnings.simplefilter, "default", gt.RawMarginWarning)
    assert result.aipw.estimate == pytest.approx(2, abs=0.4)


@pytest.mark.slow
def test_default_agrees_with_the_local_call_and_sends_no_column(client, tmp_path, monkeypatch):
    local = messy_frame(4000)
    dd.from_pandas(local, npartitions=4).to_parquet(tmp_path)
    result, expected = (
        effect(client, dd.read_parquet(tmp_path), None),
        gt.estimate_effect(local, "treated", "outcome", folds=2),
    )
    assert type(result) is type(expected) and isinstance(result.propensity, dd.Series)
    for name in ("ipw", "hajek", "aipw"):
        assert getattr(result, name).estimate == pytest.approx(
            getattr(expected, name).estimate, abs=expected.aipw.std_error
        )
    assert np.corrcoef(per_row(client, result).propensity, expected.propensity)[0, 1] > 0.8

    sizes, gather = [], client.gather

    def measured_gather(*arguments, **options):
        values = gather(*arguments, **options)
        sizes.extend(len(pickle.dumps(value)) for value in (values if isinstance(values, list) else [values]))
        return values

    monkeypatch.setattr(client, "gather", measured_gather)
    effect(client, dd.from_pandas(messy_frame(100_000), npartitions=2))
    assert 1000 < max(sizes) < 8 * 50_000 / 2  # half of one partition's column


@pytest.mark.parametrize(("estimand", "model"), [("ate", QUICK), ("att", QUICK_LGBM)])
def test_awkward_partitions_and_equal_formulas(client, estimand, model):
    local = messy_frame(3000).assign(w=np.random.default_rng(1).uniform(0, 2, 3000))
    head, rest = local[:1000], local[1000:]
    parts = [rest[:0], head[head.treated == 1], head[head.treated == 0], rest[rest.city == "Oslo"], rest[:0]]
    parts += [rest[rest.city != "Oslo"][1:], rest[rest.city != "Oslo"][:1]]
    local, parts = pd.concat(parts), [part.astype({"city": "category"}) for part in parts]
    options = {"estimand": estimand, "sample_weight": "w"}
    result = effect(client, from_parts(*parts), model, **options)
    rows = per_row(client, result)
    assert rows.index.equals(local.index) and result.aipw.estimate == pytest.approx(2, abs=0.2)
    assert rows.raw_propensity[local.city == "Oslo"].mean() > rows.raw_propensity[local.city == "Lyon"].mean() + 0.1

    options["sample_weight"], arrays = local.w, (local.treated, local.outcome, rows.propensity)
    for ours, theirs in [
        (result.ipw, gt.ipw(*arrays, **options)),
        (result.hajek, gt.hajek(*arrays, **options)),
        (result.aipw, gt.aipw(*arrays, rows.mu0, rows.mu1, **options)),
    ]:
        assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-10)
    assert ours.std_error == pytest.approx(theirs.std_error, rel=1e-10)  # Those of IPW and Hajek allow for the fit.
    expected = gt.diagnose(local[["age", "city", "smoker", "income"]], local.treated, rows.propensity, **options)
    assert_allclose(result.diagnostics.balance["smd_after"], expected.balance["smd_after"], atol=1e-10)
    assert_allclose(result.diagnostics.balance["ks_after"], expected.balance["ks_after"], atol=0.004)
    assert_array_equal(result.diagnostics.largest_weights["row"], expected.largest_weights["row"])


@pytest.mark.slow
def test_folds_repeat_and_known_scores_binary_outcomes_and_warnings_work(client, monkeypatch):
    monkeypatch.setattr("gbm_tailored.dask.blocks._FAN_IN", 2)  # So few partitions are then added in stages.
    d = confounded(2000, strength=5)
    local = pd.DataFrame(d.X).assign(treated=np.where(d.t, "a", "b"), outcome=d.y > 2, p=d.p.clip(1e-9, 1 - 1e-9))
    frame, options = dd.from_pandas(local, npartitions=5), {"propensity": "p", "treated": "a", "clip": 0.01}
    with pytest.warns(gt.OverlapWarning):
        first, again, other = (effect(client, frame, None, random_state=seed, **options) for seed in (0, 0, 1))
    rows = per_row(client, first)
    assert rows.fold.equals(per_row(client, again).fold) and not rows.fold.equals(per_row(client, other).fold)
    assert np.ptp(np.bincount(rows.fold, d.t)) <= 1 and rows.mu1.between(0, 1).all()
    assert first.hajek.estimate == pytest.approx(gt.hajek(d.t, d.y > 2, d.p.clip(0.01, 0.99)).estimate, rel=1e-10)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("outcome", np.nan, "outcome column 'outcome' has missing values"),
        ("age", np.inf, "column 'age' of X has infinite values"),
        ("treated", np.nan, "treatment column 'treated' has missing values"),
        ("w", -1, "sample_weight column 'w' has negative weights"),
    ],
)
def test_a_bad_value_on_one_worker_gets_the_local_error(client, frame, column, value, message):
    frame = frame.assign(w=1.0, treated=frame.treated.astype(float))
    frame.loc[590, column] = value
    with pytest.raises(ValueError, match=message):
        gt.estimate_effect(frame, "treated", "outcome", sample_weight="w")
    with pytest.raises(ValueError, match=f"{message}.*partition 3"):
        effect(client, dd.from_pandas(frame, npartitions=4), sample_weight="w")


def test_faults_of_the_whole_frame(client, frame):
    for bad, message in [
        (frame.assign(treated=1), "only one value"),
        (frame.assign(treated=frame.treated.where(frame.index != 590, 2)), "must be binary.*0, 1, 2"),
        (frame.assign(treated=frame.index < 1), "too few rows in the treated arm"),
        (frame.assign(user=[f"u{k}" for k in frame.index]), "'user' of X looks like an ID"),
        (frame.assign(twin=1 - frame.treated), "copy of the treatment"),
        (frame[:0], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            effect(client, dd.from_pandas(bad, npartitions=3))


@pytest.mark.parametrize("clusters", [40, 12_000])
def test_clusters_may_span_partitions(client, clusters):
    local = messy_frame(24_000)
    local["site"] = np.random.default_rng(0).permutation(24_000) % clusters
    parts = [local[:9000], local[:0], local[9000:].astype({"site": float})]
    result = effect(client, from_parts(*parts), groups="site")
    rows = per_row(client, result)
    expected = gt.aipw(local.treated, local.outcome, rows.propensity, rows.mu0, rows.mu1, groups=local.site)
    assert result.aipw.clusters == clusters and result.aipw.std_error == pytest.approx(expected.std_error)
    assert rows.fold.groupby(local.site).nunique().max() == 1 and rows.fold.mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_repeats_pool_the_splits(client, frame):
    frame, seeds = dd.from_pandas(frame, npartitions=2), [0, int(np.random.default_rng(0).integers(2**31 - 1))]
    single = [effect(client, frame, None, propensity=0.5, random_state=seed).aipw.estimate for seed in seeds]
    pooled = effect(client, frame, None, propensity=0.5, repeats=2)
    assert single[0] != single[1] and pooled.aipw.estimate == pytest.approx(np.mean(single))


@pytest.mark.slow
def test_follow_ups_are_sums_that_agree_with_memory(client):
    local = messy_frame(3000).assign(w=np.resize([1.0, 2.0], 3000), age=lambda f: 2e13 + 1000 * f.age)
    local["outcome"] = np.where(local.outcome > 1.5, "Yes", "No")
    local.loc[local.index % 10 == 0, "outcome"] = None
    options = {"sample_weight": "w", "event": "Yes", "missing_outcome": "weight", "estimand": "ato"}
    result, expected = (
        effect(client, dd.from_pandas(local, npartitions=2), **options),
        gt.estimate_effect(local, "treated", "outcome", **options),
    )
    for pick in (lambda r: r.mean_treated, lambda r: r.ratio("odds"), lambda r: r.by("city").estimates["Oslo"]):
        assert pick(result).estimate == pytest.approx(pick(expected).estimate, abs=pick(expected).std_error)
    assert result.unadjusted.estimate == pytest.approx(expected.unadjusted.estimate)
    assert result.sensitivity().robustness_value == pytest.approx(expected.sensitivity().robustness_value, abs=0.03)
    assert np.average(client.compute(result.pseudo_outcome, sync=True), weights=local.w) == pytest.approx(
        result.aipw.estimate
    )
    assert result.feature_importances["propensity"][0] > 0.2 and "TMLE" in result.to_html()
    assert result.by(local.city).estimates == result.by("city").estimates
    assert pickle.loads(pickle.dumps(result)).aipw == result.aipw
