"""Every follow-up gives the right value on every result, or says why not in the user's terms.

The table in docs/studies/results.md says which is expected, so these tests also hold that table to the code.
"""

import gzip
import json
import pickle
import re
from dataclasses import dataclass, replace
from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gbm_tailored as gt
from gbm_tailored.studies.results import row_values

from ..dask.clusters import local_cluster
from ..helpers import ROOT, reads_released_pickles
from .cases import COVARIATES, HORIZON, make_study, run

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")

KINDS = {"effect": "Effect", "survival": "Survival", "arms": "Comparison", "contrast": "Contrast"}
#: What the treatment adds to the outcome of `make_study`.
EFFECT = 2


def read_documented_table():
    """Return whether each follow-up is offered, by follow-up and column."""
    page = (ROOT / "docs/studies/results.md").read_text()
    header, _, *lines = re.search(r"^\| Follow-up .*?(?=\n\n)", page, re.S | re.M)[0].splitlines()
    columns = [cell.strip() for cell in header.split("|")[3:-1]]
    table = {}
    for line in lines:
        name, _, *cells = (cell.strip(" `") for cell in line.split("|")[1:-1])
        table[name] = {column: {"yes": True, "no": False}[cell] for column, cell in zip(columns, cells, strict=True)}
    return table


OFFERED = read_documented_table()
#: The study itself estimates these, so that any pickle holds them.
KNOWN_AT_ONCE = {("ratio", "survival")}


@dataclass(frozen=True)
class Case:
    """A result and its table. `frame` is None for an old pickle, of which only the covariates `X` are known."""

    result: object
    X: pd.DataFrame
    frame: pd.DataFrame | None = None
    #: A numeric confounder, and a covariate with a few levels.
    number: str = "income"
    category: str = "city"

    @property
    def is_survival(self):
        return isinstance(self.result, gt.SurvivalResult)

    @property
    def main(self):
        if isinstance(self.result, gt.ArmComparison):
            return next(iter(self.result.values()))
        return self.result.risk_difference if self.is_survival else self.result.aipw

    @property
    def covers_all_rows(self):
        """Whether the effect in any rows is the mean of their pseudo-outcomes, under `frame.w`."""
        return self.frame is not None and self.result.estimand == "ate" and not self.result.n_trimmed

    def arm(self, label):
        return self.frame[self.frame.t == label]


def as_array(values):
    return np.asarray(values.compute() if hasattr(values, "compute") else values)


def assert_near(estimate, value, errors=3):
    assert abs(estimate.estimate - value) <= errors * estimate.std_error


def unadjusted_risk(rows):
    """Aalen and Johansen's estimate at the horizon, as the books give it."""
    risk, event_free = 0, 1
    for time in np.unique(rows.time[rows.time <= HORIZON]):
        at_risk = rows.w[rows.time >= time].sum()
        now = rows[rows.time == time]
        risk += event_free * now.w[now.status == 1].sum() / at_risk
        event_free *= 1 - now.w[now.status > 0].sum() / at_risk
    return risk


def check_summary(case):
    assert str(case.result.table()) in case.result.summary()


def check_to_html(case):
    assert "<table" in case.result.to_html()


def check_to_frame(case):
    assert case.result.to_frame()["estimate"][0] == case.main.estimate


def check_to_json(case):
    assert json.loads(case.result.to_json())["estimates"][0]["estimate"] == case.main.estimate


def check_baseline(case):
    table = case.result.baseline.to_frame()
    assert set(table.covariate) == set(case.result.covariates)
    if case.frame is not None and not getattr(case.result, "n_trimmed", 0):
        for line in table[table.covariate == case.number].itertuples():
            rows = case.arm(line.arm)
            assert line.mean == pytest.approx(np.average(rows[case.number], weights=rows.w))


