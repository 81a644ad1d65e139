"""Cross-fitting helpers, written on top of `CrossFitter`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.rows.blocks import Blocks
from .._core.rows.records import Design, Study
from ..studies.pipeline.outcome import cross_fitting as outcomes
from ..weighting.cross_fitting.fitting import CrossFitter
from ..weighting.cross_fitting.folds import Folds
from ..weighting.cross_fitting.memory import MemoryBackend

Pairs = Sequence[tuple[np.ndarray, np.ndarray]]
Tick = Callable[[], Any]


def cross_fit_scores(model: Any, X: Any, table: Design, folds: Pairs, seed: int, tick: Tick) -> np.ndarray:
    fitter = CrossFitter(MemoryBackend.of(X, table.X), Blocks(Folds.from_pairs(folds)), seed, tick)
    return fitter.scores(Blocks(table), model).predictions.only()


def cross_fit_outcomes(model: Any, X: Any, table: Study, folds: Pairs, seed: int, tick: Tick) -> np.ndarray:
    fitter = CrossFitter(MemoryBackend.of(X, table.X), Blocks(Folds.from_pairs(folds)), seed, tick)
    return outcomes.cross_fit_outcomes(fitter, Blocks(table), model).predictions.only()


def cross_fit_default_outcomes(rows: Study, folds: Pairs, n_jobs: int | None, tick: Tick) -> np.ndarray:
    fitter = CrossFitter(MemoryBackend.of(None, rows.X, n_jobs), Blocks(Folds.from_pairs(folds)), 0, tick)
    return outcomes.cross_fit_outcomes(fitter, Blocks(rows)).predictions.only()
