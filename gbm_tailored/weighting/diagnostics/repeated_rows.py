"""Find rows that are copies of each other, as a join makes them, or whose copies were collapsed into counts.

Rows with equal covariates are common. They are copies if they also agree in treatment and outcome far more often than
they do once those are shuffled.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study
from ..._core.rows.sums import Sums
from ..._core.warnings import DataWarning

#: A smaller share of copies hardly changes the standard error.
_LEAST_SHARE = 0.1
#: Rows with equal covariates are copies if they differ otherwise under this share as often as they would by chance,
_SHARE_OF_CHANCE = 0.1
#: and if chance would make this many differ.
_LEAST_BY_CHANCE = 30
#: A table without copies looks collapsed if chance would have made this many, or one for this share of its rows.
_COPIES_BY_CHANCE = 8
_COPY_SHARE_BY_CHANCE = 0.2
_COUNT_NAME = re.compile(r"n|counts?|cnt|freq(uency)?|n_?(rows|obs)", re.IGNORECASE)
#: The rows whose fingerprints are taken at a time.
_BATCH_ROWS = 4096


@dataclass(frozen=True)
class _Repeats(Sums):
    """Of all `rows`, the `repeats` have the covariates of an earlier one. Some `differ` in treatment or outcome."""

    rows: int = 0
    repeats: int = 0
    differ: int = 0
    differ_by_chance: int = 0

    @property
    def copies(self) -> int:
        return self.repeats - self.differ

    @property
    def copies_by_chance(self) -> int:
        return self.repeats - self.differ_by_chance


def _fingerprints(data: Covariates) -> np.ndarray:
    """Return a number for each row, the same for equal rows. A dense matrix product might round them differently."""
    rows, width = data.shape
    direction = np.random.default_rng(0).normal(size=width)
    if sparse.issparse(data.values):
        return data.values @ direction
    fingerprints = np.empty(rows)
    for start in range(0, rows, _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        fingerprints[batch] = np.nansum(data.values[batch] * direction, axis=1)
    return fingerprints


def _count_repeats(rows: Study) -> _Repeats:
    used = rows.with_outcome().w > 0
    distinct, pattern = np.unique(_fingerprints(rows.X)[used], return_inverse=True)
    patterns = len(distinct)
    if patterns == len(pattern):
        return _Repeats(rows=len(pattern))

    _, outcome = np.unique(rows.y[used], return_inverse=True)
    arm_and_outcome = (rows.t.max() + 1) * outcome + rows.t[used]
    shuffled = np.random.default_rng(0).permutation(arm_and_outcome)

    def count_differing(codes: np.ndarray) -> int:
        return len(np.unique(pattern + patterns * codes)) - patterns

    return _Repeats(
        rows=len(pattern),
        repeats=len(pattern) - patterns,
        differ=count_differing(arm_and_outcome),
        differ_by_chance=count_differing(shuffled),
    )


def collapsed_rows(study: Blocks[Study], name: str | None) -> list[Warning]:
    """Return a warning if whole weights of no stated kind, in a column of this `name`, look like counts of rows."""
    found = study.sum(_count_repeats)
    enough_by_chance = min(_COPIES_BY_CHANCE, _COPY_SHARE_BY_CHANCE * found.rows)
    lacks_copies = found.copies == 0 and found.copies_by_chance >= enough_by_chance
    if not (lacks_copies or _COUNT_NAME.fullmatch(name or "")):
        return []
    message = (
        "The weights look like counts of equal rows, but are read as sampling weights, as if each row were one "
        'observation. If they are counts, pass weight_kind="count"; if not, weight_kind="sampling" ends this warning.'
    )
    return [DataWarning(message)]


def _count_unexplained_repeats(rows: Study) -> _Repeats:
    """Clusters and counts already say which rows belong together."""
    if rows.groups is not None or rows.source is not None:
        return _Repeats()
    return _count_repeats(rows)


def repeated_rows(study: Blocks[Study]) -> list[Warning]:
    """Return a warning if many rows are copies of others. On Dask, copies are seen only within a partition."""
    found = study.sum(_count_unexplained_repeats)
    can_tell = found.differ_by_chance >= _LEAST_BY_CHANCE
    are_copies = can_tell and found.differ <= _SHARE_OF_CHANCE * found.differ_by_chance
    if not are_copies or found.copies < _LEAST_SHARE * found.rows:
        return []
    message = (
        f"Repeated rows: {found.copies:,} of {found.rows:,} rows equal another in every covariate, the treatment and "
        "the outcome. They count as independent, and fall into different folds, so the interval is too narrow. Drop "
        "the copies, or say which rows are one unit in groups=."
    )
    return [DataWarning(message)]