def check_weights(case):
    weights = as_array(case.result.weights)
    assert (weights >= 0).all() and weights.any()
    if case.covers_all_rows:
        assert weights.sum() == pytest.approx(2 * case.frame.rows.sum(), rel=0.15)


def check_unadjusted(case):
    found = case.result.unadjusted
    assert found.std_error > 0
    if case.frame is not None:
        control, treated = (case.arm(label).dropna(subset="y") for label in case.result.arm_labels)
        mean = unadjusted_risk if case.is_survival else lambda rows: np.average(rows.y, weights=rows.w)
        assert found.estimate == pytest.approx(mean(treated) - mean(control))


def check_ratio(case):
    ratio = case.result.ratio()
    control = case.result.risk_control if case.is_survival else case.result.mean_control
    assert ratio.estimate == pytest.approx(1 + case.main.estimate / control.estimate, rel=0.01)


def check_by(case):
    found = case.result.by(case.category)
    assert found["estimate"].min() <= case.main.estimate <= found["estimate"].max()
    if case.covers_all_rows:
        pseudo = as_array(case.result.pseudo_outcome)
        members = [case.frame[case.category] == label for label in found["group"]]
        means = [np.average(pseudo, weights=case.frame.w * rows) for rows in members]
        # Within named clusters, `by` leaves each row out of its cluster's level, and the pseudo-outcome does not.
        names_clusters = case.result.roles.groups in case.result.covariates
        assert_allclose(found["estimate"], means, atol=0.25 * found["std_error"].min() if names_clusters else 0)


def check_projection(case):
    found = case.result.projection([case.number])
    assert found["term"][1] == case.number and (found["std_error"] > 0).all()
    if case.covers_all_rows:
        line = np.polyfit(case.frame[case.number], as_array(case.result.pseudo_outcome), 1, w=np.sqrt(case.frame.w))
        assert_allclose(found["estimate"], line[::-1], rtol=1e-6)


def check_policy_gain(case):
    assert case.result.policy_gain(True, cost=0.5).estimate == pytest.approx(case.main.estimate - 0.5)


def check_pseudo_outcome(case):
    pseudo = as_array(case.result.pseudo_outcome)
    assert len(pseudo) == len(case.X)
    if case.frame is not None:
        assert np.average(pseudo, weights=case.frame.w) == pytest.approx(case.main.estimate)


def check_sensitivity(case):
    bounds = case.result.sensitivity()
    assert bounds.ci_lower < bounds.lower < case.main.estimate < bounds.upper < bounds.ci_upper
    robust = bounds.at(bounds.robustness_value, bounds.robustness_value)
    assert min(abs(robust.lower), abs(robust.upper)) == pytest.approx(0, abs=1e-9)


def check_benchmark(case):
    """Without any covariate, the estimate becomes the unadjusted one."""
    (line,) = case.result.benchmark(list(case.result.covariates)).to_records()
    assert 0 <= line["cf_y"] <= 1 and 0 <= line["cf_d"] < 1
    if not case.result.n_trimmed:
        assert_near(case.result.unadjusted, case.main.estimate + line["change"], errors=0.75)


def check_propensity_models(case):
    is_known = case.result.settings is not None and case.result.settings["propensity_model"] == "known"
    assert len(case.result.propensity_models) in ([0] if is_known else [2, 4])


def check_mean_treated(case):
    assert case.result.mean_treated.estimate - case.result.mean_control.estimate == pytest.approx(case.main.estimate)


def check_sample_effect(case):
    assert case.result.sample_effect.estimate == pytest.approx(case.main.estimate)


def check_tmle(case):
    assert_near(case.main, case.result.tmle.estimate, errors=1)


def check_quantile_effects(case):
    (line,) = case.result.quantile_effects(0.5, level=0.999).to_records()
    assert line["estimate"] == pytest.approx(line["treated"] - line["control"])
    assert case.frame is None or line["ci_low"] <= EFFECT <= line["ci_high"]


