import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs
from gbm_tailored._core import warnings as alerts

from ...helpers import ROOT, bias_in_standard_errors

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def study(n=3000, intercept=-1, slope=0, never=np.inf, seed=0):
    """The effect is 2 + slope * a. Rows with b above `never` are never treated."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    t = rng.binomial(1, expit(frame.a + intercept) * (frame.b <= never))
    return frame.assign(t=t, y=(2 + slope * frame.a) * t + frame.a + rng.normal(size=n))


def effect(frame, *models, **options):
    return gt.estimate_effect(frame, "t", "y", *models, **options)


NOISE = np.random.default_rng(1).normal(size=3000)
LEAKS = {
    "other unit": (lambda f: {"leak": (2.2 * f.y + 30).round(1)}, "'leak' of X nearly determines the outcome"),
    "logarithm": (lambda f: {"leak": np.log(f.y + 10)}, "'leak' of X nearly determines the outcome"),
    "coarsened": (
        lambda f: {"leak": np.where(f.y > 1, "high", "low")},
        "'leak' of X is nearly a function of the outcome",
    ),
    "two parts": (lambda f: {"part": 3 * NOISE, "rest": f.y - 3 * NOISE}, "nearly determine the outcome.*'rest'"),
    "dose": (lambda f: {"leak": f.t * np.exp(NOISE)}, "'leak' of X nearly determines the treatment"),
    "date of treatment": (
        lambda f: {"leak": np.where(f.t, NOISE, np.nan)},
        "'leak' of X nearly determines the treatment",
    ),
    "row number": (lambda f: {"leak": np.argsort(NOISE)}, "'leak' of X looks like an identifier"),
    "serial number": (
        lambda f: {"leak": np.cumsum(1 + np.round(1e4 * NOISE**2))},
        "'leak' of X looks like an identifier",
    ),
    "named identifier": (lambda f: {"site_id": np.argsort(NOISE) % 90}, "'site_id' of X looks like an identifier"),
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_column_that_gives_things_away_is_named(name):
    columns, message = LEAKS[name]
    with pytest.warns(gt.LeakageWarning, match=message):
        effect(study().pipe(lambda f: f.assign(**columns(f))))


def test_two_columns_that_fix_the_treatment_are_named():
    with pytest.warns(gt.OverlapWarning, match="told apart mostly by '(part', 'rest|rest', 'part)'.*estimand=\"ato\""):
        effect(study().assign(part=NOISE, rest=lambda f: f.t - NOISE))


@pytest.mark.parametrize(("strength", "size"), [(7, 0), (7, 2), (40, 2)])
def test_a_strong_baseline_is_no_leak(strength, size):
    result = effect(
        study().assign(
            y=lambda f: f.y + strength * f.c + (size - 2) * f.t,
            income=np.exp(10 + NOISE).round(),
            mass_index=(25 + 5 * NOISE).round(),
        )
    )
    assert not result.warnings and "Covariates (5): a, b, c, income, mass_index." in result.summary()


def test_whole_public_files_are_caught(data_dir):
    rhc, pension = (pd.read_csv(data_dir / "studies" / f"{name}.csv.gz") for name in ("rhc", "pension"))
    with pytest.warns(gt.LeakageWarning, match="'t3d30' of X nearly determines the outcome.*'ptid'"):
        gt.estimate_effect(rhc, "swang1", "dth30", treated="RHC", event="Yes", folds=2)
    words = " ".join(gt.estimate_effect(pension, "e401", "net_tfa", folds=2).warnings)
    assert "nearly determine the outcome" in words and "'p401'" in words


def test_failed_weights_warn(data_dir):
    nsw = pd.read_csv(data_dir / "studies" / "nsw_psid.csv.gz").drop(columns="data_id")
    with pytest.warns(gt.BalanceWarning, match="Poor balance.*on '(re74|re75|black)'"):
        gt.estimate_effect(nsw, "treat", "re78", recalibrate=False)


def test_scores_that_disagree_with_the_rates_warn():
    frame = study(intercept=-2)
    with pytest.warns(gt.CalibrationWarning, match="class weights"):
        effect(frame, LogisticRegression(class_weight="balanced"))
    with pytest.warns(gt.CalibrationWarning):
        gt.hajek(frame.t, frame.y, expit(2 - frame.a))
    assert not effect(frame, LogisticRegression()).warnings


@pytest.mark.parametrize("model", [None, gt.TailoredLGBMClassifier(regression_start=False)])
@pytest.mark.parametrize("trim", [0.05, 0.01])
def test_trimming_finds_the_rows_that_are_never_treated(model, trim):
    frame = study(never=1)
    result = effect(frame, model, trim=trim)
    kept = (result.weights[frame.b > 1] > 0).mean()
    assert kept < 0.1 or (trim < 0.05 and "Poor overlap" in " ".join(result.warnings)), kept
    assert "Poor overlap" in effect(frame, model, trim=1e-4).warnings[0]


@pytest.mark.parametrize("seed", [2, 7])
@pytest.mark.parametrize("treated", [0, 1])
def test_stray_rows_at_its_edge_do_not_hide_an_empty_region(seed, treated):
    frame = study(never=1, seed=seed)
    result = effect(frame, treated=treated)
    assert result.diagnostics.scarce_share == pytest.approx((frame.b > 1).mean(), abs=0.03)


@pytest.mark.parametrize("bound", ["trim", "clip"])
@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_bounds_spare_the_side_that_does_no_harm(bound, estimand):
    frame, sign = study(20_000, -3, slope=1), 1 if estimand == "att" else -1
    truth = 2 + frame.a[frame.t == 1].mean()
    result = effect(frame, treated=int(sign > 0), estimand=estimand, **{bound: 0.05})
    assert result.n_clipped == result.n_trimmed == 0 and not result.warnings
    assert sign * result.hajek.estimate == pytest.approx(truth, abs=0.1)


def test_a_score_of_zero_is_allowed_where_nothing_divides_by_it():
    t, y, p = [1, 0, 0, 0], [5.0, 1.0, 3.0, 99.0], [0.5, 0.5, 0.5, 0.0]
    assert gt.hajek(t, y, p, estimand="att").estimate == pytest.approx(3)
    with pytest.raises(ValueError, match="p has scores outside"):
        gt.hajek(t, y, p)


@pytest.mark.parametrize("size", [1, 5000])
def test_an_arm_without_events_gets_an_interval_that_holds(size):
    y = size * np.isin(np.arange(3000), np.arange(100, 130))
    with pytest.warns(gt.SmallSampleWarning, match="treated arm, 0 of 60"):
        result = gt.estimate_effect(study()[list("abc")], np.arange(3000) < 60, y)
    for found in (result.aipw, result.hajek, result.tmle, result.unadjusted, result.sample_effect):
        assert found.p_value > 0.3 and 0.025 < found.conf_int()[1] / size < 0.06  # The exact limit is 0.05.


def test_few_treated_clusters_get_a_one_sample_t_interval_and_a_warning():
    groups, means = np.repeat(np.arange(40), 20), np.r_[1.0, 2.5, 4.0, np.zeros(37)]  # Not skewed.
    with pytest.warns(gt.SmallSampleWarning, match="Few clusters.*3.0 of the 40"):
        found = gt.hajek(groups < 3, means[groups], np.full(800, 3 / 40), groups=groups)
    peer = stats.ttest_1samp(means[:3], 0)
    assert [*found.conf_int(), found.p_value] == pytest.approx([*peer.confidence_interval(), peer.pvalue])
    with pytest.warns(gt.SmallSampleWarning, match="Few clusters"):
        gt.estimate_effect(NOISE[:800, None], groups < 3, means[groups] + NOISE[800:1600], groups=groups)


def test_trees_that_must_move_the_estimate_far_warn_of_bias():
    rng = np.random.default_rng(0)
    X = rng.random((20_000, 2))
    board = np.sign(np.sin(9 * X[:, 0] + 7 * X[:, 1] ** 2) * np.sin(8 * X[:, 1] - 5 * X[:, 0]))
    t = rng.binomial(1, expit(board))
    with pytest.warns(gt.BiasWarning, match="Add derived columns"):
        gt.estimate_effect(X, t, 3 * board + rng.normal(size=20_000), folds=2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_kang_schafer_has_little_bias_or_a_warning(seed):
    draw = all_designs(None)["kang_schafer"].draw(seed, 20_000)
    result = gt.estimate_effect(draw.X, draw.t, draw.y)
    bias = bias_in_standard_errors(result, draw.score, draw.mu0, draw.mu0 + 10)
    assert abs(bias) < 0.5 or any("Add derived columns" in text for text in result.warnings)


@pytest.mark.parametrize("name", ["two_jumps", "long_sum"])
def test_a_large_sample_has_little_bias_and_no_warning(name):
    draw = all_designs(None)[name].draw(0, 60_000)
    result = gt.estimate_effect(draw.X, draw.t, draw.y, folds=2)
    assert abs(bias_in_standard_errors(result, draw.score, draw.mu0, draw.mu0 + 1)) < 0.4 and not result.warnings


@pytest.mark.parametrize(("arms", "named"), [((0, 1), ["control", "treated"]), ((1,), ["treated"]), ((), [])])
def test_rows_that_never_have_an_outcome(arms, named):
    frame = study()
    lost = (frame.c > 0.7) & frame.t.isin(arms) | (np.random.default_rng(1).random(3000) < expit(frame.b - 1))
    found = " ".join(effect(frame.assign(y=frame.y.mask(lost)), missing_outcome="weight").warnings)
    assert re.findall(r"of the (\w+) arm's weight lies on rows of a kind", found) == named


@pytest.mark.parametrize("binary", [False, True])
def test_repeated_rows(binary):
    frame = study(1000).assign(city=np.resize(["Lyon", "Oslo"], 1000), b=lambda f: f.b.mask(f.b > 1))
    frame = frame.assign(y=frame.y > 1) if binary else frame
    joined = pd.concat([frame, frame[:400]])
    with pytest.warns(gt.DataWarning, match="400 of 1,400 rows equal another.*groups="):
        effect(joined)
    assert not any("Repeated" in text for text in effect(joined, groups=joined.index.to_numpy()).warnings)


@pytest.mark.parametrize("digits", [0, 1])
def test_coarse_rows_that_repeat_by_chance_are_no_copies(digits):
    frame = study(intercept=-2).round(digits)
    assert not effect(frame.assign(y=frame.y > 2)).warnings


def test_labels_that_differ_in_case_or_spacing():
    frame = study(600).assign(sex=np.resize(["Male", "MALE", "female", "female "], 600))
    with pytest.warns(gt.DataWarning, match="'sex'.*'Male' as 'MALE', 'female ' as 'female'"):
        assert "case or spacing" in effect(frame).warnings[0]


GAPS = {
    "list of text": lambda v: [np.nan, *map(str, v[1:])],
    "nullable": lambda v: pd.array([None, *v[1:]], "Int64"),
    "pandas categorical": lambda v: pd.Series(pd.Categorical([None, *v[1:]])),
    "polars": lambda v: pl.Series([None, *v[1:].tolist()]),
    "arrow": lambda v: pa.array([None, *v[1:]]),
    "arrow dictionary": lambda v: pa.chunked_array([pa.array([None, *map(str, v[1:])]).dictionary_encode()]),
    "masked": lambda v: np.ma.array(v, mask=np.arange(len(v)) == 0),
}


@pytest.mark.parametrize("form", GAPS)
@pytest.mark.parametrize("role", ["t", "y", "sample_weight", "groups"])
def test_a_missing_value_is_seen_in_every_role(form, role, data):
    arguments = {"t": data.t, "y": data.y} | {role: GAPS[form](data.t)}
    with pytest.raises(ValueError, match=r"missing.*\(1 of 1000, first at position 0"):
        gt.estimate_effect(data.X, **arguments)


def test_nulls_in_arrow_dictionaries(frame):
    frame = frame.assign(city=frame.city.mask(frame.age > 50), site=np.resize(["a", "b", None], 600))
    table = pa.table(
        {name: pa.array(frame[name]).dictionary_encode() if name in ("city", "site") else frame[name] for name in frame}
    )
    found, expected = (gt.estimate_effect(X, "treated", "outcome", folds=2) for X in (table, frame))
    assert found.aipw == expected.aipw and "city is missing" in found.diagnostics.balance["covariate"]
    with pytest.raises(ValueError, match="groups column 'site' has missing values"):
        gt.estimate_effect(table, "treated", "outcome", groups="site")


def test_the_event_of_a_text_outcome():
    frame = study(600).assign(y=lambda f: f.y > 1)
    labelled = frame.assign(y=frame.y.map({True: "Yes", False: "No"}))
    assert effect(labelled, event="Yes").aipw == effect(frame).aipw
    for options, message in [({}, "holds text.*event="), ({"event": "Y"}, "event='Y' is not one of")]:
        with pytest.raises(ValueError, match=message):
            effect(labelled, **options)


def test_a_table_past_the_limits_is_refused():
    with pytest.raises(ValueError, match="300,000 columns, over the limit"):
        gt.cross_fit_propensity(sparse.csr_matrix((10, 300_000)), np.arange(10) % 2)


def test_every_warning_class_is_public_and_documented():
    page = (ROOT / "docs" / "weighting" / "diagnostics.md").read_text()
    for kind in alerts.TailoredWarning.__subclasses__():
        assert getattr(gt, kind.__name__) is kind and f"| `{kind.__name__}` |" in page
