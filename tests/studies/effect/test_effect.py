import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates

from ...helpers import confounded

estimands = pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
ignore_overlap = pytest.mark.filterwarnings("ignore::gbm_tailored.OverlapWarning")


@estimands
@pytest.mark.parametrize("model", [None, gt.TailoredXGBClassifier()])
def test_recovers_a_known_effect(estimand, model):
    d = confounded(4000)
    result = gt.estimate_effect(d.X, d.t, d.y, model, estimand=estimand)
    truth = (d.mu1 - d.mu0)[{"ate": d.t >= 0, "att": d.t == 1, "atc": d.t == 0}[estimand]].mean()
    assert_allclose([result.ipw.estimate, result.hajek.estimate, result.aipw.estimate], truth, atol=0.13)
    assert result.aipw == gt.aipw(d.t, d.y, result.propensity, result.mu0, result.mu1, estimand=estimand)
    assert result.ipw.estimate == gt.ipw(d.t, d.y, result.propensity, estimand=estimand).estimate
    assert not result.warnings


@estimands
def test_recalibrated_weights_balance_the_predicted_outcome(estimand, data):
    result = gt.estimate_effect(data.X, data.t, data.y, estimand=estimand, sample_weight=data.w)
    feature = {"ate": result.mu0 + result.mu1, "att": result.mu0, "atc": result.mu1}[estimand]
    raw, balanced = (
        gt.hajek(data.t, feature, p, estimand=estimand, sample_weight=data.w).estimate
        for p in (result.raw_propensity, result.propensity)
    )
    assert abs(balanced) < 1e-3 < abs(raw)
    control, treated = np.bincount(data.t, result.weights)
    # A score that is held at a limit leaves its row's weight, of about 1, slightly off.
    assert control == pytest.approx(treated, rel=1e-4) and treated < 1025


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("arm", [0, 1])
def test_an_outlying_prediction_drives_no_score_to_an_end(estimand, arm):
    d = confounded(20_000)
    d.X[np.flatnonzero(d.t == arm)[0], 0] = far = 100.0 if arm else -100.0
    d.y[d.X[:, 0] == far] = far * (1 + arm)
    timid = np.full(20_000, d.t.mean())
    options = {"propensity": timid, "recalibrate": True, "estimand": estimand}
    p = gt.estimate_effect(d.X, d.t, d.y, outcome_model=LinearRegression(), **options).propensity
    assert 1e-5 < p.min() < p.max() < 1 - 1e-5


def test_nearly_collinear_predictions_are_still_balanced():
    d = confounded(800, strength=0, intercept=-1.5)
    y = np.where(d.t, 10 + 0.01 * d.X[:, 1], 30 * d.X[:, 0])  # mu1 hardly varies, so both features follow mu0.
    noisy = 1 / (1 + np.exp(1.5 + 0.01 * np.random.default_rng(1).normal(size=800)))
    result = gt.estimate_effect(d.X, d.t, y, None, LinearRegression(), propensity=noisy, recalibrate=True)
    assert result.recalibrated and not result.warnings
    assert gt.hajek(d.t, result.mu0, result.propensity).estimate == pytest.approx(0, abs=0.02)


def test_a_large_sample_learns_a_pure_interaction():
    rng = np.random.default_rng(0)
    X, t = rng.normal(size=(20_000, 20)), rng.integers(2, size=20_000)
    truth = 0.6 * X[:, 3] * X[:, 7]
    result = gt.estimate_effect(X * 50 + 1000, t, truth + rng.normal(size=20_000), folds=2, propensity=0.5)
    assert np.mean((result.mu0 - truth) ** 2) < 0.02 * truth.var()


def test_a_trial_gets_flat_scores_that_do_not_leak_the_treatment():
    d = confounded(2000, strength=0)
    result = gt.estimate_effect(d.X, d.t, d.y)
    assert result.propensity.std() < 0.08
    assert roc_auc_score(d.t, result.propensity) == pytest.approx(0.5, abs=0.05)


def test_recalibration_is_for_the_boosted_classifiers_unless_asked_for(data):
    def scores(model, **options):
        return gt.estimate_effect(data.X, data.t, data.y, model, **options).propensity

    assert_array_equal(scores(None, recalibrate=False), gt.cross_fit_propensity(data.X, data.t))
    plain = gt.cross_fit_propensity(data.X, data.t, LogisticRegression())
    assert_array_equal(scores(LogisticRegression()), plain)
    assert (scores(LogisticRegression(), recalibrate=True) != plain).all()
    assert_array_equal(scores(None, propensity=data.p), data.p)
    assert (scores(None, propensity=0.4) == 0.4).all()


def test_units_of_the_outcome_and_the_weights_do_not_matter(data):
    first = gt.estimate_effect(data.X, data.t, data.y, sample_weight=data.w)
    second = gt.estimate_effect(data.X, data.t, 1e9 + 1e3 * data.y, sample_weight=data.w / 1024)
    for a, b in ((first.aipw, second.aipw), (first.hajek, second.hajek)):
        assert_allclose([b.estimate, b.std_error], [1e3 * a.estimate, 1e3 * a.std_error], rtol=1e-4)


def test_sample_weights_choose_the_population():
    d = confounded(4000)
    w = (d.X[:, 0] > 0) * d.w
    truth = np.average(d.mu1 - d.mu0, weights=w)
    assert gt.estimate_effect(d.X, d.t, d.y, sample_weight=w).aipw.estimate == pytest.approx(truth, abs=0.15)


