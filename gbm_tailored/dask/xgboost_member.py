"""One worker's part in a fit of XGBoost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import xgboost
from xgboost.tracker import RabitTracker

from .collective import Member, Share, explained

#: Seconds that the members, all of them ready, get to connect to one another, and later to part.
_CONNECTING = 120


class _Batches(xgboost.DataIter):
    """Hands XGBoost one part at a time, so that the rows are never copied into one matrix."""

    def __init__(self, parts: list[Any], types: list[str]) -> None:
        super().__init__()
        self.parts, self.types = parts, types
        self.reset()

    def reset(self) -> None:
        self.remaining = iter(self.parts)

    def next(self, input_data: Callable[..., None]) -> bool:
        if (part := next(self.remaining, None)) is None:
            return False
        values, label, weight, start = part
        input_data(data=values, label=label, weight=weight, base_margin=start, feature_types=self.types)
        return True


class _UnlessCalledOff(xgboost.callback.TrainingCallback):
    def __init__(self, member: Member) -> None:
        super().__init__()
        self.member = member

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        self.member.check()
        return False


def _quietly(close: Callable[[], None]) -> None:
    """A failure to part from the others must hide neither the model nor the error that ended the fit."""
    with suppress(xgboost.core.XGBoostError):
        close()


@contextmanager
def _connected(member: Member) -> Iterator[None]:
    """Join the other members. The first one runs the tracker, through which they find one another."""
    if member.count == 1:
        yield
        return
    member.meet("ready")  # A tracker cannot be called off, so it starts only when nobody will keep it waiting.
    with ExitStack() as stack:
        tracker = None
        if member.rank == 0:
            tracker = RabitTracker(member.count, member.host, sortby="task", timeout=_CONNECTING)
            tracker.start()
            stack.callback(_quietly, tracker.free)
        address = member.meet("tracker", tracker and tracker.worker_args())[0]
        # All are listening by now. Retries would only keep a member calling a tracker that a failed fit has closed.
        xgboost.collective.init(**address, dmlc_task_id=f"{member.rank:06}", dmlc_retry=1)
        try:
            yield
        finally:
            _quietly(xgboost.collective.finalize)
        if tracker is not None:
            _quietly(lambda: tracker.wait_for(_CONNECTING))


def fit_xgboost(
    params: dict[str, Any], rounds: int, types: list[str], options: dict[str, Any], member: Member, share: Share
) -> tuple[Any, Any] | None:
    """Train on a share of the rows. The first member returns the booster, and its log on the test rows."""
    params = params | {"nthread": member.threads}
    layout = {"nthread": member.threads, "enable_categorical": True}
    options = options | {"callbacks": [_UnlessCalledOff(member), *options.get("callbacks", ())]}
    log: dict[str, Any] = {}

    def matrix(parts: list[Any], reference: Any = None) -> Any:
        if params.get("tree_method", "hist") in ("hist", "auto") and params.get("booster") != "gblinear":
            return xgboost.QuantileDMatrix(_Batches(parts, types), max_bin=params["max_bin"], ref=reference, **layout)
        values, label, weight, start = map(np.concatenate, zip(*parts, strict=True))
        return xgboost.DMatrix(values, label, weight=weight, base_margin=start, feature_types=types, **layout)

    try:
        with _connected(member):
            train = matrix(share.train)
            tests = [(matrix(share.test, train), "held_out")] if share.test else []
            booster = xgboost.train(params, train, rounds, evals=tests, evals_result=log, verbose_eval=False, **options)
    except xgboost.core.XGBoostError as error:
        raise explained("XGBoost", str(error)) from None
    return (booster, log) if member.rank == 0 else None
