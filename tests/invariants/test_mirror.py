"""Swapping the arms, or recoding y as 1 - y, mirrors every result, warning and refusal.

`answers` asks a result every question. A mirror image must give the same answers, once each is read the other way.
"""

import warnings
from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy.special import expit

import gbm_tailored as gt

from .cases import make_study, run

OPPOSITE = {"ate": "ate", "att": "atc", "atc": "att", "ato": "ato"}
#: The boosters add in single precision, so a mirror image agrees to about this share of a standard error.
TOLERANCE = 1e-3


def varied_effect(frame, rng):
    income = (frame.income - 50_000) / 10_000
    effect = 2 * income * (frame.city == "Lyon") + 3 * (frame.age > 55)
    return frame.assign(y=frame.outcome + frame.treated * effect + np.abs(income))


def poor_overlap(frame, rng):
    score = expit((frame.income - 52_000) / 2000)
    return frame.assign(treated=rng.binomial(1, score), score=score.clip(1e-3, 1 - 1e-3), y=frame.outcome)


def bent_selection(frame, rng):
    index = (frame.income - 50_000) / 10_000 + (frame.age - 50) / 20
    score = expit(2 * np.abs(index) - 1.5)
    return frame.assign(treated=rng.binomial(1, score), score=score, y=rng.binomial(1, expit(1 - index**2)))


def with_risks(control, treated, frame, rng):
    return frame.assign(y=rng.binomial(1, np.where(frame.treated, treated, control)))


DESIGNS = {
    "binary": lambda frame, rng: frame.assign(y=frame.recovered),
    "varied effect": varied_effect,
    "poor overlap": poor_overlap,
    "revenue": lambda frame, rng: frame.assign(y=frame.recovered * rng.lognormal(0, 2, len(frame))),
    "bent selection": bent_selection,
    "rare events": partial(with_risks, 0.01, 0.03),
    "no control has the event": partial(with_risks, 0, 0.9),
    "every control has the event": partial(with_risks, 1, 0.3),
    "the arm decides": partial(with_risks, 0, 1),
}
OPTIONS = {
    "default": {},
    "att": {"estimand": "att"},
    "atc": {"estimand": "atc"},
    "ato": {"estimand": "ato"},
    "clusters": {"groups": "school"},
    "weights": {"sample_weight": "weight"},
    "known scores": {"propensity": "score"},
    "repeats": {"repeats": 2},
    "trim": {"trim": 0.1},
    "clip": {"clip": 0.1, "estimand": "att"},
}


def draw(design, seed, rows=400):
    return DESIGNS[design](make_study(seed, rows), np.random.default_rng(seed))


def generated(count):
    """Return seeded cases that go through the designs and the options at different paces."""
    designs, options = list(DESIGNS), list(OPTIONS)
    return [(designs[seed % len(designs)], options[seed % len(options)], seed) for seed in range(count)]


def sample(quick, long):
    cases = generated(long)
    return [*cases[:quick], *(pytest.param(*case, marks=pytest.mark.slow) for case in cases[quick:])]


def swap_arms(frame, options):
    swapped = frame.assign(treated=1 - frame.treated, score=1 - frame.score)
    return swapped, options | {"estimand": OPPOSITE[options.get("estimand", "ate")]}


def default_scores(options):
    """The estimands' own rules must mirror each other too."""
    return options if "propensity" in options else options | {"propensity_model": None}


def ask(question):
    """Return an answer, or None for a refusal, and the kinds of warning that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = question()
        except ValueError:
            answer = None
    return answer, Counter(each.category for each in caught if issubclass(each.category, gt.TailoredWarning))


def figures(estimate):
    """Return an estimate, its limits and its standard error. A ratio's are those of its logarithm."""
    values = np.array([estimate.estimate, *estimate.conf_int()])
    if estimate.log_scale:
        return np.r_[np.log(values), estimate.std_error / estimate.estimate]
    return np.r_[values, estimate.std_error]


def assert_mirrored(first, second, sign=-1, offset=0):
    """Require that `second` is ``offset + sign * first``, or that both were refused."""
    assert (first is None) == (second is None)
    if first is None:
        return
    value, low, high, error = figures(first)
    expected = [offset + sign * value, *sorted([offset + sign * low, offset + sign * high]), error]
    assert figures(second) == pytest.approx(expected, abs=TOLERANCE * error + 1e-9)
    if not offset and error > 1e-9:
        assert second.p_value == pytest.approx(first.p_value, abs=TOLERANCE)


def assert_same_question_mirrors(question, result, image):
    (first, first_warnings), (second, second_warnings) = (ask(partial(question, each)) for each in (result, image))
    assert first_warnings == second_warnings
    assert_mirrored(first, second)


def assert_same_warnings(found, image):
    assert Counter(map(type, found.warnings)) == Counter(map(type, image.warnings))


DIFFERENCES = {
    "aipw": lambda result: result.aipw,
    "hajek": lambda result: result.hajek,
    "tmle": lambda result: result.tmle,
    "unadjusted": lambda result: result.unadjusted,
    "sample_effect": lambda result: result.sample_effect,
    "by": lambda result: result.by("city").estimates["Lyon"],
    "policy_gain": lambda result: result.policy_gain(True),
}