def test_default_outcome_model_has_both_a_linear_and_a_boosted_part():
    d = confounded(3000)
    step = 3.0 * (np.abs(d.X[:, 2]) > 1)
    result = gt.estimate_effect(d.X, d.t, d.y + 50 * d.X[:, 1] + step, propensity=d.p)
    for found, truth in ((result.mu0, d.mu0), (result.mu1, d.mu1)):
        assert np.abs(found - truth - 50 * d.X[:, 1] - step).mean() < 0.25


@pytest.mark.parametrize("model", [None, LogisticRegression()])
def test_binary_outcome(model):
    d = confounded(4000)
    risk = 1 / (1 + np.exp(2 - 2 * d.X[:, :1] - [0, 1]))
    y = np.random.default_rng(1).random(4000) < risk[np.arange(4000), d.t]
    result = gt.estimate_effect(d.X, d.t, y, outcome_model=model)
    assert result.mu0.min() > 0 and result.mu1.max() < 1
    assert result.aipw.estimate == pytest.approx(np.diff(risk).mean(), abs=0.03)


def test_repeats_add_the_variance_between_splits(data):
    def run(**options):
        return gt.estimate_effect(data.X, data.t, data.y, LogisticRegression(), LinearRegression(), **options).ipw

    seeds = [3, *np.random.default_rng(3).integers(2**31 - 1, size=2)]
    values, errors = np.transpose([(e.estimate, e.std_error) for e in (run(random_state=seed) for seed in seeds)])
    pooled = run(random_state=3, repeats=3)
    assert values.var() > 0
    assert_allclose([pooled.estimate, pooled.std_error**2], [values.mean(), np.mean(errors**2) + values.var()])


def test_clipping_and_trimming_are_counted(data):
    keep = (data.p >= 0.15) & (data.p <= 0.85)
    clipped = gt.estimate_effect(data.X, data.t, data.y, propensity=data.p, clip=0.15)
    assert clipped.hajek == gt.hajek(data.t, data.y, data.p.clip(0.15, 0.85))
    trimmed = gt.estimate_effect(data.X, data.t, data.y, propensity=data.p, trim=0.15)
    expected = gt.ipw(data.t[keep], data.y[keep], data.p[keep])
    assert_allclose([trimmed.ipw.estimate, trimmed.ipw.std_error], [expected.estimate, expected.std_error])
    assert (clipped.n_clipped, clipped.n_trimmed, trimmed.n_trimmed) == ((~keep).sum(), 0, (~keep).sum())
    assert f"Clipped: {(~keep).sum()}" in clipped.summary() and f"Trimmed: {(~keep).sum()}" in trimmed.summary()
    assert gt.estimate_effect(data.X, data.t, data.y, KNeighborsClassifier(3), clip=0.1).propensity.min() == 0.1


def test_poor_overlap_warns_although_the_scores_look_calm():
    d = confounded(3000, strength=5)
    with pytest.warns(gt.OverlapWarning, match="Poor overlap"):
        result = gt.estimate_effect(d.X, d.t, d.y)
    assert d.p.min() < 1e-5 and result.raw_propensity.min() > 0.01
    assert result.summary().splitlines()[1].startswith("WARNING: Poor overlap")


@ignore_overlap
@estimands
@pytest.mark.parametrize("model", [None, gt.TailoredXGBClassifier()])
def test_degenerate_data_give_a_finite_answer(estimand, model, data):
    def run(X, t, y):
        result = gt.estimate_effect(X, t, y, model, estimand=estimand)
        assert np.isfinite([e.conf_int() for e in (result.ipw, result.hajek, result.aipw)]).all()
        result.to_json()
        return result

    raw = data.y[data.t == 1].mean() - data.y[data.t == 0].mean()
    assert run(np.ones((1000, 2)), data.t, data.y).aipw.estimate == pytest.approx(raw, abs=0.02)
    assert run(data.X, data.t, np.full(1000, 7.0)).aipw.estimate == pytest.approx(0, abs=1e-9)
    assert run(data.X, data.X[:, 0] > 0, data.y).warnings
    run(data.X[:30], data.t[:30], data.y[:30])
    run(np.random.default_rng(0).normal(size=(30, 80)), np.arange(30) < 5, data.y[:30])


def test_a_large_sparse_table_gives_the_dense_result(monkeypatch):
    data = confounded(2500)
    X = np.where(np.abs(data.X) > 0.5, data.X, 0)
    X[::40, 2] = np.nan
    expected = gt.estimate_effect(X, data.t, data.y)
    monkeypatch.setattr(covariates, "DENSE_CELLS", 10)
    found = gt.estimate_effect(sparse.csr_matrix(X), data.t, data.y)
    assert found.aipw.estimate == pytest.approx(expected.aipw.estimate, abs=1e-6)
    assert_allclose(found.diagnostics.balance["smd_after"], expected.diagnostics.balance["smd_after"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clip": 0.1, "trim": 0.1}, "not both"),
        ({"clip": 0.6}, "clip must be a number strictly between"),
        ({"trim": 0.4, "propensity": 0.2}, "leaves no row"),
        ({"propensity": 1.5}, "propensity has scores outside"),
        ({"propensity": 0.5, "propensity_model": LogisticRegression()}, "not both"),
        ({"propensity_model": LinearRegression()}, "propensity_model must be"),
        ({"outcome_model": LogisticRegression()}, "outcome_model is a classifier"),
        ({"repeats": 0}, "repeats"),
        ({"repeats": 2, "folds": []}, "repeats above 1"),
        ({"recalibrate": "yes"}, "recalibrate"),
        ({"groups": "site"}, "groups is given by column name, so X must be a data frame"),
    ],
)
def test_bad_options(options, message, data):
    with pytest.raises(ValueError, match=message):
        gt.estimate_effect(data.X, data.t, data.y, **options)
