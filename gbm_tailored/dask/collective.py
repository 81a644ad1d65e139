"""Run one fit on several workers at once, and end it on all of them if anything goes wrong.

The boosters' own Dask modules cannot call a fit off: a survivor waits for a lost worker for ever, and holds its thread.
"""

from __future__ import annotations

import asyncio
import re
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import distributed
import numpy as np
from distributed.core import Status

from .cluster import LOOK_INTERVAL, Cluster, T, WorkerLostError, finishes_soon, in_background

#: A worker with fewer training rows hands them to another. It would spend its rounds waiting for the network.
LEAST_WORKER_ROWS = 5000
#: Seconds between two looks at whether all members of a fit are ready.
_MEETING_INTERVAL = 0.03
#: Seconds that the scheduler gets to notice a dead worker, after its peers have found their connections broken.
_NOTICE = 3.0
#: The words by which a booster's error is known to be about the network.
_NETWORK_WORDS = re.compile(r"socket|collective[/\\]|tracker|connect|binding port|allreduce|allgather", re.IGNORECASE)


class CalledOffError(Exception):
    """Ends a worker's part in a fit that nobody waits for any more."""


class TreeRows(NamedTuple):
    """What trees train on: a matrix, and each row's label, weight and starting margin."""

    values: np.ndarray
    label: np.ndarray
    weight: np.ndarray
    start: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[TreeRows]) -> TreeRows:
        """Return the rows of all `parts` in one."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class RowsFuture:
    """The `future` of some `TreeRows`, and the number of their `rows`."""

    future: distributed.Future
    rows: int


@dataclass
class Share:
    """The `TreeRows` that one worker trains on, and those that it tests on. On the client, they are futures."""

    train: list[Any] = field(default_factory=list)
    test: list[Any] = field(default_factory=list)


@dataclass
class Member:
    """One of the `count` workers in a fit. That of `rank` 0 returns the model.

    The members leave messages for one another on the scheduler, under the key `board`.
    """

    rank: int
    count: int
    board: str
    worker: distributed.Worker
    called_off: threading.Event = field(default_factory=threading.Event)

    @property
    def host(self) -> str:
        return self.worker.ip

    @property
    def threads(self) -> int:
        return self.worker.state.nthreads

    def check(self) -> None:
        """Raise if the fit has been called off."""
        if self.called_off.is_set():
            raise CalledOffError

    def _answer(self, request: Coroutine[Any, Any, T]) -> T:
        """Return the scheduler's answer, unless the fit is called off: a worker that has closed may never get one."""
        answer = asyncio.run_coroutine_threadsafe(request, self.worker.loop.asyncio_loop)
        while not finishes_soon(answer, _MEETING_INTERVAL):
            self.check()
        return answer.result()

    def meet(self, topic: str, message: object = None) -> list[Any]:
        """Post a message on a topic, wait until every member has, and return their messages by rank."""
        scheduler = self.worker.scheduler
        keys = [self.board, topic]
        self._answer(scheduler.set_metadata(keys=[*keys, str(self.rank)], value=message))
        while True:
            messages = self._answer(scheduler.get_metadata(keys=keys, default={}))
            if len(messages) >= self.count:
                return [messages[str(rank)] for rank in range(self.count)]
            self.called_off.wait(_MEETING_INTERVAL)
            self.check()


def explained(library: str, message: str) -> Exception:
    """Return the error to raise for a booster's own: a broken connection, or settings that it refuses."""
    reason = message.partition("Stack trace")[0].strip()
    if _NETWORK_WORDS.search(reason):
        return ConnectionError(f"{library} lost touch with another worker: {reason}")
    return ValueError(f"{library} refused to train; check propensity_model and its booster_params: {reason}")


#: Trains a `Member` on its `Share`. It calls `meet` if there are other members, and `check` in each round.
Fit = Callable[..., Any]


def _take_part(
    rank: int, count: int, board: str, fit: Fit, train: list[TreeRows], test: list[TreeRows], *shared: object
) -> object:
    """Run one member's fit, in another thread, so as to end when cancelled even if the booster is blocked."""
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    member = Member(rank, count, board, worker)
    try:
        outcome = in_background(lambda: fit(member, Share(train, test), *shared))
        if count > 1:  # Two fits that each held the only thread of one worker would wait for each other.
            distributed.secede()
        while not finishes_soon(outcome):
            is_cancelled = task.state not in ("executing", "long-running")
            is_leaving = worker.status in (Status.closing, Status.closed)
            if is_cancelled or is_leaving:
                raise CalledOffError
        return outcome.result()
    finally:
        member.called_off.set()


