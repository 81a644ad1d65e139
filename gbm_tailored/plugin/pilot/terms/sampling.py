"""Bring a bounded sample of a study's rows to one place, and fit there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...._core.inputs.covariates import Schema
from ...._core.rows.blocks import Blocks
from ...._core.rows.records import Design, concatenate_blocks
from .state import most_columns

Rows = TypeVar("Rows", bound=Design)
Fitted = TypeVar("Fitted")

#: More rows, or more cells among the columns that get terms, would cost more than the trees need to catch up.
_MOST_ROWS = 200_000
_MOST_CELLS = 20_000_000
#: An arm is not thinned below a tenth of the sample.
_LEAST_ARM_SHARE = 0.1


def level_counts(schema: Schema) -> dict[int, int]:
    """Return the number of levels of each categorical column."""
    return {column: len(levels) for column, levels in schema.categories.items()}


def _arm_sizes(rows: Design) -> np.ndarray:
    return np.bincount(rows.t[rows.w > 0], minlength=2)


def _sampling_chances(arm_sizes: np.ndarray, width: int) -> np.ndarray:
    """Return, for each arm, the chance that one of its rows is in the sample."""
    rows = arm_sizes.sum()
    columns = min(width, most_columns(rows))
    sample_size = min(_MOST_ROWS, _MOST_CELLS // columns)
    least_chances = _LEAST_ARM_SHARE * sample_size / np.maximum(arm_sizes, 1)
    chances = np.maximum(sample_size / rows, least_chances)
    return np.minimum(chances, 1)


def fit_on_sample(
    study: Blocks[Rows],
    schema: Schema,
    fit: Callable[[Rows], Fitted],
    prepare: Callable[[Rows], Rows] = lambda rows: rows,
) -> Fitted:
    """Return `fit` of the rows of positive weight, thinned at random if they are many. Their weights average 1.

    `prepare` changes each block's sample. Done there, and not in `fit`, it leaves no second copy in memory.
    """
    arm_sizes = study.sum(_arm_sizes)
    chances = _sampling_chances(arm_sizes, schema.width)

    def thinned(rows: Rows) -> list[Rows]:
        generator = np.random.default_rng([rows.offset, *arm_sizes])
        is_drawn = generator.random(len(rows.t)) < chances[rows.t]
        keep = is_drawn & (rows.w > 0)
        if not keep.all():
            rows = rows.take(np.flatnonzero(keep))
        reweighted = replace(rows, w=rows.w / chances[rows.t])
        return [prepare(reweighted)]

    def fit_together(parts: list[Rows]) -> Fitted:
        rows = concatenate_blocks(parts)
        return fit(replace(rows, w=rows.w / rows.w.mean()))

    return study.sum_then(thinned, fit_together)
