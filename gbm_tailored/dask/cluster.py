"""Waiting on a cluster without ever hanging, and a sample whose blocks stay on its workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import numpy as np

from .._sample import Rows, Sample

T = TypeVar("T")


class WorkerLostError(RuntimeError):
    """A worker left during the call. The boosters' collective training cannot go on without it."""


class Cluster:
    """A client, and the workers that it had at the start."""

    def __init__(self, client: Any) -> None:
        self.client, self.workers = client, sorted(client.nthreads())
        if not self.workers:
            raise ValueError("client has no workers; call client.wait_for_workers first")

    def _check_workers(self, cause: BaseException | None = None) -> None:
        if lost := sorted(set(self.workers) - set(self.client.nthreads())):
            raise WorkerLostError(
                f"lost the worker {', '.join(lost)} during the fit, so there is no result; "
                "call again once the cluster is stable"
            ) from cause

    def watch(self, call: Callable[[], T]) -> T:
        """Return ``call()``, or raise as soon as a worker is lost, where the call itself might wait for ever."""
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(call())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        while not wait([outcome], timeout=0.5).done:
            self._check_workers()
        if (error := outcome.exception()) is not None:
            threading.Event().wait(0.5)  # A broken socket is noticed before the scheduler drops its worker.
            self._check_workers(error)
        return outcome.result()

    def submit(self, function: Callable[..., Any], *arguments: Any, home: int | None = None) -> Any:
        """Start a task. Partition number `home` has a preferred worker, so that all workers get a like share."""
        place = (
            {} if home is None else {"workers": [self.workers[home % len(self.workers)]], "allow_other_workers": True}
        )
        return self.client.submit(function, *arguments, pure=False, **place)

    def gather(self, futures: Any) -> Any:
        return self.watch(lambda: self.client.gather(futures))


def _total(*arrays: Any) -> np.ndarray:
    return np.sum(arrays, axis=0)


class DistributedSample(Sample):
    """Blocks are futures. Changes wait in `view` and are applied on each pass, so no block is stored twice."""

    def __init__(
        self, cluster: Cluster, blocks: Sequence[Any], view: Callable[[Rows], Rows] = lambda rows: rows
    ) -> None:
        super().__init__(*blocks)
        self.cluster, self.view = cluster, view

    def submit(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        """Return a future of ``function(block, *shared)`` for each block."""
        view = self.view

        def on_block(rows: Rows, *arguments: Any) -> Any:
            return function(view(rows), *arguments)

        return [self.cluster.submit(on_block, block, *shared) for block in self.blocks]

    def each(self, summarise: Callable[[Rows], T]) -> list[T]:
        return self.cluster.gather(self.submit(summarise))

    def sum(self, summarise: Callable[[Rows], Any]) -> np.ndarray:
        sums = self.submit(summarise)
        while len(sums) > 16:
            sums = [self.cluster.submit(_total, *sums[k : k + 16]) for k in range(0, len(sums), 16)]
        return _total(*self.cluster.gather(sums))

    def map(self, change: Callable[[Rows], Rows]) -> DistributedSample:
        view = self.view
        return DistributedSample(self.cluster, self.blocks, lambda rows: change(view(rows)))

    def combine(self, other: Any, merge: Callable[[Rows, Rows], Rows]) -> DistributedSample:
        """Merge with another view of the same blocks."""
        first, second = self.view, other.view
        return DistributedSample(self.cluster, self.blocks, lambda rows: merge(first(rows), second(rows)))