def check_conditional_effects(case):
    assert_near(case.main, case.result.conditional_effects().predict(case.X).mean())


def check_predict(case):
    predicted = case.result.predict(case.X)
    for name in ("mu0", "mu1"):
        own = as_array(getattr(case.result, name))
        assert np.abs(predicted[name] - own).mean() <= 0.5 * own.std() + 0.05 * np.abs(own).mean()


def check_outcome_models(case):
    assert len(case.result.outcome_models) == case.result.n_folds * case.result.repeats


def check_fit_quality(case):
    table = case.result.fit_quality.to_frame()
    assert case.frame is None or (table[table.metric == "r2"].value > 0.25).all()
    assert table[table.metric == "auc"].value.item() > 0.45


def check_feature_importances(case):
    table = case.result.feature_importances
    assert table["outcome"].sum() == pytest.approx(1)
    assert case.frame is None or table["covariate"][table["outcome"].argmax()] == case.number


def check_unadjusted_curves(case):
    assert case.result.unadjusted_curves["difference"][-1] == pytest.approx(case.result.unadjusted.estimate)


def check_weighted_at_risk(case):
    table = case.result.weighted_at_risk
    assert table["treated"][0] + table["control"][0] == pytest.approx(as_array(case.result.weights).sum())


def check_median_times(case):
    median = case.result.median_times()["median"][0]
    if np.isfinite(median):
        before, at = case.result.risks_at([0.999 * median, median])["risk_control"]
        assert before < 0.5 <= at
    else:
        assert case.result.risk_control.estimate < 0.5


def check_risks_at(case):
    assert_allclose(case.result.risks_at([0, case.result.horizon])["difference"], [0, case.main.estimate])


def check_contrast(case):
    assert [case.result.contrast(arm).aipw for arm in case.result] == list(case.result.values())


CHECKS = {name.removeprefix("check_"): check for name, check in list(globals().items()) if name.startswith("check_")}


def assert_answers(name, case, kind, *, has_rows=True):
    """Check a follow-up's value, or its refusal, as the documented table has it."""
    if not OFFERED[name][KINDS[kind]]:
        with pytest.raises(ValueError, match=f"^{name} does not apply to .*: .*"):
            getattr(case.result, name)
        assert not hasattr(case.result, name)
    elif has_rows or OFFERED[name]["Pickled from Dask"] or (name, kind) in KNOWN_AT_ONCE:
        CHECKS[name](case)
    else:
        with pytest.raises(ValueError, match=r"pickled from a cluster.*; run \w+ again"):
            CHECKS[name](case)


def make_case(kind, back_end="pandas", client=None, **options):
    frame = make_study(seed=1, rows=500)
    frame["y"] = frame.outcome + 10  # A ratio needs positive means.
    if "missing_outcome" in options:
        frame["y"] = frame.y.where(frame.index % 6 > 0)
    frame["count"] = 1 + frame.index % 3
    has_many_arms = kind in ("arms", "contrast")
    if has_many_arms and "propensity" in options:
        options["propensity"] = np.c_[1 - frame.score, frame.score / 2, frame.score / 2]
    if kind != "survival":
        options["y"] = "y"

    result = run("arms" if has_many_arms else kind, frame, back_end, client, **options).result
    frame["t"] = frame.arm if has_many_arms else frame.treated
    frame["w"] = frame[options["sample_weight"]] if "sample_weight" in options else 1.0
    frame["rows"] = frame["count"] if "weight_kind" in options else 1
    return Case(result.contrast("high") if kind == "contrast" else result, frame[[*COVARIATES, "score"]], frame)


@cache
def plain_case(kind):
    return make_case(kind)


def pickled(case):
    return replace(case, result=pickle.loads(pickle.dumps(case.result)))


