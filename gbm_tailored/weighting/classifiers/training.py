"""A job of trees, the loop that grows it in memory, and the shift that then brings the scores to the base rate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from joblib import effective_n_jobs
from scipy.optimize import brentq

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.types import Matrix
from ...plugin.objectives.base import Objective
from ...plugin.pilot.model import Pilot
from ...plugin.rules import Rule
from .settings import Params

if TYPE_CHECKING:
    from .evaluation import Monitor

#: An ``xgboost.Booster`` or a ``lightgbm.Booster``. Neither library is imported until it is needed.
Booster: TypeAlias = Any

#: Below 500,000 cells, threads cost more than they save.
_THREADED_CELLS = 500_000
#: What both boosters read as "use every core".
_ALL_THREADS = 0


def thread_count(n_jobs: int | None, cells: int) -> int:
    """Return the boosters' thread parameter, for a table of so many cells."""
    if n_jobs is None:
        return 1 if cells < _THREADED_CELLS else _ALL_THREADS
    if not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}")
    return int(effective_n_jobs(n_jobs))


@dataclass(frozen=True)
class TreeJob:
    """Trees to be grown on an objective, from its pilot or from the margin `start`."""

    objective: Objective
    params: Params
    rounds: int
    start: float
    #: Whether to stop at the first tree that has no split.
    until_flat: bool = False

    @property
    def rule(self) -> Rule:
        """The objective's rule."""
        return self.objective.rule

    def starts(self, values: Matrix) -> np.ndarray:
        """Return the raw margin at which each encoded row starts."""
        pilot = self.objective.pilot
        if isinstance(pilot, Pilot):
            return self.objective.margins(Covariates(values, pilot.schema))
        return np.full(values.shape[0], self.start)


@dataclass(frozen=True, eq=False)
class Margins:
    """Training rows with their raw margins `z`."""

    t: np.ndarray
    w: np.ndarray
    z: np.ndarray


#: Grows a job's trees where the rows live. It returns the booster, and a call for the margins of those rows.
Grower = Callable[[TreeJob, Blocks[Design]], tuple[Booster, Callable[[], Blocks[Margins]]]]


class Trainer(Protocol):
    """One library's booster while it is trained in memory."""

    @property
    def can_go_back(self) -> bool:
        """Whether the model of an earlier round is part of the present one. Under DART it is not."""

    def add_round(self) -> bool:
        """Train for one round. Say whether that ends a job that runs until it is flat."""

    def training_margins(self) -> np.ndarray:
        """Return the present raw margins of the training rows."""

    def validation_margins(self) -> list[np.ndarray]:
        """Return the present raw margins of each validation set."""

    def report(self, monitor: Monitor, is_last: bool) -> None:
        """Hand the round's scores to the user's callbacks, which may stop the monitor."""

    def model(self, rounds: int | None) -> tuple[Booster, np.ndarray]:
        """Return a copy of the booster of the first `rounds` rounds, or of all, and its training rows' margins."""


def train(
    trainer: Trainer, job: TreeJob, monitor: Monitor | None, between_rounds: Callable[[], None]
) -> tuple[Booster, np.ndarray]:
    """Train until the job is done or the monitor stops it. Return the best model, and its training rows' margins."""
    # Where the trainer cannot go back, the models of the rounds that may yet be kept.
    snapshots: dict[int, tuple[Booster, np.ndarray]] = {}
    for this_round in range(job.rounds):
        between_rounds()
        is_last = trainer.add_round() or this_round == job.rounds - 1
        if monitor is not None:
            monitor.record(trainer)
            trainer.report(monitor, is_last)
            is_last = is_last or monitor.has_stopped
            if this_round in monitor.leading_rounds and not trainer.can_go_back:
                snapshots[this_round] = trainer.model(None)
                snapshots = {kept: snapshots[kept] for kept in monitor.leading_rounds}
        if is_last:
            break

    if monitor is None or monitor.best_round is None:
        return trainer.model(None)
    return snapshots.get(monitor.best_round) or trainer.model(monitor.best_round + 1)


def base_rate_shift(excess: Callable[[float], float], scale: float) -> float:
    """Return the change of margin at which `excess`, the weighted sum of ``p - t``, is zero.

    `scale` is the size of a large change.
    """
    width = 1e-3 * scale
    while excess(-width) > 0 or excess(width) < 0:
        width *= 8
    return float(brentq(excess, -width, width, xtol=1e-9 * scale, rtol=1e-6))


def shift_to_base_rate(rule: Rule, margins: Blocks[Margins]) -> float:
    """Return the change of all margins after which the scores average to the share treated."""

    def excess(shift: float) -> float:
        return margins.sum(lambda rows: rows.w @ (rule.inverse_link(rows.z + shift) - rows.t))

    return base_rate_shift(excess, float(rule.weight(0.5)))