def check_effect(design, option, seed, rows=400):
    frame, options = draw(design, seed, rows), default_scores(OPTIONS[option]) | {"y": "y"}
    found = run("effect", frame, **options)
    swapped_frame, swapped_options = swap_arms(frame, options)
    swapped = run("effect", swapped_frame, **swapped_options)
    recoded = run("effect", frame.assign(y=1 - frame.y), **options)
    result = found.result

    for image in (swapped, recoded):
        assert_same_warnings(found, image)
        for question in DIFFERENCES.values():
            assert_same_question_mirrors(question, result, image.result)
        assert_same_question_mirrors(lambda each: each.ratio("odds"), result, image.result)
        bounds, mirrored = result.sensitivity(), image.result.sensitivity()
        assert mirrored.upper == pytest.approx(-bounds.lower, abs=TOLERANCE * result.aipw.std_error)

    assert_same_question_mirrors(lambda each: each.ratio("risk"), result, swapped.result)
    assert_mirrored(result.ipw, swapped.result.ipw)  # IPW depends on the outcome's level, so no recoding mirrors it.
    assert_mirrored(result.mean_control, swapped.result.mean_treated, sign=1)
    assert_mirrored(result.mean_control, recoded.result.mean_control, offset=1)


@pytest.mark.parametrize(("design", "option", "seed"), sample(9, 90))
def test_an_effect_and_its_follow_ups_mirror(design, option, seed):
    check_effect(design, option, seed)


@pytest.mark.slow
@pytest.mark.parametrize(("design", "option", "seed"), generated(9))
def test_a_larger_study_mirrors(design, option, seed):
    """Here the models find products with the treatment, and each arm gets a model of its own."""
    check_effect(design, option, seed, rows=3000)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["known scores", "clusters"])
def test_an_effect_mirrors_on_dask(option, client):
    """The follow-ups are those of memory. Dask has its own folds and its own training."""
    frame, options = draw("poor overlap", 0), OPTIONS[option] | {"y": "y"}
    found = run("effect", frame, "dask", client, **options)
    swapped_frame, swapped_options = swap_arms(frame.assign(y=1 - frame.y), options)
    both = run("effect", swapped_frame, "dask", client, **swapped_options)
    assert_same_warnings(found, both)
    assert_mirrored(found.result.aipw, both.result.aipw, sign=1)


@pytest.mark.parametrize(("design", "option", "seed"), sample(18, 90))
@pytest.mark.parametrize("estimator", [gt.ipw, gt.hajek, gt.aipw])
def test_the_estimators_mirror(estimator, design, option, seed):
    frame = draw(design, seed)
    estimand = OPTIONS[option].get("estimand", "ate")
    roles = {role: frame[OPTIONS[option][role]] for role in {"groups", "sample_weight"} & OPTIONS[option].keys()}
    t, y, p = frame.treated, frame.y, frame.score
    mu = [y[t == arm].mean() + frame.age / 1000 for arm in (0, 1)] if estimator is gt.aipw else []

    found, issued = ask(lambda: estimator(t, y, p, *mu, estimand=estimand, **roles))
    images = [ask(lambda: estimator(1 - t, y, 1 - p, *mu[::-1], estimand=OPPOSITE[estimand], **roles))]
    if estimator is not gt.ipw:
        images.append(ask(lambda: estimator(t, 1 - y, p, *(1 - each for each in mu), estimand=estimand, **roles)))
    assert found is not None
    for image, image_issued in images:
        assert image_issued == issued
        assert_mirrored(found, image)


def check_arms(design, seed):
    frame = draw(design, seed, 600)
    frame["arm"] = np.where(frame.treated, np.resize(["high", "low"], len(frame)), "control")
    options = {"y": "y", "propensity_model": None}
    found = run("arms", frame, reference="control", **options)
    recoded = run("arms", frame.assign(y=1 - frame.y), reference="control", **options)
    renamed_frame = frame.assign(arm=frame.arm.map({"control": "z", "high": "y", "low": "x"}))
    renamed = run("arms", renamed_frame, reference="z", **options)

    for image in (recoded, renamed):
        assert_same_warnings(found, image)
        assert image.result.equality_p_value == pytest.approx(found.result.equality_p_value, abs=TOLERANCE)
    assert_mirrored(found.result["high"], recoded.result["high"])
    assert_mirrored(found.result["high"], renamed.result["y"], sign=1)
    contrasts = found.result.contrast("high"), recoded.result.contrast("high")
    assert_same_question_mirrors(lambda each: each.ratio("odds"), *contrasts)
    assert_same_question_mirrors(DIFFERENCES["by"], *contrasts)


@pytest.mark.parametrize(("design", "option", "seed"), sample(1, 9))
def test_a_comparison_of_arms_mirrors(design, option, seed):
    check_arms(design, seed)


