"""Score a fit on its ``eval_set`` after each round, and stop it early."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import average_precision_score, roc_auc_score

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.encoding import read_new_rows
from ..._core.inputs.validation import check_aligned, check_choice, check_weights
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.types import TableLike
from ...plugin.objectives import XGBoostObjective
from ...plugin.rules import Rule
from .base import is_positive
from .training import Margins, Trainer, shift_to_base_rate

EvalSet = Sequence[tuple[TableLike, ArrayLike]]
EvalWeights = Sequence[ArrayLike | None]
#: A metric's name, a function of the 0/1 labels and the scores, or a list of those.
EvalMetric = str | Callable[..., Any] | Sequence[str | Callable[..., Any]]
#: For each validation set and each metric, the value after each round.
History = dict[str, dict[str, list[float]]]

#: Under each library's name for it, a loss that the objectives compute.
_LOSSES = {
    "logloss": "logloss",
    "binary_logloss": "logloss",
    "error": "error",
    "binary_error": "error",
    "brier": "brier",
}
_RANK_METRICS = {
    "auc": roc_auc_score,
    "aucpr": average_precision_score,
    "average_precision": average_precision_score,
}
#: A round changes the shift to the base rate little, so 4 Newton steps from the last one are nearly always enough.
_NEWTON_STEPS = 4
#: They end when the mean score is within this share of the smaller arm's rate. The derivatives are float32.
_LEVEL_TOLERANCE = 1e-6


class Score(NamedTuple):
    """A metric's value, in the form that LightGBM's callbacks take."""

    name: str
    value: float
    higher_is_better: bool


#: Scores a validation set, given its raw margins.
Metric = Callable[[Design, np.ndarray], Score]


def read_eval_set(
    eval_set: EvalSet, weights: EvalWeights | None, weights_name: str, schema: Schema, classes: np.ndarray
) -> list[Design]:
    """Validate each (X, y) and its weights, and encode it as the training rows are."""
    if weights is None:
        weights = [None] * len(eval_set)
    if len(weights) != len(eval_set):
        raise ValueError(f"{weights_name} must have one entry for each of the {len(eval_set)} pairs in eval_set")

    designs = []
    for position, (X, y) in enumerate(eval_set):
        name = f"eval_set[{position}]"
        weight_name = f"{weights_name}[{position}]"
        sample_weight = weights[position]
        check_aligned({f"X of {name}": X, f"y of {name}": y, weight_name: sample_weight})
        t = is_positive(y, classes, name).astype(int)
        w = np.ones(len(t)) if sample_weight is None else check_weights(sample_weight, weight_name)
        if not w.any():
            raise ValueError(f"{name} has no row of positive weight")
        designs.append(Design(X=_encoded(X, schema, name), t=t, w=w))
    return designs


def as_pairs(eval_set: EvalSet | tuple[TableLike, ArrayLike] | None) -> EvalSet:
    """Return `eval_set` as a list of (X, y). One pair may stand alone."""
    if eval_set is None:
        return []
    if isinstance(eval_set, tuple) and len(eval_set) == 2 and not isinstance(eval_set[0], tuple):
        return [eval_set]  # type: ignore[list-item]
    is_list = isinstance(eval_set, (list, tuple))
    if not is_list or not all(isinstance(pair, (list, tuple)) and len(pair) == 2 for pair in eval_set):
        raise ValueError("eval_set must be a list of pairs, such as [(X_valid, y_valid)]")
    return eval_set  # type: ignore[return-value]


def _encoded(X: TableLike, schema: Schema, name: str) -> Covariates:
    try:
        blocks = list(read_new_rows(X, schema, "the model"))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if len(blocks) == 1:
        return blocks[0]
    return Covariates(np.vstack([block.values for block in blocks]), schema)


def read_metrics(eval_metric: EvalMetric | None, rule: Rule) -> list[Metric]:
    """Return the metrics that `eval_metric` names. By default that is the rule's own loss."""
    objective = XGBoostObjective(rule)
    own_name = objective.metric.__name__
    wanted: Sequence[Any] = eval_metric if isinstance(eval_metric, (list, tuple)) else [eval_metric or own_name]

    metrics: list[Metric] = []
    for metric in wanted or [own_name]:
        if callable(metric):
            metrics.append(partial(_score_by_user, metric, rule))
            continue
        check_choice(metric, (own_name, *_LOSSES, *_RANK_METRICS), "eval_metric")
        if metric in _RANK_METRICS:
            metrics.append(partial(_score_ranks, metric))
        else:
            loss = objective.metric if metric == own_name else objective.make_metric(_LOSSES[metric])
            metrics.append(partial(_score_loss, metric, loss))
    return metrics


def _score_loss(name: str, loss: Callable[..., Any], rows: Design, z: np.ndarray) -> Score:
    return Score(name, loss(rows.t, z, rows.w), higher_is_better=False)


