"""The cross-fitting helpers of the release 6043c8f, written on top of `CrossFitter`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._core.rows.blocks import Blocks
from .._core.rows.records import Design, Study
from .._core.types import Classifier, Regressor, TableLike
from ..studies.pipeline.outcome import cross_fitting as outcomes
from ..weighting.cross_fitting.fitting import CrossFitter
from ..weighting.cross_fitting.folds import Folds
from ..weighting.cross_fitting.memory import MemoryBackend

#: Each fold's training rows and held-out rows.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]
#: Is called after each fold's fit.
Tick = Callable[[], object]


def _fitter(backend: MemoryBackend, folds: Pairs, seed: int, tick: Tick) -> CrossFitter:
    return CrossFitter(backend, Blocks(Folds.from_pairs(folds)), seed, tick)


def cross_fit_scores(model: Classifier, X: TableLike, table: Design, folds: Pairs, seed: int, tick: Tick) -> np.ndarray:
    """Return each row's out-of-fold score. `X` holds the covariates of `table` as the user gave them."""
    fitter = _fitter(MemoryBackend.of(X, table.X), folds, seed, tick)
    return fitter.scores(Blocks(table), model).predictions.only()


def cross_fit_outcomes(model: Regressor, X: TableLike, table: Study, folds: Pairs, seed: int, tick: Tick) -> np.ndarray:
    """Return each row's out-of-fold outcomes without and with treatment, shape (2, n)."""
    fitter = _fitter(MemoryBackend.of(X, table.X), folds, seed, tick)
    return outcomes.cross_fit_outcomes(fitter, Blocks(table), model).predictions.only()


def cross_fit_default_outcomes(rows: Study, folds: Pairs, n_jobs: int | None, tick: Tick) -> np.ndarray:
    """Return what `cross_fit_outcomes` does, by the default outcome model."""
    fitter = _fitter(MemoryBackend.of(None, rows.X, n_jobs), folds, 0, tick)
    return outcomes.cross_fit_outcomes(fitter, Blocks(rows)).predictions.only()
