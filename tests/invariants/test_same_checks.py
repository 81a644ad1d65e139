"""Every entry point makes the same checks and trains the same way, in memory and on Dask."""

import inspect
import typing

import numpy as np
import pytest

import gbm_tailored as gt

from .cases import COVARIATES, STUDIES, client_for, make_study, run

SLOW = pytest.mark.slow
TREATMENT = {"effect": "treated", "arms": "arm", "survival": "treated"}
OUTCOME = {"effect": "outcome", "arms": "outcome", "survival": "time"}
EXTRA = {"covariates": [*COVARIATES, "extra"]}


def codes(column):
    return column.astype("category").cat.codes.to_numpy()


def jitter(frame, size):
    return size * np.random.default_rng(len(frame)).normal(size=len(frame))


# Each fault spoils a study for one entry point, and returns the frame and the options of the call.
def copied_treatment(frame, entry):
    return frame.assign(extra=10.0 * codes(frame[TREATMENT[entry]]) + 5), EXTRA


def copied_outcome(frame, entry):
    return frame.assign(extra=frame[OUTCOME[entry]]), EXTRA


def leaked_outcome(frame, entry):
    return frame.assign(extra=3 * frame[OUTCOME[entry]] + jitter(frame, 0.01)), EXTRA


def missing_treatment(frame, entry):
    column = TREATMENT[entry]
    return frame.assign(**{column: frame[column].where(frame.index != 7)}), {}


def negative_weight(frame, entry):
    return frame.assign(weight=frame.weight.where(frame.index != 7, -1)), {"sample_weight": "weight"}


def separated_arms(frame, entry):
    return frame.assign(extra=frame.treated + jitter(frame, 0.2)), EXTRA


def repeated_rows(frame, entry):
    frame = frame.assign(income=frame.income + jitter(frame, 1), time=frame.time + np.abs(jitter(frame, 0.01)))
    return frame.loc[frame.index.repeat(2)].reset_index(drop=True), {}


def clusters_treated_whole(frame, entry):
    return frame.assign(extra=frame.school + frame.arm), EXTRA | {"groups": "extra"}


def unbalancing_scores(frame, entry):
    return frame, {"propensity": {"control": 0.5, "high": 0.25, "low": 0.25} if entry == "arms" else 0.5}


def miscalibrated_scores(frame, entry):
    return frame, {"propensity": {"control": 0.9, "high": 0.05, "low": 0.05} if entry == "arms" else 0.1}


REFUSED = {
    copied_treatment: "'extra'.*treatment",
    copied_outcome: "'extra'",
    missing_treatment: "treatment column.*missing",
    negative_weight: "sample_weight column 'weight'.*negative",
}
WARNED = {
    leaked_outcome: gt.LeakageWarning,
    separated_arms: gt.OverlapWarning,
    repeated_rows: gt.DataWarning,
    clusters_treated_whole: gt.DataWarning,
    unbalancing_scores: gt.BalanceWarning,
    miscalibrated_scores: gt.CalibrationWarning,
}
#: A quick sample in memory, and a long one with other seeds and back ends.
SAMPLES = [
    pytest.param("pandas", 0),
    pytest.param("polars", 1, marks=SLOW),
    pytest.param("arrow", 2, marks=SLOW),
    pytest.param("dask", 3, marks=SLOW),
]


@pytest.mark.parametrize(("back_end", "seed"), SAMPLES)
@pytest.mark.parametrize("entry", STUDIES)
@pytest.mark.parametrize("fault", REFUSED)
def test_every_entry_point_refuses_the_same_faults(fault, entry, back_end, seed, request):
    frame, options = fault(make_study(seed), entry)
    with pytest.raises(ValueError, match=REFUSED[fault]):
        run(entry, frame, back_end, client_for(back_end, request), **options)


@pytest.mark.parametrize(("back_end", "seed"), SAMPLES)
@pytest.mark.parametrize("entry", STUDIES)
@pytest.mark.parametrize("fault", WARNED)
def test_every_entry_point_warns_of_the_same_faults(fault, entry, back_end, seed, request):
    frame, options = fault(make_study(seed, rows=600), entry)
    found = run(entry, frame, back_end, client_for(back_end, request), **options)
    assert found.messages(WARNED[fault])
    assert set(found.messages()) <= set(found.result.warnings)


@pytest.mark.parametrize(("back_end", "seed"), SAMPLES)
@pytest.mark.parametrize("entry", STUDIES)
def test_no_entry_point_warns_of_a_sound_study(entry, back_end, seed, request):
    assert not run(entry, make_study(seed, rows=600), back_end, client_for(back_end, request)).messages()


@pytest.mark.parametrize("entry", STUDIES)
@pytest.mark.parametrize("back_end", ["pandas", pytest.param("dask", marks=SLOW)])
@pytest.mark.parametrize(
    "bad",
    [{"repeats": 0}, {"clip": 0.7}, {"folds": 1}, {"recalibrate": "yes"}, {"balance": 2}, {"weight_kind": "rows"}],
    ids=str,
)
def test_every_entry_point_refuses_the_same_options(bad, entry, back_end, request):
    with pytest.raises(ValueError, match=next(iter(bad))):
        run(entry, make_study(), back_end, client_for(back_end, request), **bad)


def rounds(model):
    booster = model.booster_
    return booster.num_trees() if hasattr(booster, "num_trees") else booster.num_boosted_rounds()


@SLOW
@pytest.mark.parametrize("kind", [gt.TailoredLGBMClassifier, gt.TailoredXGBClassifier])
def test_a_booster_stops_as_early_on_dask_as_in_memory(kind, client):
    frame = make_study(rows=2000)
    local = run("effect", frame, propensity_model=kind()).result
    on_dask = run("effect", frame, "dask", client, propensity_model=kind()).result
    assert max(map(rounds, [*local.propensity_models, *on_dask.propensity_models])) < 20
    assert on_dask.aipw.estimate == pytest.approx(local.aipw.estimate, abs=0.5 * local.aipw.std_error)


NAMES = ["estimate_effect", "compare_arms", "estimate_survival"]
ENTRY_POINTS = [getattr(home, name) for home in (gt, gt.dask) for name in NAMES]


def test_an_option_has_one_default_everywhere():
    defaults = {}
    for function in ENTRY_POINTS:
        for name, parameter in inspect.signature(function).parameters.items():
            assert defaults.setdefault(name, parameter.default) == parameter.default, name


@pytest.mark.parametrize("name", NAMES)
def test_dask_takes_the_options_of_its_twin(name):
    local, on_dask = (set(inspect.signature(getattr(home, name)).parameters) for home in (gt, gt.dask))
    assert on_dask - local == {"frame", "client"}
    assert local - on_dask <= {"X", "outcome_model", "n_jobs"}


@pytest.mark.parametrize("function", ENTRY_POINTS)
def test_help_describes_every_parameter(function):
    headings = [line.partition(" : ")[0] for line in inspect.getdoc(function).splitlines() if " : " in line]
    assert sorted(", ".join(headings).split(", ")) == sorted(inspect.signature(function).parameters)
    assert "return" in typing.get_type_hints(function)


@pytest.mark.parametrize("function", ENTRY_POINTS)
def test_a_mistyped_option_is_a_type_error(function):
    message = rf"{function.__name__}\(\) got an unexpected keyword argument 'group'. Did you mean 'groups'"
    with pytest.raises(TypeError, match=message):
        function(None, "t", "y", group="school")


def test_an_option_of_another_entry_point_is_a_type_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'trim'"):
        gt.compare_arms(None, "t", "y", trim=0.1)