def _score_ranks(name: str, rows: Design, z: np.ndarray) -> Score:
    if rows.t.min() == rows.t.max():
        raise ValueError(f"eval_metric {name!r} needs both classes in each eval_set")
    value = _RANK_METRICS[name](rows.t, z, sample_weight=rows.w)
    return Score(name, float(value), higher_is_better=True)


def _score_by_user(function: Callable[..., Any], rule: Rule, rows: Design, z: np.ndarray) -> Score:
    """A function may return a loss, as XGBoost's do, or a name, a value and a direction, as LightGBM's do."""
    weights = {} if (rows.w == 1).all() else {"sample_weight": rows.w}
    result = function(rows.t, rule.inverse_link(z), **weights)
    if isinstance(result, tuple):
        name, value, higher_is_better = result
        return Score(name, float(value), bool(higher_is_better))
    name = getattr(function, "__name__", type(function).__name__)
    return Score(name, float(result), higher_is_better=False)


@dataclass
class Monitor:
    """Follows one fit on its validation sets. Rounds are counted from 0."""

    rule: Rule
    sets: dict[str, Design]
    metrics: list[Metric]
    #: The pairs of a set's name and a metric's position that can stop the fit. The first names the best round.
    deciding: list[tuple[str, int]]
    #: The fit stops when one of those has not improved for so many rounds. None lets it run.
    patience: int | None
    #: The scores are printed in every so many rounds, or never if this is 0.
    print_every: int = 0
    #: The training rows, if the finished model will be shifted to their base rate. Each round is scored as it would be.
    shifted_to: Design | None = None

    #: For each round, each set's scores.
    scores: list[dict[str, list[Score]]] = field(default_factory=list)
    #: The round whose model is to be kept, if there is early stopping.
    best_round: int | None = None
    has_stopped: bool = False
    _best_rounds: dict[tuple[str, int], int] = field(default_factory=dict)
    _shift: float = 0.0

    def record(self, trainer: Trainer) -> None:
        """Score the round that has just been trained, and decide whether to stop."""
        if self.shifted_to is not None and self.sets:
            self._follow_base_rate(self.shifted_to, trainer.training_margins())
        scores = {}
        for (name, rows), z in zip(self.sets.items(), trainer.validation_margins(), strict=True):
            shifted = z.astype(float) + self._shift
            scores[name] = [metric(rows, shifted) for metric in self.metrics]
        self.scores.append(scores)

        this_round = len(self.scores) - 1
        if self.print_every and this_round % self.print_every == 0:
            self._print(this_round)
        if self.patience is not None and self.deciding:
            self._judge(this_round, self.patience)

    def stop_at(self, best_round: int) -> None:
        """End the fit, and keep the model of this round."""
        self.best_round = best_round
        self.has_stopped = True

    @property
    def leading_rounds(self) -> set[int]:
        """The best round so far of each deciding metric."""
        return set(self._best_rounds.values())

    @property
    def history(self) -> History:
        """The scores so far, as ``evals_result_`` holds them."""
        history: History = {name: {} for name in self.sets}
        for scores in self.scores:
            for name, set_scores in scores.items():
                for score in set_scores:
                    history[name].setdefault(score.name, []).append(score.value)
        return history

    def _judge(self, this_round: int, patience: int) -> None:
        for pair in self.deciding:
            best = self._best_rounds.setdefault(pair, this_round)
            if self._loss(this_round, *pair) < self._loss(best, *pair):
                self._best_rounds[pair] = this_round
            elif this_round - best >= patience and not self.has_stopped:
                self.stop_at(best)
        if not self.has_stopped:
            self.best_round = self._best_rounds[self.deciding[0]]

    def _loss(self, at_round: int, name: str, metric: int) -> float:
        score = self.scores[at_round][name][metric]
        return -score.value if score.higher_is_better else score.value

    def _follow_base_rate(self, rows: Design, z: np.ndarray) -> None:
        """Update the shift that brings the training rows' mean score to their base rate."""
        z = z.astype(float)
        treated = rows.w @ rows.t
        tolerance = _LEVEL_TOLERANCE * min(treated, rows.w.sum() - treated)
        for _ in range(_NEWTON_STEPS):
            gradient, hessian = self.rule.derivatives(rows.t, z + self._shift, rows.w)
            excess = gradient.sum(dtype=float)
            if abs(excess) <= tolerance:
                return
            self._shift -= excess / hessian.sum(dtype=float)
        self._shift = shift_to_base_rate(self.rule, Blocks(Margins(rows.t, rows.w, z)))

    def _print(self, at_round: int) -> None:
        cells = [f"[{at_round}]"]
        for name, scores in self.scores[at_round].items():
            cells += [f"{name}-{score.name}:{score.value:.5f}" for score in scores]
        print("\t".join(cells))
