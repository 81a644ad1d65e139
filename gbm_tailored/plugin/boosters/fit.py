"""A running fit, as an objective sees it from inside a round.

A booster hands its objective only margins and rows. It takes no start, no limit on a step and no record from it. So
the objective finds the booster among its callers, and sets those there. The derivatives never depend on that.
"""

from __future__ import annotations

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..._core.types import FloatArray
from ..._core.warnings import callers
from ..rules import Rule, Scale
from . import Booster, Params
from .record import Record
from .rows import Rows

if TYPE_CHECKING:
    from ..objectives.base import Objective


@dataclass(frozen=True)
class Penalties:
    """What holds a tree back, in the booster's units. A `max_step` of 0 is no limit."""

    learning_rate: float
    l1: float
    l2: float
    min_hessian: float
    min_gain: float
    max_step: float
    min_rows: int = 0


@dataclass(frozen=True)
class Training:
    """What a fit's settings and data sets show in its first round."""

    #: Each row's starting margin, in the training set and then in each validation set. Empty where none were given.
    starts: list[FloatArray]
    #: The record of a booster that starts from no margins of the rows' own.
    record: Record
    #: The model whose training is continued.
    earlier: Booster | None
    #: None for a booster without trees.
    penalties: Penalties | None
    #: The stock metrics that are computed.
    metrics: list[str]
    weights_a_class: bool
    #: The sign of each column's monotone constraint.
    monotone: list[int]
    #: Whether each round leaves out some trees, as DART does.
    drops_trees: bool
    #: The number of processes that share the rows.
    workers: int
    has_linear_leaves: bool = False
    #: Whether the settings ask for each arm to be sampled at a rate of its own.
    samples_a_class: bool = False
    #: Whether the library's own metrics see the trees without the rows' starting margins.
    drops_starts: bool = False
    #: The parameters that lose to another spelling of themselves, with that spelling.
    ignored: dict[str, str] = field(default_factory=dict)

    @property
    def constant_start(self) -> float | None:
        """The starting margin that all training rows were given, if there is one."""
        if not self.starts or not len(self.starts[0]) or np.ptp(self.starts[0]) != 0:
            return None
        return float(self.starts[0][0])


class StepLimit:
    """A trust region for the steps of trees whose settings were meant for log-loss.

    Out of a tail, a Newton step on a steep link can carry a leaf across the middle and into the other tail. The next
    step carries it further back, and so the fit diverges. A fixed limit that prevents this also keeps the trees from
    reaching low scores. So the limit is wide until a step overshoots. It is then the distance of the farthest row from
    a score of 1/2, so that the next tree can bring that row back but no further, and it doubles in each later round.

    The constants were chosen on the tuning designs of benchmarks/scores/swap.py. A logit stands for the change of raw
    margin that moves a score of 1/2 by one logit.
    """

    #: The wide limit is 25 logits, plus 5 times the distance of the base rate from 1/2.
    _WIDE = (25.0, 5.0)
    #: The same for a limit that cannot change during the fit.
    _FIXED = (5.0, 0.5)
    #: A step has overshot if it doubles the farthest margin on the far side of 1/2, and leaves it beyond 4 logits.
    _OVERSHOT_LOGITS = 4.0

    def __init__(self, rule: Rule, scale: Scale, penalties: Penalties, can_change: bool) -> None:
        one_logit = rule._one_logit
        logits, distances = self._WIDE if can_change else self._FIXED
        self._scale = scale
        self._near = self._OVERSHOT_LOGITS * one_logit
        self._farthest = math.inf
        # A leaf's value is limited before the learning rate shrinks it.
        self._unit = scale.factor * penalties.learning_rate
        self._widest = (logits * one_logit + distances * abs(scale.offset)) / self._unit
        if penalties.max_step > 0:
            self._widest = min(self._widest, penalties.max_step)
        #: The value of ``max_delta_step``.
        self.value = self._widest

    def reach(self, margins: FloatArray) -> float:
        """Return how far any raw margin lies beyond 1/2, seen from the base rate."""
        if not len(margins):
            return 0.0
        offset, factor = self._scale
        if offset <= 0:
            return offset + factor * float(margins[margins.argmax()])
        return -offset - factor * float(margins[margins.argmin()])

    def update(self, reach: float) -> bool:
        """Set `value` for the next tree, and say whether it has changed."""
        has_overshot = reach > self._near and reach > 2 * self._farthest
        wanted = reach / self._unit if has_overshot else 2 * self.value
        previous = self.value
        self.value = min(wanted, self._widest)
        self._farthest = reach
        return self.value != previous


