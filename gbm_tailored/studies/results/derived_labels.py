"""Notice labels, decisions or scores that were made from the outcomes of the very rows which they are to judge.

Such labels follow each row's noise, and so make the effect seem to vary. `label_signs.py` has the signs of that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import table_positions
from ..._core.rows.records import FittedStudy, concatenate_blocks
from ..._core.types import FloatArray, IntArray
from ..._core.warnings import LeakageWarning
from .label_signs import LabelledRows

if TYPE_CHECKING:
    from .follow_ups import FollowUps

#: The check reads about 20,000 rows of the table at most. It needs 20 in each arm.
_MOST_ROWS = 20_000
_LEAST_ARM_ROWS = 20
#: A result remembers its last 20 models and policies, which take at most 7 MB.
_MOST_REMEMBERED = 20
#: Numbers with over 10 distinct values are judged by their quartiles.
_MOST_DISTINCT = 10


class FittedScores(NamedTuple):
    """What a model that was learnt from a study predicts for its rows at the `positions` in the user's table."""

    positions: IntArray
    scores: FloatArray
    is_policy: bool


def _checked_rows(positions: IntArray, table_size: int) -> IntArray:
    """Return the numbers of the rows that the check reads, given the rows' `positions` in the user's table."""
    step = -(-table_size // _MOST_ROWS)
    if step == 1:
        return np.arange(len(positions))
    scrambled = positions.astype(np.uint64) * np.uint64(2654435761) >> np.uint64(16)  # A table may have a period.
    return np.flatnonzero(scrambled % np.uint64(step) == 0)


def remember(
    rows: FollowUps, positions: IntArray, scores_of: Callable[[IntArray], np.ndarray], is_policy: bool
) -> None:
    """Note what was learnt from `rows`, so that labels which are cut from it can be recognised.

    `positions` are some rows' places in the user's table, and `scores_of` predicts for some of those rows by number.
    """
    _, distinct = np.unique(positions, return_index=True)
    chosen = distinct[_checked_rows(positions[distinct], rows.table_rows())]
    if chosen.size:
        rows.fitted_scores.append(FittedScores(positions[chosen], scores_of(chosen).astype(float), is_policy))
        del rows.fitted_scores[:-_MOST_REMEMBERED]


def _as_groups(values: FloatArray, are_categories: bool) -> IntArray:
    """Return each row's group, as 0, 1, ... Missing values form one."""
    distinct = np.unique(values)
    if not are_categories and len(distinct) > _MOST_DISTINCT:
        quartiles = np.nanquantile(values, [0.25, 0.5, 0.75])
        values = np.where(np.isnan(values), -1, np.searchsorted(quartiles, values))
    return np.unique(values, return_inverse=True)[1]


def _gathered(rows: FollowUps, values: Blocks[np.ndarray], are_categories: bool) -> LabelledRows:
    """Bring a bounded number of the rows that have an outcome to one place, with their groups."""
    table_size = rows.table_rows()

    def sampled(block: FittedStudy, labels: np.ndarray) -> list[tuple[FittedStudy, np.ndarray]]:
        positions = table_positions(block)
        block = replace(block, w=block.with_outcome().w, source=positions)
        chosen = _checked_rows(positions, table_size)
        chosen = chosen[block.w[chosen] > 0]
        taken = block.take(chosen)
        return [(replace(taken, X=Covariates(taken.X.values, taken.X.schema)), labels[chosen])]

    blocks, labels = zip(*rows.splits[0].final.combine(values, sampled).sum(lambda parts: parts), strict=True)
    group = _as_groups(np.concatenate(labels).astype(float), are_categories)
    return LabelledRows(concatenate_blocks(list(blocks)), group)


def _sign_of_derivation(labelled: LabelledRows, fitted: list[FittedScores]) -> str | None:
    """Return, in words, the first sign that the groups were made from the outcomes."""
    if np.bincount(labelled.rows.t, minlength=2).min() < _LEAST_ARM_ROWS or labelled.group.max() == 0:
        return None
    if labelled.cuts_outcome():
        return "it sorts the rows by their outcomes"
    if labelled.sorts_categories():
        return "it sorts clusters or categories by the effects that were observed in them"
    for scores in fitted:
        if labelled.cuts_predictions(*scores):
            return f"it follows {'a policy' if scores.is_policy else 'a model'} that was learnt from these rows"
    if labelled.follows_residuals():
        return "it follows each row's own residual, as the predictions of an overfitted model do"
    if labelled.fits_too_well():
        return "it fits even the chance variation of the effect with the covariates"
    return None


def made_from_outcomes(rows: FollowUps, values: Blocks[np.ndarray], name: str, are_categories: bool) -> list[Warning]:
    """Return a warning if the `values` of the argument `name`, one for each row, seem made from the rows' outcomes."""
    sign = _sign_of_derivation(_gathered(rows, values, are_categories), rows.fitted_scores)
    if sign is None:
        return []
    message = (
        f"{name} seems to have been made from these rows' outcomes: {sign}. Differences and gains then appear even "
        "where the effect is constant, and the intervals do not hold. For groups by predicted benefit, call "
        "effects.groups(k), and for a learnt policy read policy.gain, where effects = result.conditional_effects() on "
        "a result of estimate_effect; or learn from other rows. If it was fixed before the treatment, ignore this."
    )
    return [LeakageWarning(message)]
