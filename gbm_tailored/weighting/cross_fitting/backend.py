"""What an analysis needs from the place where the rows live, beyond the sums that `Blocks` offers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study
from ...studies.pipeline.outcome.model import OutcomeModel, OutcomeStart, TreeSettings
from .folds import Folds

T = TypeVar("T")


class FoldModel(Protocol):
    def predict(self, data: Covariates, /) -> np.ndarray:
        """Return predictions whose last axis runs over the rows."""


class Backend(Protocol):
    @property
    def schema(self) -> Schema:
        """The columns of the covariates."""

    @property
    def index(self) -> Any:
        """The pandas index of a table in memory, or None."""

    def deal(self, study: Blocks[Design], folds: Any, seed: int) -> Blocks[Folds]:
        """Deal the rows into folds, keeping clusters whole."""

    def for_each_fold(self, fit: Callable[[int], T], count: int, model: Any) -> Iterator[T]:
        """Yield each fold's fit of `model`, in order. None stands for the default outcome model."""

    def fit_scores(self, model: Any, training: Blocks[Design], schema: Schema, seed: int, folds: int) -> FoldModel:
        """Fit a copy of a classifier to the treatment, for one of the `folds`."""

    def fit_arms(self, model: Any, study: Blocks[Study], folds: Blocks[Folds], fold: int, seed: int) -> FoldModel:
        """Fit a copy of a user's outcome model in each arm."""

    def grow_outcome_trees(
        self, study: Blocks[Study], folds: Blocks[Folds], starts: Sequence[OutcomeStart], settings: TreeSettings
    ) -> list[OutcomeModel]:
        """Grow each fold's trees from its start, for the rounds that held-out loss asks for."""

    def columns(self, blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, Any]:
        """Return values for each row, in the form and the order of the user's table."""