@pytest.mark.parametrize("options", [{}, pytest.param({"groups": "school", "repeats": 2}, marks=pytest.mark.slow)])
def test_another_reference_mirrors_the_pair_and_keeps_the_means(options):
    high, low = (run("arms", make_study(), reference=arm, **options) for arm in ("high", "low"))
    assert_same_warnings(high, low)
    assert high.result.means == low.result.means
    assert_mirrored(high.result["low"], low.result["high"])
    assert_mirrored(high.result.contrast("low").tmle, low.result.contrast("high").tmle)


@pytest.mark.slow
def test_a_comparison_of_arms_mirrors_on_dask(client):
    frame = make_study()
    shares = {"propensity": {"control": 0.5, "high": 0.25, "low": 0.25}, "reference": "control"}
    found = run("arms", frame, "dask", client, **shares)
    image = frame.assign(arm=frame.arm.replace({"high": "low", "low": "high"}), outcome=1 - frame.outcome)
    assert_mirrored(found.result["high"], run("arms", image, "dask", client, **shares).result["low"])


def every_control_has_the_event(frame):
    is_control = frame.treated == 0
    early = np.resize(np.arange(1, 8) / 10, len(frame))
    return frame.assign(time=frame.time.mask(is_control, early), status=frame.status.mask(is_control, 1))


FOLLOW_UP = {
    "censored": lambda frame: frame,
    "every control has the event": every_control_has_the_event,
    "no control has the event": lambda frame: frame.assign(status=frame.status * frame.treated),
}


def check_survival(follow_up, option, seed):
    frame, options = FOLLOW_UP[follow_up](make_study(seed)), default_scores(OPTIONS[option])
    found = run("survival", frame, **options)
    swapped_frame, swapped_options = swap_arms(frame, options)
    swapped = run("survival", swapped_frame, **swapped_options)

    assert_same_warnings(found, swapped)
    assert_mirrored(found.result.risk_control, swapped.result.risk_treated, sign=1)
    for question in (
        lambda each: each.risk_difference,
        lambda each: each.restricted_mean_difference,
        lambda each: each.unadjusted,
        lambda each: each.ratio("risk"),
        lambda each: each.ratio("odds"),
        DIFFERENCES["by"],
    ):
        assert_same_question_mirrors(question, found.result, swapped.result)
    curves, mirrored = found.result.curve_table(), swapped.result.curve_table()
    assert mirrored["difference_low"] == pytest.approx(-curves["difference_high"], abs=1e-4)


@pytest.mark.parametrize("follow_up", FOLLOW_UP)
@pytest.mark.parametrize(("design", "option", "seed"), sample(1, 10))
def test_survival_mirrors(follow_up, design, option, seed):
    check_survival(follow_up, option, seed)


@pytest.mark.slow
def test_survival_mirrors_on_dask(client):
    frame, options = every_control_has_the_event(make_study()), OPTIONS["known scores"]
    found = run("survival", frame, "dask", client, **options)
    swapped_frame, swapped_options = swap_arms(frame, options)
    swapped = run("survival", swapped_frame, "dask", client, **swapped_options)
    assert found.result.risk_control.estimate == pytest.approx(1, abs=1e-6)
    assert_mirrored(found.result.risk_difference, swapped.result.risk_difference)


def test_an_arm_in_which_all_have_the_event_has_the_risk_1():
    result = run("survival", every_control_has_the_event(make_study())).result
    assert result.risk_control.estimate == pytest.approx(1, abs=1e-6)
    assert result.restricted_mean_control.estimate == pytest.approx(0.4, abs=0.02)
    assert result.ratio().estimate == pytest.approx(result.risk_treated.estimate, abs=1e-6)
    with pytest.raises(ValueError, match="no odds ratio"):
        result.ratio("odds")


def test_an_arm_that_ends_in_censoring_before_the_horizon_is_refused():
    frame = every_control_has_the_event(make_study())
    frame.loc[frame.index[frame.treated == 0][0], ["time", "status"]] = 0.7, 0
    with pytest.raises(ValueError, match=r"beyond the follow-up of the control arm, which ends at 0\.7"):
        run("survival", frame)


@pytest.mark.parametrize("treated", [0, 1])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 3)])
def test_a_ratio_is_refused_for_an_arm_of_one_value_whichever_arm_is_larger(treated, rows):
    frame = draw("no control has the event", 0, 600)
    frame = frame[(frame.treated == 1) | frame.index.isin(frame.index[rows])]
    found = run("effect", frame, y="y", treated=treated)
    assert any("0 of" in text for text in found.messages(gt.SmallSampleWarning))
    for kind in ("risk", "odds"):
        with pytest.raises(ValueError, match="has no event; report the difference"):
            found.result.ratio(kind)

    result = run("effect", frame.assign(y=1 - frame.y), y="y", treated=treated).result
    observed = 1 - frame.y[frame.treated == 1].mean()
    assert result.ratio().estimate ** (1 if treated else -1) == pytest.approx(observed, abs=0.02)
    with pytest.raises(ValueError, match=r"every row in the arm .* has the event"):
        result.ratio("odds")