_fits: weakref.WeakKeyDictionary[Booster, Fit] = weakref.WeakKeyDictionary()


class Fit(ABC):
    """One booster's training under one objective. It lives as long as the booster, and keeps none of its rows."""

    #: The module of the library's ``train`` and ``cv``.
    _loop_module: ClassVar[str]

    def __init__(self, booster: Booster, objective: Objective) -> None:
        self._booster = weakref.ref(booster)
        self.objective = objective
        #: The rounds that this fit has begun.
        self.rounds = 0
        #: The rounds that ``train`` or ``cv`` was asked for. A loop of the user's own does not say.
        self.planned_rounds: int | None = self._loop_arguments().get("num_boost_round")
        #: What the first round shows, until the guards have passed it.
        self.training: Training | None = None
        #: The penalties of the first round.
        self.penalties: Penalties | None = None
        #: Whether the guards are to look at the scores of the last round.
        self.checks_last_round = False
        #: Whether the booster can grow no more trees, although the scores' level is off.
        self.is_stuck = False
        self._limit: StepLimit | None = None

    @classmethod
    def calling(cls, objective: Objective) -> Fit | None:
        """Return the fit whose round is asking `objective` for derivatives, or None if no booster is calling."""
        booster = cls._calling_booster()
        if booster is None:
            return None
        fit = _fits.get(booster)
        if fit is None or not (fit.objective is objective or fit.objective._is_like(objective)):
            fit = _fits[booster] = cls(booster, objective)
        return fit

    @property
    def booster(self) -> Booster:
        return self._booster()

    def begin_round(self, rows: Rows) -> None:
        """Prepare the booster for its next tree. If that moves its start, `rows` get their new margins."""
        if self.rounds == 0 or self.training is not None:
            self.rounds = 0
            self.training = self._begin(rows)
            self.penalties = self.training.penalties
        self.rounds += 1
        self._prepare_tree(rows)

    def accept(self, pilot: int | None) -> None:
        """End the first round's checks, and save the record, with the mark of the pilot that the rows start from."""
        assert self.training is not None
        record = replace(self.training.record, pilot=pilot)
        start = self.training.constant_start
        if pilot is None and start is not None and np.float32(start) != np.float32(record.start):
            record = replace(record, start=start, holds_start=False)
        self._save(record)
        self.training = None

    def _loop_arguments(self) -> Params:
        """Return the local variables of the library's ``train`` or ``cv``, if either is calling."""
        for module, frame in callers():
            if module == self._loop_module and frame.f_code.co_name in ("train", "cv"):
                return frame.f_locals
        return {}

    def _limit_steps(self, penalties: Penalties | None, can_change: bool = True) -> StepLimit | None:
        """Give the booster a limit on its steps, if its settings are meant for log-loss and its link is steeper."""
        objective = self.objective
        if objective.base_rate is None or objective.rule.name == "log":
            return None
        if penalties is None or penalties.learning_rate <= 0:
            return None
        limit = StepLimit(objective.rule, objective._scale, penalties, can_change)
        self._set_params({"max_delta_step": limit.value})
        return limit if can_change else None

    @staticmethod
    @abstractmethod
    def _calling_booster() -> Booster | None: ...

    @abstractmethod
    def _begin(self, rows: Rows) -> Training:
        """Set up the booster in its first round, and return what that shows."""

    @abstractmethod
    def _prepare_tree(self, rows: Rows) -> None: ...

    @abstractmethod
    def _set_params(self, params: Params) -> None: ...

    @abstractmethod
    def _save(self, record: Record) -> None: ...


def last_spellings(params: Mapping[str, object], spellings: Iterable[Sequence[str]]) -> Params:
    """Return, by its first spelling, the last value of each parameter that is given twice and differently.

    Both libraries choose among spellings by their names. But ``objective.params(t) | mine`` means that mine win.
    """
    winners = {}
    for names in spellings:
        values = [value for name, value in params.items() if name in names and value is not None]
        if len(set(map(str, values))) > 1:
            winners[names[0]] = values[-1]
    return winners
