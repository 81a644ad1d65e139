"""What fitting needs from the place where the rows live, beyond the sums that `Blocks` offers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study
from ..._core.types import Classifier, Matrix, NativeSeries, Regressor
from ...plugin.objectives.settings import bin_count
from .folds import Folds, FoldsLike
from .other_models import RowReader

T = TypeVar("T")

MAX_ROUNDS = 300
#: The columns share 4,096 bins, so that a narrow table's trees can follow a steep shape.
_ALL_BINS = 4096
#: Boosting stops at twice the first round that is within 0.5% of the best held-out loss.
_NEAR_BEST = 1.005


class FoldModel(Protocol):
    """A model that was fitted on one fold's training rows."""

    def predict(self, data: Covariates, /) -> np.ndarray:
        """Return predictions whose last axis runs over the rows."""


@dataclass(frozen=True)
class TreeSettings:
    """The capacity of regression trees, which grows with the rows, and when they stop."""

    leaves: int
    bins: int
    least_rounds: int
    most_rounds: int
    #: Whether to keep the rounds past the best. Their noise costs AIPW a little variance, which its interval shows.
    #: What too few rounds miss, if the scores miss it too, is a bias that it does not show.
    overfits: bool
    learning_rate: float = 0.4
    least_leaf_rows: int = 10
    l2: float = 10.0

    @classmethod
    def for_table(cls, rows: int, columns: int, overfits: bool) -> TreeSettings:
        """Return the settings for a table of this size. docs/reference/defaults.md gives the reasons."""
        return cls(
            leaves=int(np.clip(np.sqrt(rows) / 5, 4, 255)),
            bins=max(bin_count(rows), _ALL_BINS // max(columns, 4)),
            least_rounds=12 if overfits else 6,
            most_rounds=int(np.clip(rows // 100, 20, MAX_ROUNDS)),
            overfits=overfits,
        )

    def is_done(self, held_out_losses: Sequence[float]) -> bool:
        """Say if boosting should stop, given the loss after each round so far."""
        if not len(held_out_losses):
            return False
        is_near_best = np.array(held_out_losses) <= _NEAR_BEST * min(held_out_losses)
        first_near_best = int(np.argmax(is_near_best)) + 1
        wanted = max(2 * first_near_best, self.least_rounds)
        return len(held_out_losses) >= min(wanted, self.most_rounds)

    def rounds_to_keep(self, held_out_losses: Sequence[float]) -> int:
        """Return how many of the rounds that were grown belong in the model."""
        if self.overfits:
            return len(held_out_losses)
        return int(np.argmin(held_out_losses)) + 1


@dataclass(frozen=True)
class RegressionJob:
    """Boosted trees to be grown in each fold, on log-loss if the label is `binary` and otherwise on squared error."""

    #: The trees read `X`, and learn `y`.
    rows: Blocks[Study]
    folds: Blocks[Folds]
    #: For each fold, gives the margins from which the trees start, for a matrix of rows.
    starts: Sequence[Callable[[Matrix], np.ndarray]]
    binary: bool
    settings: TreeSettings


@dataclass(frozen=True)
class GrownTrees:
    """One fold's trees."""

    booster: Any
    #: Gives the sum of the trees, without the start, for a matrix of rows.
    margins: Callable[[Matrix], np.ndarray]
    #: The trees' total gain in each column.
    gains: np.ndarray
    rounds: int


class Backend(Protocol):
    """A table in memory, or a frame on a cluster."""

    @property
    def schema(self) -> Schema:
        """The columns of the covariates."""

    @property
    def index(self) -> Any:
        """The pandas index of a table in memory, or None."""

    def assign_folds(self, study: Blocks[Design], folds: FoldsLike, seed: int) -> Blocks[Folds]:
        """Return each row's fold, keeping clusters whole."""

    def for_each_fold(
        self, fit: Callable[[int], T], count: int, model: Classifier | Regressor | None = None
    ) -> Iterator[T]:
        """Yield each fold's fit of `model`, in order. Without a `model`, the fit is that of a term model."""

    def fit_scores(
        self, model: Classifier, training: Blocks[Design], schema: Schema, seed: int, folds: int
    ) -> FoldModel:
        """Return a copy of a classifier, fitted to the treatment for one of the `folds`."""

    def grow_trees(self, job: RegressionJob) -> list[GrownTrees]:
        """Return each fold's trees, grown for the rounds that held-out loss asks for."""

    def reader_for(self, model: Classifier | Regressor) -> RowReader:
        """Return what hands a user's model its rows."""

    def columns(self, blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, NativeSeries]:
        """Return values for each row, in the form and the order of the user's table."""
