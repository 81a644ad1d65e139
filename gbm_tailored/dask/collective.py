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
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import distributed
from distributed.core import Status

from .cluster import LOOK_INTERVAL, Cluster, WorkerLostError, in_background

#: A worker with fewer training rows hands them to another. It would spend its rounds waiting for the network.
LEAST_WORKER_ROWS = 5000
#: Seconds between two looks at whether all members of a fit are ready.
_MEETING_INTERVAL = 0.03
#: Seconds that the scheduler gets to notice a dead worker, after its peers have found their connections broken.
_NOTICE = 3.0
_NETWORK_WORDS = re.compile(r"socket|collective[/\\]|tracker|connect|binding port|allreduce|allgather", re.IGNORECASE)


class CalledOffError(Exception):
    """Ends a worker's part in a fit that nobody waits for any more."""


@dataclass(frozen=True)
class RowsFuture:
    """The future of some rows' arrays."""

    arrays: Any
    rows: int


@dataclass
class Share:
    """The arrays that one worker trains on, and those that it tests on: futures on the client, values on a worker."""

    train: list[Any] = field(default_factory=list)
    test: list[Any] = field(default_factory=list)


@dataclass
class Member:
    """One of the `count` workers in a fit. That of `rank` 0 returns the model.

    The members leave word for one another on the scheduler, under the key `board`.
    """

    rank: int
    count: int
    board: str
    worker: Any
    called_off: threading.Event = field(default_factory=threading.Event)

    @property
    def host(self) -> str:
        return self.worker.ip

    @property
    def threads(self) -> int:
        return self.worker.state.nthreads

    def check(self) -> None:
        if self.called_off.is_set():
            raise CalledOffError

    def _answer(self, request: Coroutine[Any, Any, Any]) -> Any:
        """Wait for the scheduler's answer, unless called off: a worker that has closed may never get one."""
        answer = asyncio.run_coroutine_threadsafe(request, self.worker.loop.asyncio_loop)
        while not wait([answer], timeout=_MEETING_INTERVAL).done:
            self.check()
        return answer.result()

    def meet(self, topic: str, word: Any = None) -> list[Any]:
        """Return all members' words on a topic, by rank, once each has given its own."""
        scheduler, keys = self.worker.scheduler, [self.board, topic]
        self._answer(scheduler.set_metadata(keys=[*keys, str(self.rank)], value=word))
        while len(words := self._answer(scheduler.get_metadata(keys=keys, default={}))) < self.count:
            self.called_off.wait(_MEETING_INTERVAL)
            self.check()
        return [words[str(rank)] for rank in range(self.count)]


def explained(library: str, message: str) -> Exception:
    """Return the error to raise for a booster's own: a broken connection, or settings that it refuses."""
    reason = message.partition("Stack trace")[0].strip()
    if _NETWORK_WORDS.search(reason):
        return ConnectionError(f"{library} lost touch with another worker: {reason}")
    return ValueError(f"{library} refused to train; check propensity_model and its booster_params: {reason}")


#: Trains one member's share. It calls `meet` if there are other members, and `check` in each round.
Fit = Callable[..., Any]


def _take_part(rank: int, count: int, board: str, fit: Fit, train: list[Any], test: list[Any], *shared: Any) -> Any:
    """The task of one member. It fits in another thread, so as to end when cancelled even if the booster is blocked."""
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    member = Member(rank, count, board, worker)
    try:
        outcome = in_background(lambda: fit(member, Share(train, test), *shared))
        if count > 1:  # Two fits that each held the only thread of one worker would wait for each other.
            distributed.secede()
        while not wait([outcome], timeout=LOOK_INTERVAL).done:
            if task.state not in ("executing", "long-running") or worker.status in (Status.closing, Status.closed):
                raise CalledOffError
        return outcome.result()
    finally:
        member.called_off.set()