def test_the_table_lists_every_follow_up():
    """What it leaves out are fields, plots, and twins of what it lists."""
    assert set(CHECKS) == set(OFFERED)
    twins = {"table", "mean_control", "curves", "curve_table", "at_risk", "equality_p_value"}
    labels = {"arm_labels", "event_name", "outcome_is_binary"}
    for kind in (gt.EffectResult, gt.SurvivalResult, gt.ArmComparison):
        members = {name for name in dir(kind) if not name.startswith(("_", "plot_"))}
        others = {"of", "get", "items", "keys", "values", *kind.__dataclass_fields__}
        assert members - others - twins - labels <= set(OFFERED)


@pytest.mark.parametrize("name", OFFERED)
@pytest.mark.parametrize("kind", KINDS)
def test_a_fresh_result(kind, name):
    assert_answers(name, plain_case(kind), kind)


SHARED_OPTIONS = {
    "plain": {},
    "weights, clusters and repeats": {"sample_weight": "weight", "groups": "school", "repeats": 2},
    "counts": {"sample_weight": "count", "weight_kind": "count"},
    "known scores": {"propensity": "score"},
    "a given classifier": {"propensity_model": LogisticRegression(max_iter=1000), "clip": 0.1},
    "named clusters": {"groups": "school", "covariates": [*COVARIATES, "school"]},
    "balanced": {"balance": True},
}
TWO_ARM_OPTIONS = {"att, trimmed": {"estimand": "att", "trim": 0.15}, "ato": {"estimand": "ato"}}
OUTCOME_OPTIONS = {"gaps": {"missing_outcome": "weight"}, "a given regressor": {"outcome_model": LinearRegression()}}
OPTIONS = {
    "effect": SHARED_OPTIONS | TWO_ARM_OPTIONS | OUTCOME_OPTIONS,
    "survival": SHARED_OPTIONS | TWO_ARM_OPTIONS,
    "arms": SHARED_OPTIONS | OUTCOME_OPTIONS,
    "contrast": SHARED_OPTIONS | OUTCOME_OPTIONS,
}


def assert_answers_all(case, kind, *, has_rows=True, but=()):
    for name in OFFERED:
        if name not in but:
            assert_answers(name, case, kind, has_rows=has_rows)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "options"), [(kind, name) for kind in KINDS for name in OPTIONS[kind]])
def test_a_pickled_result_under_each_option(kind, options):
    case = make_case(kind, **OPTIONS[kind][options])
    if "school" in case.result.covariates:
        case = replace(case, X=case.frame)
    assert_answers_all(pickled(case), kind)


@pytest.mark.parametrize("kind", ["effect", "survival", "contrast"])
def test_the_only_covariate_can_be_benchmarked(kind):
    check_benchmark(make_case(kind, covariates=["income"]))


@pytest.mark.parametrize("kind", ["effect", "survival", "contrast"])
def test_a_result_without_covariates(kind):
    case = make_case(kind, covariates=[])
    assert case.main.estimate == pytest.approx(case.result.unadjusted.estimate, abs=0.05 * case.main.std_error)
    need_a_covariate = {"by", "projection", "benchmark", "conditional_effects"}
    differ = {"propensity_models", "quantile_effects", "fit_quality", "feature_importances"}
    assert_answers_all(case, kind, but=need_a_covariate | differ)
    for name in need_a_covariate:
        if OFFERED[name][KINDS[kind]]:
            with pytest.raises(ValueError, match="covariate"):
                CHECKS[name](case)
    assert case.result.by(case.frame.city)["estimate"].max() > case.main.estimate
    if kind != "survival":
        assert len(case.result.feature_importances) == 0 and len(case.result.fit_quality) > 0
        medians = [case.arm(label).y.median() for label in case.result.arm_labels]
        assert case.result.quantile_effects(0.5)["estimate"][0] == pytest.approx(medians[1] - medians[0], abs=0.1)


