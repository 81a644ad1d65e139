"""One fit on several workers: whatever rows each one holds, and whatever befalls it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose

import gbm_tailored as gt
from gbm_tailored._core.inputs.covariates import Schema
from gbm_tailored.dask import collective
from gbm_tailored.dask.training import StopWhen, train_lightgbm, train_xgboost, tree_margins
from gbm_tailored.weighting.classifiers.lgbm import LIGHTGBM_BASICS

from ..helpers import confounded
from .clusters import is_training, lightgbm_children, remove_worker, threads_in, wait_until

pytestmark = pytest.mark.usefixtures("all_workers_train")
both = pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
ROWS, RULE = 600, gt.XGBoostObjective().rule
SCHEMA = Schema(3, None, {2: [0, 1, 2]}, [])
PARAMS = {
    "xgboost": {"max_bin": 64, "max_depth": 2, "learning_rate": 0.3, "base_score": 0.0},
    "lightgbm": LIGHTGBM_BASICS | {"num_leaves": 4, "min_data_in_leaf": 1, "max_cat_to_onehot": 4, "verbose": -1},
}


def study():
    """The columns have few values, so that bins do not depend on how the rows are shared out."""
    d = confounded(ROWS)
    X = np.column_stack([(2 * d.X[:, :2]).round(), np.digitize(d.X[:, 0] + d.X[:, 2], [-1, 1])])
    return [array.astype(np.float32) for array in (X, d.t, d.w, 0.1 * d.X[:, 1])]


def placed(client, *shares):
    """Return the study's arrays, with the rows of `shares[k]` on worker number k."""
    workers = sorted(client.nthreads())

    def part(rows, worker):
        arrays = [array[rows] for array in study()]
        future = client.submit(collective.TreeRows, *arrays, workers=[worker], allow_other_workers=True, pure=False)
        return collective.RowsFuture(future, len(arrays[0]))

    return [part(rows, worker) for rows, worker in zip(shares, cycle(workers))]


