"""Find rows that are copies of each other, as a join makes them, or whose copies were collapsed into counts."""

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

#: Fewer copies hardly change the standard error.
_LEAST_SHARE = 0.1
#: Rows with equal covariates are copies if they differ otherwise under this share as often as chance would have it.
_SHARE_OF_CHANCE, _LEAST_BY_CHANCE = 0.1, 30
_PIECE_ROWS = 4096
#: A table without copies looks collapsed if chance would have made eight, or one for every fifth row.
_COPIES_BY_CHANCE, _COPY_SHARE_BY_CHANCE = 8, 0.2
_COUNT_NAME = re.compile(r"n|counts?|cnt|freq(uency)?|n_?(rows|obs)", re.IGNORECASE)


@dataclass(frozen=True)
class _Repeats(Sums):
    """`repeats` have the covariates of an earlier row. Some `differ` from it in treatment or outcome."""

    rows: int
    repeats: int
    differ: int = 0
    differ_by_chance: int = 0


def _fingerprints(data: Covariates) -> np.ndarray:
    """Return a number for each row, the same for equal rows. A dense matrix product might round them differently."""
    values, direction = data.values, np.random.default_rng(0).normal(size=data.shape[1])
    if sparse.issparse(values):
        return values @ direction
    pieces = (values[start : start + _PIECE_ROWS] for start in range(0, len(values), _PIECE_ROWS))
    return np.concatenate([np.empty(0), *(np.nansum(piece * direction, axis=1) for piece in pieces)])


def _count(rows: Study) -> _Repeats:
    used = rows.with_outcome().w > 0
    _, pattern = np.unique(_fingerprints(rows.X)[used], return_inverse=True)
    patterns = int(pattern.max(initial=-1)) + 1
    if patterns == len(pattern):
        return _Repeats(len(pattern), 0)
    ending = (rows.t.max() + 1) * np.unique(rows.y[used], return_inverse=True)[1] + rows.t[used]

    def differing(endings: np.ndarray) -> int:
        return len(np.unique(pattern + patterns * endings)) - patterns

    shuffled = np.random.default_rng(0).permutation(ending)
    return _Repeats(len(pattern), len(pattern) - patterns, differing(ending), differing(shuffled))


def collapsed_rows(study: Blocks[Study], name: str | None) -> list[Warning]:
    """Check a study whose weights, of this `name`, are whole numbers of no stated kind."""
    found = study.sum(_count)
    by_chance = found.repeats - found.differ_by_chance
    lacks_copies = found.repeats == found.differ and by_chance >= min(
        _COPIES_BY_CHANCE, _COPY_SHARE_BY_CHANCE * found.rows
    )
    if not (lacks_copies or _COUNT_NAME.fullmatch(name or "")):
        return []
    message = (
        "The weights look like counts of equal rows, but are read as sampling weights, as if each row were one "
        'observation. If they are counts, pass weight_kind="count"; if not, weight_kind="sampling" ends this warning.'
    )
    return [DataWarning(message)]


def repeated_rows(study: Blocks[Study]) -> list[Warning]:
    """Clusters already say which rows belong together. On Dask, copies are seen only within a partition."""
    found = study.sum(lambda rows: _count(rows) if rows.groups is None and rows.source is None else _Repeats(0, 0))
    copies = found.repeats - found.differ
    is_chance = found.differ_by_chance < _LEAST_BY_CHANCE or found.differ > _SHARE_OF_CHANCE * found.differ_by_chance
    if is_chance or copies < _LEAST_SHARE * found.rows:
        return []
    message = (
        f"Repeated rows: {copies:,} of {found.rows:,} rows equal another in every covariate, the treatment and the "
        "outcome. They count as independent, and fall into different folds, so the interval is too narrow. Drop the "
        "copies, or say which rows are one unit in groups=."
    )
    return [DataWarning(message)]