@pytest.mark.parametrize("kind", ["effect", "survival", "contrast"])
def test_a_model_that_cannot_be_pickled_costs_only_what_needs_it(kind):
    model = make_pipeline(FunctionTransformer(lambda X: X[["income"]] / 1e4), LogisticRegression())
    case = pickled(make_case(kind, propensity_model=model))
    check_by(case)
    check_sensitivity(case)
    with pytest.raises(ValueError, match="without its models"):
        check_benchmark(case)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_result_on_dask_and_its_pickle(kind, client):
    case = make_case(kind, "dask", client, sample_weight="weight", groups="school")
    copy = pickled(case)
    with dask.config.set(scheduler=client):
        assert_answers_all(case, kind)
    assert_answers_all(copy, kind, has_rows=False)


@pytest.mark.slow
def test_the_series_of_a_pickle_outlast_the_client(monkeypatch):
    with local_cluster(processes=False) as client:
        result = make_case("effect", "dask", client, propensity="score").result
        names = ("propensity", "raw_propensity", "mu0", "mu1", "weights", "fold", "pseudo_outcome")
        expected = {name: getattr(result, name).compute(scheduler=client) for name in names}
        in_time = pickle.dumps(result)
        monkeypatch.setattr(row_values, "MOST_FETCHED_ROWS", 499)
        too_long = pickle.dumps(result)
        monkeypatch.undo()

    copy = pickle.loads(pickle.dumps(pickle.loads(in_time)))
    for name, series in expected.items():
        pd.testing.assert_series_equal(getattr(copy, name).compute(scheduler="sync"), series)
        with pytest.raises(RuntimeError, match="client is closed"):
            getattr(result, name)
        for without in (too_long, pickle.dumps(result)):
            with pytest.raises(ValueError, match=f"^{name} has a value for each row.*to_parquet"):
                getattr(pickle.loads(without), name)
    assert copy.weights.npartitions == 2 and "<table" in result.to_html()


@cache
def released(release, name):
    stored = (ROOT / "tests" / "fixtures" / release / name).read_bytes()
    return pickle.loads(gzip.decompress(stored) if name.endswith(".gz") else stored)


def kind_of(result):
    return {gt.EffectResult: "effect", gt.SurvivalResult: "survival", gt.ArmComparison: "arms"}[type(result)]


@reads_released_pickles
@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"),
    [
        ("0f921e3", "result default"),
        ("0f921e3", "result with options"),
        ("0f921e3", "result of given models"),
        ("9f97f59", "effect binary, with gaps"),
        ("9f97f59", "survival default"),
        ("9f97f59", "survival competing risks"),
    ],
)
def test_an_old_pickle_with_its_rows(release, name):
    objects = released(release, "objects.pickle.gz")
    result = objects.get("unasked", objects)[name]
    X = result._fitting.fitters[0].backend.X
    assert_answers_all(Case(result, X, number="a", category="city"), kind_of(result))


@reads_released_pickles
@pytest.mark.parametrize(
    ("release", "file", "name"),
    [
        ("6043c8f", "result.pickle", None),
        ("0f921e3", "objects.pickle.gz", "comparison"),
        ("9f97f59", "dask.pickle.gz", "effect"),
        ("9f97f59", "dask.pickle.gz", "arms"),
        ("9f97f59", "dask.pickle.gz", "survival"),
    ],
)
def test_an_old_pickle_without_its_rows(release, file, name):
    result = released(release, file) if name is None else released(release, file)[name]
    kind = kind_of(result)
    case = Case(result, pd.DataFrame(), number="a", category="city")
    kept = {"summary", "to_html", "to_frame", "to_json"}
    kept |= {"weights"} if release == "6043c8f" else set()
    kept |= {"ratio"} if kind == "survival" else set()
    for follow_up, check in CHECKS.items():
        if follow_up in kept:
            check(case)
        elif OFFERED[follow_up][KINDS[kind]]:
            with pytest.raises(ValueError, match=r"pickled.*[Rr]un \w+ again"):
                check(case)
