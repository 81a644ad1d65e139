"""Name single columns that are identifiers, or that give away the treatment or the outcome.

One variable determines another if the other hardly changes between neighbours in its order (Chatterjee, 2021). That
holds in any unit or coding, and for a relation of any shape.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study, concatenate_blocks
from ..._core.warnings import LeakageWarning

#: The checks read at most 2,500 rows of each arm, and five million cells.
_ARM_ROWS, _CELLS = 2500, 5_000_000
#: With fewer rows away from its commonest value, a variable can look determined by chance.
_LEAST_ROWS = 20
#: The share of a variable's variance in rank that may be left: of a 0/1 variable, and of any other.
#: A baseline measure that correlates 0.99 with the outcome leaves 0.02.
_BINARY_LEFT, _LEFT = 0.06, 0.004
#: The share of those differences that the treatment must explain.
_EFFECT_IN_VIEW = 0.05
_ID_NAME = re.compile(r"(?i:(^|[\W_])u?id(_?(no|num|number))?)$|[a-z]I[dD]$")
#: These also name measurements, such as a body mass index, and so count only where no value repeats.
_SERIAL_NAME = re.compile(r"(^|[\W_])(index|key|row|no|num|number|seqn|unnamed: \d+)$", re.IGNORECASE)


class _Variable:
    """A column's ranks, and its order, in which missing values come last."""

    def __init__(self, values: np.ndarray, groups: np.ndarray | None) -> None:
        self.order = np.argsort(values, kind="stable")
        #: Neighbours in one cluster may be alike for that reason alone, and are no evidence.
        self.independent = slice(None) if groups is None else np.diff(groups[self.order]) != 0
        self.ranks = rankdata(np.nan_to_num(values, nan=np.inf, posinf=np.inf))
        counts = np.unique(self.ranks, return_counts=True)[1]
        self.is_binary, self.varies = len(counts) == 2, len(values) - counts.max() >= _LEAST_ROWS

    def is_determined_by(self, other: _Variable) -> bool:
        gaps = np.diff(self.ranks[other.order])[other.independent]
        if not self.varies or len(gaps) < _LEAST_ROWS:
            return False
        left = np.mean(gaps**2) / (2 * self.ranks.var())
        return bool(left < (_BINARY_LEFT if self.is_binary else _LEFT))


def _leaves_effect_in_view(column: _Variable, outcome: _Variable, t: np.ndarray) -> bool:
    """A baseline measure does: among its neighbours, the treatment still explains much of the outcome's differences."""
    order = column.order
    gaps, switches = np.diff(outcome.ranks[order]), np.diff(t[order])
    is_coarse = len(np.unique(column.ranks)) < len(t) / 10  # Within a band of the outcome, the arms differ anyway.
    return not is_coarse and bool((gaps @ switches) ** 2 > _EFFECT_IN_VIEW * (gaps @ gaps) * (switches @ switches))


def _is_identifier(name: str, x: np.ndarray) -> bool:
    """Find whole numbers that have an identifier's name, or that never repeat in a way that no measurement would."""
    if (x != np.floor(x)).any() or (distinct := len(np.unique(x))) < _LEAST_ROWS:
        return False
    if distinct < len(x):
        return bool(_ID_NAME.search(name))
    repeats_by_chance = len(x) ** 2 / (2 * (np.ptp(x) + 1))
    return bool(repeats_by_chance > 10 or (np.diff(x) > 0).all() or _ID_NAME.search(name) or _SERIAL_NAME.search(name))


def _findings(rows: Design) -> Iterator[str]:
    shuffled = np.random.default_rng(0).permutation(len(rows.t))  # Ties must not follow the file's order.
    rows, in_file_order = rows.take(shuffled), np.argsort(shuffled)
    schema, treatment = rows.X.schema, _Variable(rows.t.astype(float), rows.groups)
    matrix = rows.X.values.tocsc() if sparse.issparse(rows.X.values) else rows.X.values
    observed = slice(None) if not isinstance(rows, Study) or rows.observed is None else rows.observed
    observed_groups = None if rows.groups is None else rows.groups[observed]
    outcome = (
        _Variable(rows.y[observed], observed_groups) if isinstance(rows, Study) and len(rows.y[observed]) else None
    )
    for j in np.flatnonzero(np.ravel((matrix != 0).sum(axis=0)) >= _LEAST_ROWS).tolist():
        x = to_dense(matrix[:, j : j + 1])[:, 0].astype(float)
        column, name = _Variable(x, rows.groups), schema.describe(j)
        if j not in schema.categories and _is_identifier(schema.label(j), x[in_file_order]):
            yield f"{name} looks like an identifier"
        if treatment.is_determined_by(column):
            yield f"{name} nearly determines the treatment"
        if outcome is not None:
            column = column if isinstance(observed, slice) else _Variable(x[observed], observed_groups)
            determines, follows = outcome.is_determined_by(column), column.is_determined_by(outcome)
            if (determines or follows) and not _leaves_effect_in_view(column, outcome, rows.t[observed]):
                yield f"{name} {'nearly determines' if determines else 'is nearly a function of'} the outcome"


def suspect_columns(study: Blocks[Design], schema: Schema) -> list[Warning]:
    counts = study.sum(lambda rows: np.bincount(rows.t, minlength=2))
    chances = np.clip(_CELLS // (2 * schema.width), 10 * _LEAST_ROWS, _ARM_ROWS) / counts

    def glance(rows: Design) -> list[Design]:
        draws = np.random.default_rng(rows.offset).random(len(rows.t))
        return [rows.take(np.flatnonzero((draws < chances[rows.t]) & (rows.w > 0)))]

    findings = study.sum_then(glance, lambda parts: list(_findings(concatenate_blocks(parts))))
    if not findings:
        return []
    more = f"; and {len(findings) - 8} more" if len(findings) > 8 else ""
    message = (
        f"Suspect covariates: {'; '.join(findings[:8])}{more}. Identifiers, and columns that were measured after the "
        "treatment, distort the estimate. Leave them out of the covariates."
    )
    return [LeakageWarning(message)]