def _share_out(cluster: Cluster, train: Sequence[RowsFuture], test: Sequence[RowsFuture]) -> dict[str, Share]:
    """Return each member's share. Rows stay where they are, unless their worker has too few to train or to test on."""
    futures = [part.arrays for part in (*train, *test)]
    homes: dict[Any, Any] = {}
    while not all(homes.get(future.key) for future in futures):  # A part may be lost again as soon as it is made.
        cluster.gather(cluster.submit_each(len, futures))
        homes = cluster.client.who_has(futures)

    def home(part: RowsFuture) -> str:
        return min(homes[part.arrays.key])

    rows = Counter[str]()
    for part in train:
        rows[home(part)] += part.rows
    able = [worker for worker in rows if rows[worker] >= LEAST_WORKER_ROWS]
    testing = set(map(home, test))
    members = [worker for worker in able if worker in testing or not test] or [rows.most_common(1)[0][0]]
    shares = {worker: Share() for worker in members}
    for part in train:
        worker = home(part)
        if worker not in shares:
            worker = min(shares, key=rows.__getitem__)
            rows[worker] += part.rows
        shares[worker].train.append(part.arrays)
    for number, part in enumerate(test):
        shares.get(home(part), shares[members[number % len(members)]]).test.append(part.arrays)
    return shares


def _supervise(cluster: Cluster, workers: list[str], results: Future[Any]) -> set[str]:
    """Wait for the members' `results`, or until some members leave. Return those that left."""
    while not wait([results], timeout=LOOK_INTERVAL).done:
        if left := set(workers) - set(cluster.present()):
            return left
    return set()


def _after_failure(cluster: Cluster, workers: list[str], tasks: list[Any]) -> set[str]:
    """Return the members whose leaving broke the others' connections. If none left, raise the failure's cause."""
    deadline = time.monotonic() + _NOTICE
    while not (left := set(workers) - set(cluster.present())):
        effects: list[Exception] = []  # Errors that another member's trouble may have caused.
        for task in tasks:
            try:
                if task.status in ("error", "cancelled"):
                    cluster.watch(task.result)
            except (WorkerLostError, ConnectionError, CalledOffError) as error:
                effects.append(error)
        if time.monotonic() > deadline:
            for loss in filter(lambda error: isinstance(error, WorkerLostError), effects):
                raise loss
            raise WorkerLostError(
                f"lost the connection between the workers {', '.join(workers)} during the fit, so there is no result; "
                "check that they can reach one another on any port, and call again"
            ) from next(iter(effects), None)
        time.sleep(LOOK_INTERVAL)
    return left


def fit_together(
    cluster: Cluster, fit: Fit, train: Sequence[RowsFuture], test: Sequence[RowsFuture], *shared: Any
) -> Any:
    """Return the first member's ``fit(member, share, *shared)``.

    If a member is retired, the fit starts again. If one dies, it does not: the usual cause is a lack of memory, which
    would then kill the others.
    """
    while True:
        shares = _share_out(cluster, train, test)
        workers, tasks, board = list(shares), [], f"gbm_tailored-{uuid.uuid4().hex}"
        try:
            for rank, (worker, share) in enumerate(shares.items()):
                arguments = (rank, len(shares), board, fit, share.train, share.test, *shared)
                tasks.append(cluster.client.submit(_take_part, *arguments, pure=False, workers=[worker]))
            results = in_background(partial(cluster.client.gather, tasks))
            left = _supervise(cluster, workers, results)
            if not left and results.exception() is None:
                return results.result()[0]
            left = left or _after_failure(cluster, workers, tasks)
        finally:
            cluster.client.cancel(tasks)
            if len(workers) > 1:
                cluster.client.set_metadata(board, {})
        if not cluster.were_retired(left):
            raise WorkerLostError(
                f"lost the worker {', '.join(sorted(left))} during the fit, so there is no result; "
                "call again, with more memory if the worker ran out of it"
            )
