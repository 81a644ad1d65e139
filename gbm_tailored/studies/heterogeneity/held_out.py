"""Predict every row's effect by a model that never saw its outcome, in a way that keeps standard errors right.

In ordinary cross-fitting, two folds each train the other's model. Where nothing varies, their errors then agree, and a
test at 5% can reject twice as often or more. Here five folds stand in a ring, and each is predicted from the two that
follow it. Of any two folds, one has no part in the other's model, so their errors are uncorrelated for any learner.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.types import BoolArray, FloatArray, IntArray
from .learners import Learner

#: Five folds are the fewest that let a model learn from two. More would add fits, and no model may have half the rows.
_RING = 5
_TRAINING_FOLDS = _RING // 2


def _training_rows(fold_of_rows: IntArray, fold: int) -> BoolArray:
    steps_ahead = (fold_of_rows - fold) % _RING
    return (steps_ahead >= 1) & (steps_ahead <= _TRAINING_FOLDS)


@dataclass(frozen=True)
class HeldOut:
    """Each row's `fold`, and the `effects` that each fold's model predicts for all rows, shape (folds, rows)."""

    fold: IntArray
    effects: FloatArray

    @classmethod
    def of(cls, learner: Learner) -> HeldOut:
        """Fit the outcome models and the learner afresh for each fold."""
        fold_of_rows = learner.sample.part % _RING
        data = learner.columns.narrow(learner.sample.rows.X)
        effects = np.empty((_RING, len(fold_of_rows)))
        for fold in range(_RING):
            model = learner.fit_apart(_training_rows(fold_of_rows, fold))
            effects[fold] = model.predict(data)
        return cls(fold_of_rows, effects)

    def training_rows(self, fold: int) -> BoolArray:
        """Return the mask of the rows from which a fold's model learnt."""
        return _training_rows(self.fold, fold)

    @property
    def own_effects(self) -> FloatArray:
        """Each row's effect by its own fold's model. The models' levels differ, so compare only within a fold."""
        return self.effects[self.fold, np.arange(len(self.fold))]
