"""Calls and results on a cluster that loses workers."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gbm_tailored as gt
from gbm_tailored.dask.cluster import Cluster

from ..helpers import messy_frame
from .clusters import QUICK, QUICK_LGBM, effect, from_parts, is_training, per_row, remove_worker, threads_in, wait_until


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
@pytest.mark.usefixtures("all_workers_train")
@pytest.mark.parametrize("model", [QUICK, QUICK_LGBM], ids=["xgboost", "lightgbm"])
def test_a_worker_killed_mid_fit_gives_a_clear_error_and_the_retry_works(client, monkeypatch, frame, model):
    monkeypatch.setattr("gbm_tailored.weighting.cross_fitting.backend.MAX_ROUNDS", 20)  # Rounds are slow here.
    victim, pid = next(iter(client.run(os.getpid).items()))
    endless = type(model)(n_estimators=10**6, regression_start=False)
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(effect, client, dd.from_pandas(messy_frame(4000), npartitions=4), endless)
        wait_until(lambda: call.done() or client.run(threads_in, "update", "derivatives")[victim])
        os.kill(pid, signal.SIGKILL)
        with pytest.raises(gt.dask.WorkerLostError, match="lost the worker"):
            call.result(timeout=60)
    client.wait_for_workers(2)
    wait_until(lambda: not any(client.run(is_training).values()), 30)
    result = effect(client, from_parts(frame[:597], frame[597:]), model)
    assert result.aipw.estimate == pytest.approx(2, abs=3 * result.aipw.std_error)


def test_a_result_outlives_its_workers(own_client, frame):
    result = effect(own_client, dd.from_pandas(frame, npartitions=2))
    rows, by_city = per_row(own_client, result), result.by("city").estimates
    first, second = sorted(own_client.nthreads())

    remove_worker(own_client, first, retire=True)
    assert_frame_equal(per_row(own_client, result), rows)
    assert result.by("city").estimates == by_city

    own_client.cluster.scale(3)
    own_client.wait_for_workers(2)
    remove_worker(own_client, second, retire=False)
    assert result.by("city").estimates == by_city
    assert_frame_equal(per_row(own_client, result), rows)

    own_client.close()
    assert "AIPW" in result.summary()
    with pytest.raises(RuntimeError, match="client is closed"):
        result.by("city")


def lose(client, future):
    for address in client.who_has([future])[future.key]:
        remove_worker(client, address, retire=False)


def test_a_partition_that_comes_back_changed_is_refused(own_client):
    def draw(_):
        return pd.DataFrame({"x": np.random.default_rng().normal(size=5)})

    cluster = Cluster(own_client)
    (part,) = cluster.load(dd.from_map(draw, [0]))
    assert cluster.gather(cluster.submit(len, part)) == 5
    lose(own_client, part)
    with pytest.raises(gt.dask.WorkerLostError, match=r"partition 0 .* came back with other rows"):
        cluster.gather(cluster.submit(len, part))


def test_rows_that_cannot_be_computed_again_are_named(own_client, frame):
    scattered = own_client.scatter(frame)
    remote = dd.from_delayed([scattered], meta=frame[:0])
    lose(own_client, scattered)
    with pytest.raises(gt.dask.WorkerLostError, match="cannot compute again"):
        effect(own_client, remote)


def test_a_cluster_without_workers_is_not_waited_for(own_client, monkeypatch, frame):
    monkeypatch.setattr("gbm_tailored.dask.cluster._PATIENCE", 0.1)
    cluster = Cluster(own_client)
    for address in cluster.workers:
        remove_worker(own_client, address, retire=False)
    with pytest.raises(gt.dask.WorkerLostError, match="none is left"):
        cluster.gather(cluster.submit(len, []))
    with pytest.raises(ValueError, match="client has no workers"):
        effect(own_client, dd.from_pandas(frame, npartitions=1))
