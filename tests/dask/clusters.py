import sys
import time
import traceback
from contextlib import contextmanager, suppress

import dask
import dask.dataframe as dd
import pandas as pd
import psutil
from distributed import Client, LocalCluster

import gbm_tailored as gt

QUICK = gt.TailoredXGBClassifier(n_estimators=20, learning_rate=0.3)
QUICK_LGBM = gt.TailoredLGBMClassifier(n_estimators=20, learning_rate=0.3)
#: Dask's watch over itself would take more time than these small studies.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.diagnostics.computations.max-history": 1,
    "distributed.diagnostics.computations.nframes": 0,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def local_cluster(processes=True):
    """Two workers of one thread. Without `processes` they start at once, but cannot be killed."""
    layout = {"n_workers": 2, "threads_per_worker": 1, "processes": processes, "memory_limit": None}
    network = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    stealing = {"distributed.scheduler.work-stealing": processes}  # Off, rows stay where they are put.
    with dask.config.set(UNWATCHED | stealing):
        cluster = LocalCluster(**layout, **network)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def from_parts(*parts):
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=parts[0].iloc[:0], enforce_metadata=False)


def effect(client, frame, model=QUICK, **options):
    return gt.dask.estimate_effect(frame, "treated", "outcome", model, client=client, **{"folds": 2} | options)


def per_row(client, result, names=("propensity", "raw_propensity", "mu0", "mu1", "fold")):
    return pd.concat(client.compute([getattr(result, name) for name in names], sync=True), axis=1)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def threads_in(*functions):
    stacks = map(traceback.walk_stack, sys._current_frames().values())
    return sum(any(frame.f_code.co_name in functions for frame, _ in stack) for stack in stacks)


def is_training():
    """Say whether this process has a thread or a child that takes part in a fit."""
    return bool(threads_in("_take_part", "fit_xgboost", "fit_lightgbm") or lightgbm_children())


def lightgbm_children():
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if "lightgbm_child" in " ".join(child.cmdline()):
                found.append(child)
    return found


def remove_worker(client, address, retire):
    """Take a worker from a cluster without processes, in good order or with the loss of its data."""
    if retire:
        assert client.retire_workers([address])
    else:
        (worker,) = [worker for worker in client.cluster.workers.values() if worker.address == address]
        client.sync(worker.close, executor_wait=False)
    wait_until(lambda: address not in client.nthreads())
