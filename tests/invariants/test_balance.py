"""With `balance=True`, the weights behind any study's estimate balance every covariate."""

import numpy as np
import pytest

import gbm_tailored as gt

from .cases import COVARIATES, STUDIES, client_for, make_study, run

SLOW = pytest.mark.slow


def largest_smd(found):
    diagnostics = found.result.diagnostics
    tables = diagnostics.values() if isinstance(diagnostics, dict) else [diagnostics]
    return max(np.abs(each.balance["smd_after"]).max() for each in tables)


@pytest.mark.parametrize("back_end", ["pandas", pytest.param("dask", marks=SLOW)])
@pytest.mark.parametrize("entry", STUDIES)
def test_every_entry_point_balances_even_wrong_scores(entry, back_end, request):
    frame, client = make_study(rows=900), client_for(back_end, request)
    wrong = {"control": 0.5, "high": 0.25, "low": 0.25} if entry == "arms" else 0.5
    before = run(entry, frame, propensity=wrong)
    after = run(entry, frame, back_end, client, propensity=wrong, balance=True)
    assert largest_smd(before) > 0.3 and largest_smd(after) < 0.02
    assert all("balance=True" in text for text in before.messages(gt.BalanceWarning))
    assert before.messages(gt.BalanceWarning) and not after.messages(gt.BalanceWarning)
    assert after.result.settings["balance"] == "True"


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att", "sample_weight": "weight"},
        {"estimand": "atc", "groups": "school", "repeats": 2},
        {"estimand": "ato", "trim": 0.2},
        {"clip": 0.15},
        {"sample_weight": "count", "weight_kind": "count"},
        {"y": "seen", "missing_outcome": "weight"},
        {"groups": "school", "covariates": [*COVARIATES, "school"]},
    ],
    ids=str,
)
def test_balance_holds_under_the_other_options(options):
    frame = make_study(seed=1, rows=1200)
    frame["count"] = 1 + frame.index % 3
    frame["seen"] = frame.outcome.where((frame.age < 60) | (frame.index % 3 > 0))
    found = run("effect", frame, balance=True, **options)
    assert largest_smd(found) < 0.02
    assert found.result.hajek.estimate == pytest.approx(2, abs=3 * found.result.aipw.std_error)
    if "clip" in options:
        assert 0.15 <= found.result.propensity.min() <= found.result.propensity.max() <= 0.85


@pytest.mark.parametrize("seed", range(2))
def test_balance_holds_within_small_named_clusters(seed):
    found = run("effect", make_study(seed, rows=500), balance=True, groups="school", covariates=[*COVARIATES, "school"])
    assert largest_smd(found) < 0.02


def test_pairs_are_not_advised_what_cannot_help():
    frame = make_study().assign(treated=lambda rows: rows.index % 2, pair=lambda rows: rows.index // 2)
    found = run("effect", frame.assign(age=frame.age + 15 * frame.treated), groups="pair", covariates=["age", "pair"])
    (message,) = found.messages(gt.BalanceWarning)
    assert "report AIPW" in message and "Try balance=True" not in message


def test_a_study_balances_known_scores_as_balance_scores_does():
    frame = make_study()
    in_study = run("effect", frame, propensity="score", balance=True).result.propensity
    np.testing.assert_allclose(in_study, run("balance_scores", frame).result, rtol=1e-6)


@SLOW
def test_dask_finds_the_same_scores(client):
    frame = make_study()
    options = {"propensity": "score", "balance": True, "estimand": "att"}
    on_dask = run("effect", frame, "dask", client, **options).result
    np.testing.assert_allclose(
        on_dask.propensity.compute(scheduler=client), run("effect", frame, **options).result.propensity, atol=1e-4
    )


def test_balance_is_true_or_false():
    with pytest.raises(ValueError, match="balance"):
        run("effect", make_study(), balance="yes")
