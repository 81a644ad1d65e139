"""Waiting on a cluster without ever hanging."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from .._moved import forward

__getattr__ = forward(__name__)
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