def _homes(cluster: Cluster, parts: Sequence[RowsFuture]) -> dict[RowsFuture, str]:
    """Wait until all parts have been computed, and return the address of a worker that holds each."""
    futures = [part.future for part in parts]
    while True:
        cluster.gather(cluster.submit_each(len, futures))
        holders = cluster.client.who_has(futures)
        if all(holders.get(future.key) for future in futures):  # A part may be lost again as soon as it is made.
            return {part: min(holders[part.future.key]) for part in parts}


def _share_out(cluster: Cluster, train: Sequence[RowsFuture], test: Sequence[RowsFuture]) -> dict[str, Share]:
    """Return each member's share. Rows stay where they are, unless their worker has too few to train or to test on."""
    home = _homes(cluster, [*train, *test])
    training_rows = Counter[str]()
    for part in train:
        training_rows[home[part]] += part.rows

    members = [worker for worker, rows in training_rows.items() if rows >= LEAST_WORKER_ROWS]
    if test:
        with_test_rows = {home[part] for part in test}
        members = [worker for worker in members if worker in with_test_rows]
    if not members:
        members = [max(training_rows, key=training_rows.__getitem__)]

    shares = {worker: Share() for worker in members}
    for part in train:
        worker = home[part]
        if worker not in shares:
            worker = min(members, key=training_rows.__getitem__)
            training_rows[worker] += part.rows
        shares[worker].train.append(part.future)
    for number, part in enumerate(test):
        worker = home[part]
        if worker not in shares:
            worker = members[number % len(members)]
        shares[worker].test.append(part.future)
    return shares


def _departed(cluster: Cluster, workers: list[str]) -> set[str]:
    """Return those of the `workers` that the cluster has lost."""
    return set(workers) - set(cluster.present())


def _supervise(cluster: Cluster, workers: list[str], results: Future[Any]) -> set[str]:
    """Wait for the members' `results`, or until some members leave. Return those that left."""
    while not finishes_soon(results):
        if departed := _departed(cluster, workers):
            return departed
    return set()


def _secondary_errors(cluster: Cluster, tasks: list[distributed.Future]) -> list[Exception]:
    """Return the tasks' errors that another member's trouble may have caused. Any other error is raised."""
    errors: list[Exception] = []
    for task in tasks:
        try:
            if task.status in ("error", "cancelled"):
                cluster.watch(task.result)
        except (WorkerLostError, ConnectionError, CalledOffError) as error:
            errors.append(error)
    return errors


def _after_failure(cluster: Cluster, workers: list[str], tasks: list[distributed.Future]) -> set[str]:
    """Return the members whose leaving broke the others' connections. If none left, raise the failure's cause."""
    deadline = time.monotonic() + _NOTICE
    while True:
        if departed := _departed(cluster, workers):
            return departed
        errors = _secondary_errors(cluster, tasks)
        if time.monotonic() > deadline:
            break
        time.sleep(LOOK_INTERVAL)

    for error in errors:
        if isinstance(error, WorkerLostError):
            raise error
    raise WorkerLostError(
        f"lost the connection between the workers {', '.join(workers)} during the fit, so there is no result; "
        "check that they can reach one another on any port, and call again"
    ) from next(iter(errors), None)


def fit_together(
    cluster: Cluster, fit: Fit, train: Sequence[RowsFuture], test: Sequence[RowsFuture], *shared: object
) -> Any:
    """Return the first member's ``fit(member, share, *shared)``.

    If a member is retired, the fit starts again. If one dies, it does not: the usual cause is a lack of memory, which
    would then kill the others.
    """
    client = cluster.client
    while True:
        shares = _share_out(cluster, train, test)
        workers = list(shares)
        board = f"gbm_tailored-{uuid.uuid4().hex}"
        tasks = []
        try:
            for rank, (worker, share) in enumerate(shares.items()):
                arguments = (rank, len(workers), board, fit, share.train, share.test, *shared)
                tasks.append(client.submit(_take_part, *arguments, pure=False, workers=[worker]))
            results = in_background(partial(client.gather, tasks))
            departed = _supervise(cluster, workers, results)
            if not departed:
                if results.exception() is None:
                    return results.result()[0]
                departed = _after_failure(cluster, workers, tasks)
        finally:
            client.cancel(tasks)
            if len(workers) > 1:
                client.set_metadata(board, {})
        if not cluster.were_retired(departed):
            raise WorkerLostError(
                f"lost the worker {', '.join(sorted(departed))} during the fit, so there is no result; "
                "call again, with more memory if the worker ran out of it"
            )
