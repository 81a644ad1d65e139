"""One worker's part in a fit of XGBoost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import xgboost
from xgboost.tracker import RabitTracker

from ..weighting.classifiers.xgb import feature_types
from .collective import Member, Share, TreeRows, explained

#: Seconds that the members, all of them ready, get to connect to one another, and later to part.
_CONNECTING = 120

#: The loss after each round, by the names of the rows and of the metric.
EvaluationLog = dict[str, dict[str, list[float]]]


class _Batches(xgboost.DataIter):
    """Hands XGBoost one part at a time, so that the rows are never copied into one matrix."""

    def __init__(self, parts: list[TreeRows], types: list[str]) -> None:
        super().__init__()
        self.parts = parts
        self.types = types
        self.reset()

    def reset(self) -> None:
        self.remaining = iter(self.parts)

    def next(self, input_data: Callable[..., None]) -> bool:
        rows = next(self.remaining, None)
        if rows is None:
            return False
        input_data(
            data=rows.values, label=rows.label, weight=rows.weight, base_margin=rows.start, feature_types=self.types
        )
        return True


class _UnlessCalledOff(xgboost.callback.TrainingCallback):
    """Ends training with an error before the first round after the fit has been called off."""

    def __init__(self, member: Member) -> None:
        super().__init__()
        self.member = member

    def before_iteration(self, model: xgboost.Booster, epoch: int, evals_log: object) -> bool:
        self.member.check()
        return False


def _quietly(close: Callable[[], None]) -> None:
    """Call `close`, and ignore its failure, which must hide neither the model nor the error that ended the fit."""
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
        own_address = None
        if member.rank == 0:
            tracker = RabitTracker(member.count, member.host, sortby="task", timeout=_CONNECTING)
            tracker.start()
            stack.callback(_quietly, tracker.free)
            own_address = tracker.worker_args()
        address = member.meet("tracker", own_address)[0]
        # All are listening by now. Retries would only keep a member calling a tracker that a failed fit has closed.
        xgboost.collective.init(**address, dmlc_task_id=f"{member.rank:06}", dmlc_retry=1)
        try:
            yield
        finally:
            _quietly(xgboost.collective.finalize)
        if tracker is not None:
            _quietly(lambda: tracker.wait_for(_CONNECTING))


@dataclass(frozen=True)
class XGBoostJob:
    """What every member needs: the arguments of ``xgboost.train``, with further ones in `options`."""

    params: dict[str, Any]
    rounds: int
    #: The levels of the columns that hold categories, by position.
    categories: dict[int, list[Any]]
    options: dict[str, Any]

    def _matrix(self, parts: list[TreeRows], threads: int, binned_as: xgboost.DMatrix | None = None) -> xgboost.DMatrix:
        """Return the rows in XGBoost's form. Only the histogram method can take them one part at a time."""
        types = feature_types(parts[0].values.shape[1], self.categories)
        layout: dict[str, Any] = {"nthread": threads, "enable_categorical": True}
        uses_histograms = self.params.get("tree_method", "hist") in ("hist", "auto")
        if uses_histograms and self.params.get("booster") != "gblinear":
            batches = _Batches(parts, types)
            return xgboost.QuantileDMatrix(batches, max_bin=self.params["max_bin"], ref=binned_as, **layout)
        rows = TreeRows.joined(parts)
        layout["feature_types"] = types
        return xgboost.DMatrix(rows.values, rows.label, weight=rows.weight, base_margin=rows.start, **layout)

    def fit_xgboost(self, member: Member, share: Share) -> tuple[xgboost.Booster, EvaluationLog] | None:
        """Train on a share of the rows. The first member returns the booster, and its log on the test rows."""
        params = self.params | {"nthread": member.threads}
        callbacks = [_UnlessCalledOff(member), *self.options.get("callbacks", ())]
        log: EvaluationLog = {}
        options = self.options | {"callbacks": callbacks, "evals_result": log, "verbose_eval": False}
        try:
            with _connected(member):
                train = self._matrix(share.train, member.threads)
                if share.test:
                    test = self._matrix(share.test, member.threads, binned_as=train)
                    options["evals"] = [(test, "held_out")]
                booster = xgboost.train(params, train, self.rounds, **options)
        except xgboost.core.XGBoostError as error:
            raise explained("XGBoost", str(error)) from None
        return (booster, log) if member.rank == 0 else None
