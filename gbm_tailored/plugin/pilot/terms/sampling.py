"""Bring a bounded sample of a study's rows to one place, and fit there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...._core.inputs.covariates import Schema
from ...._core.rows.blocks import Blocks
from ...._core.rows.records import Design, concatenate_blocks
from .fitting import most_columns

Rows = TypeVar("Rows", bound=Design)
T = TypeVar("T")

#: More rows, or more cells among the columns that get terms, would cost more than the trees need to catch up.
_MOST_ROWS, _MOST_CELLS = 200_000, 20_000_000
#: An arm is not thinned below this share of the sample.
_LEAST_ARM_SHARE = 0.1


def level_counts(schema: Schema) -> dict[int, int]:
    return {column: len(levels) for column, levels in schema.categories.items()}


def fit_on_sample(
    study: Blocks[Rows], schema: Schema, fit: Callable[[Rows], T], prepare: Callable[[Rows], Rows] = lambda rows: rows
) -> T:
    """Return `fit` of the rows of positive weight, thinned at random if they are many. Their weights average 1.

    `prepare` changes each block's sample. Done there, and not in `fit`, it leaves no second copy in memory.
    """
    counts = study.sum(lambda rows: np.bincount(rows.t[rows.w > 0], minlength=2))
    room = min(_MOST_ROWS, _MOST_CELLS // min(schema.width, most_columns(counts.sum())))
    chances = np.minimum(np.maximum(room / counts.sum(), _LEAST_ARM_SHARE * room / np.maximum(counts, 1)), 1)

    def thinned(rows: Rows) -> list[Rows]:
        draws = np.random.default_rng([rows.offset, *counts]).random(len(rows.t))
        keep = (draws < chances[rows.t]) & (rows.w > 0)
        rows = rows if keep.all() else rows.take(np.flatnonzero(keep))
        return [prepare(replace(rows, w=rows.w / chances[rows.t]))]

    def finish(parts: list[Rows]) -> T:
        rows = concatenate_blocks(parts)
        return fit(replace(rows, w=rows.w / rows.w.mean()))

    return study.sum_then(thinned, finish)
