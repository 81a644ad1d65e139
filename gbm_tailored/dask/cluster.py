"""Working on a cluster whose workers come and go, without ever hanging.

Dask moves the data of a retired worker, and computes those of a dead one again, so a loss need not end a call.
"""

from __future__ import annotations

import hashlib
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, wait
from typing import Any, TypeVar

import cloudpickle
import dask.dataframe
import distributed
import pandas as pd
from dask.utils import funcname

T = TypeVar("T")

#: Seconds between two looks at which workers there are.
LOOK_INTERVAL = 0.25
#: Seconds for which a cluster may be without workers. A nanny restarts one in less.
_PATIENCE = 15.0


class WorkerLostError(RuntimeError):
    """A worker was lost, and the cluster cannot make up for it."""


def in_background(call: Callable[[], T]) -> Future[T]:
    """Return the future of ``call()``, in a thread that nobody has to wait for, not even at exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def finishes_soon(outcome: Future[Any], seconds: float = LOOK_INTERVAL) -> bool:
    """Wait for at most some `seconds`, and say whether the call behind `outcome` has ended."""
    return bool(wait([outcome], timeout=seconds).done)


class _Pickled:
    """A function that is pickled once. Dask would do so twice for each task, which takes longer than most tasks."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.__name__ = funcname(function)
        self.pickled = cloudpickle.dumps(function)

    def __call__(self, *arguments: object) -> object:
        function = cloudpickle.loads(self.pickled)
        return function(*arguments)


def _digest(part: pd.DataFrame) -> bytes:
    """Return a hash of a partition's rows, in their order."""
    try:
        rows = pd.util.hash_pandas_object(part, index=False)
    except (TypeError, ValueError, NotImplementedError):  # Such as lists in cells, which the reader will name.
        return b""
    return hashlib.sha256(rows.to_numpy().tobytes()).digest()


def _unchanged(part: pd.DataFrame, number: int, digest: bytes) -> pd.DataFrame:
    """Return the partition, or raise if it does not have the `digest` that it had at first."""
    if _digest(part) != digest:
        raise WorkerLostError(
            f"partition {number} was lost with its worker, and came back with other rows or in another order, as after "
            "a shuffle or a random draw; call again, and to be safe from this, save the frame and read it back"
        )
    return part


class Cluster:
    """A client, and the `workers` that it was last seen to have."""

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        self.workers: list[str] = sorted(client.nthreads())

    def present(self) -> list[str]:
        """Return the addresses of the workers that the cluster has at this moment."""
        workers = sorted(self.client.nthreads())
        if workers:
            self.workers = workers
        return workers

    def were_retired(self, workers: Iterable[str]) -> bool:
        """Say whether all these workers, which have left, did so in good order."""

        def was_retired(worker: str) -> bool:
            events = self.client.get_events(worker)
            return any(event.get("expected") for _, event in events)

        return all(map(was_retired, workers))

    def watch(self, call: Callable[[], T]) -> T:
        """Return ``call()``. Dask's errors for work and data that it cannot recover become a `WorkerLostError`."""
        if self.client.status in ("closing", "closed"):
            raise RuntimeError("the Dask client is closed, and this needs the rows on its workers; ask before closing")
        try:
            return call()
        except distributed.KilledWorker as error:
            raise WorkerLostError(
                f"lost the worker {error.last_worker.address}, and others before it, at the same step; "
                "if they ran out of memory, call again with more of it or with smaller partitions"
            ) from error
        except CancelledError as error:
            if self.client.status != "running":
                raise
            raise WorkerLostError(
                "the cluster has lost rows that it cannot compute again, as after a restart or the loss of a worker "
                "that held scattered data; load the frame afresh, and call again"
            ) from error

    def submit(
        self, function: Callable[..., object], *arguments: object, home: int | None = None
    ) -> distributed.Future:
        """Start a task. Partition number `home` has a preferred worker, so that all workers get a like share."""
        placement = {}
        if home is not None:
            preferred = self.workers[home % len(self.workers)]
            placement = {"workers": [preferred], "allow_other_workers": True}
        task = _Pickled(function)
        return self.watch(lambda: self.client.submit(task, *arguments, pure=False, **placement))

    def submit_each(
        self, function: Callable[..., object], items: Sequence[object], *shared: object
    ) -> list[distributed.Future]:
        """Start ``function(item, *shared)`` for each item."""
        repeated = [[value] * len(items) for value in shared]
        task = _Pickled(function)
        return self.watch(lambda: self.client.map(task, list(items), *repeated, pure=False))

    def gather(self, futures: object) -> Any:
        """Return the value of a future, or those of a list or dict of futures. Raise if no worker is left for them."""
        outcome = in_background(lambda: self.client.gather(futures))
        workers_last_seen = time.monotonic()
        while not finishes_soon(outcome):
            if self.present():
                workers_last_seen = time.monotonic()
            elif time.monotonic() - workers_last_seen > _PATIENCE:
                raise WorkerLostError("lost the workers, and none is left; call again once the cluster has some")
        return self.watch(outcome.result)

    def load(self, frame: dask.dataframe.DataFrame) -> list[distributed.Future]:
        """Return a future of each partition. One that is computed again must be the same, since its folds are kept."""
        if not self.workers:
            raise ValueError("client has no workers; call client.wait_for_workers first")
        parts = self.watch(lambda: self.client.compute(frame.to_delayed()))
        digests = self.gather(self.submit_each(_digest, parts))
        return [self.submit(_unchanged, part, number, digests[number]) for number, part in enumerate(parts)]