def halves(client):
    return placed(client, slice(ROWS // 2), slice(ROWS // 2, None))


def train(client, library, arrays, rounds=10, derivatives=RULE.derivatives, **params):
    params = PARAMS[library] | params
    if library == "lightgbm":
        return train_lightgbm(client, SCHEMA, params | {"objective": derivatives}, rounds, arrays)

    def objective(margins, rows):
        return derivatives(rows.get_label(), margins, rows.get_weight())

    return train_xgboost(client, SCHEMA, params, rounds, arrays, [], obj=objective)[0]


def assert_as_if_trained_locally(booster, library, rounds=10):
    X, t, w, start = study()
    if library == "lightgbm":
        rows = lightgbm.Dataset(X, t, weight=w, init_score=start, categorical_feature=[2])
        twin = lightgbm.train(PARAMS[library] | {"objective": gt.LightGBMObjective()}, rows, rounds)
    else:
        layout = {"feature_types": ["q", "q", "c"], "enable_categorical": True}
        rows = xgboost.DMatrix(X, t, weight=w, base_margin=start, **layout)
        twin = xgboost.train(PARAMS[library], rows, rounds, obj=gt.XGBoostObjective())
    expected = tree_margins(twin, SCHEMA, X)
    assert expected.std() > 0.1
    assert_allclose(tree_margins(booster, SCHEMA, X), expected, atol=1e-4)


@pytest.fixture(autouse=True)
def members(monkeypatch):
    """The workers of each attempt at a fit."""
    attempts, share_out = [], collective._share_out

    def recorded(*arguments):
        shares = share_out(*arguments)
        attempts.append(list(shares))
        return shares

    monkeypatch.setattr(collective, "_share_out", recorded)
    yield attempts
    wait_until(lambda: not is_training(), 30)


@both
def test_trees_do_not_depend_on_which_worker_holds_which_rows(own_client, members, library):
    X, t, *_ = study()
    for on_first in (np.arange(ROWS) < 1, t == 1, X[:, 2] == 0):  # One row, one arm, one category.
        assert_as_if_trained_locally(train(own_client, library, placed(own_client, on_first, ~on_first)), library)
    assert [len(workers) for workers in members] == [2, 2, 2]


def test_a_worker_with_few_rows_or_no_test_rows_hands_its_rows_over(own_client, members, monkeypatch):
    first, second = sorted(own_client.nthreads())
    stop = StopWhen(lambda _, log: len(log["held_out"]["rmse"]) == 3)
    arrays = halves(own_client), placed(own_client, slice(5))
    booster, log = train_xgboost(own_client, SCHEMA, PARAMS["xgboost"], 10, *arrays, callbacks=[stop])
    X, t, w, start = (array[:5] for array in study())
    errors = start + tree_margins(booster, SCHEMA, X) - t
    assert log["held_out"]["rmse"][2] == pytest.approx(np.sqrt(np.average(errors**2, weights=w)), rel=1e-5)

    monkeypatch.setattr(collective, "LEAST_WORKER_ROWS", 100)
    assert_as_if_trained_locally(train(own_client, "xgboost", placed(own_client, slice(3), slice(3, None))), "xgboost")
    assert members == [[first], [second]]


@pytest.mark.parametrize(("library", "params"), [("xgboost", {"subsample": 7}), ("lightgbm", {"bagging_fraction": 7})])
def test_refused_settings_give_a_plain_error(own_client, library, params):
    with pytest.raises(ValueError, match=f"refused to train.*booster_params.*{next(iter(params))}") as caught:
        train(own_client, library, halves(own_client), **params)
    assert type(caught.value) is ValueError and "Stack trace" not in str(caught.value)


@both
def test_an_error_on_one_worker_frees_the_other_and_is_the_one_raised(own_client, library):
    def derivatives(t, z, w):
        if len(t) == 100 and np.abs(z).max() > 0.5:  # Only after some rounds.
            raise ZeroDivisionError("in the rule")
        return RULE.derivatives(t, z, w)

    with pytest.raises(ZeroDivisionError, match="in the rule"):
        train(own_client, library, placed(own_client, slice(100, None), slice(100)), 10**6, derivatives)


PROGRESS = []


def counted(t, z, w):
    PROGRESS.append(len(t))
    return RULE.derivatives(t, z, w)


def in_mid_fit(monkeypatch, action, rounds):
    """Have the client call `action` once, after some `counted` rounds. With none, the members have not met yet."""
    supervise, meet, acted = collective._supervise, collective.Member.meet, threading.Event()
    PROGRESS.clear()

    def held_meeting(member, *arguments):
        if member.rank == 1 and not rounds:
            acted.wait()
        return meet(member, *arguments)

    def act_first(cluster, workers, results):
        if not acted.is_set():
            wait_until(lambda: len(PROGRESS) >= 2 * rounds and threads_in("_take_part") == 2)
            try:
                action(workers)
            finally:
                acted.set()
        return supervise(cluster, workers, results)

    monkeypatch.setattr(collective.Member, "meet", held_meeting)
    monkeypatch.setattr(collective, "_supervise", act_first)


@both
@pytest.mark.parametrize(("rank", "rounds"), [(1, 0), (0, 3), (1, 3)])
def test_a_lost_member_frees_the_other(own_client, monkeypatch, library, rank, rounds):
    in_mid_fit(monkeypatch, lambda workers: remove_worker(own_client, workers[rank], retire=False), rounds)
    with pytest.raises(gt.dask.WorkerLostError, match="lost the worker tcp"):
        train(own_client, library, halves(own_client), 10**6, counted)
    assert_as_if_trained_locally(train(own_client, library, halves(own_client)), library)


@both
def test_a_fit_starts_again_without_a_retired_member(own_client, monkeypatch, members, library):
    in_mid_fit(monkeypatch, lambda workers: remove_worker(own_client, workers[1], retire=True), rounds=0)
    assert_as_if_trained_locally(train(own_client, library, halves(own_client)), library)
    assert members == [members[0], members[0][:1]]


@both
def test_an_interrupt_ends_the_fit_on_the_workers(own_client, monkeypatch, library):
    def interrupt(_):
        raise KeyboardInterrupt

    in_mid_fit(monkeypatch, interrupt, rounds=3)
    with pytest.raises(KeyboardInterrupt):
        train(own_client, library, halves(own_client), 10**6, counted)
    wait_until(lambda: not is_training(), 30)


def test_the_death_of_lightgbms_process_is_named(own_client, monkeypatch):
    in_mid_fit(monkeypatch, lambda _: lightgbm_children()[0].kill(), rounds=3)
    monkeypatch.setattr(collective, "_NOTICE", 0.5)
    with pytest.raises(gt.dask.WorkerLostError, match="lost LightGBM's process"):
        train(own_client, "lightgbm", halves(own_client), 10**6, counted)


def test_two_fits_share_workers_of_one_thread(own_client):
    front, back = slice(ROWS // 2), slice(ROWS // 2, None)
    with ThreadPoolExecutor(2) as pool:
        fits = {
            library: pool.submit(train, own_client, library, placed(own_client, front, back))
            for library in ("xgboost", "lightgbm")
        }
        for library, fit in fits.items():
            assert_as_if_trained_locally(fit.result(timeout=120), library)
