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
from ..._core.inputs.request import MAX_ARMS
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study, concatenate_blocks, sample_rows
from ..._core.warnings import LeakageWarning

#: The checks read at most about this many rows of each arm. In a wide table they read fewer, to stay within the cells.
_MOST_ARM_ROWS = 2500
_LEAST_ARM_ROWS = 200
_MOST_CELLS = 5_000_000
#: With fewer rows than this away from its commonest value, a variable can look determined by chance.
_LEAST_ROWS = 20
#: A variable is determined if under this share of its variance in rank is left. A baseline measure that correlates 0.99
#: with the outcome leaves 0.02.
_VARIANCE_LEFT = 0.004
_BINARY_VARIANCE_LEFT = 0.06
#: Given a baseline measure, the treatment still explains this share of the outcome's differences between neighbours.
_EFFECT_IN_VIEW = 0.05
#: A column is coarse if it has this many rows for each of its values.
_COARSE_ROWS = 10
#: Whole numbers that never repeat are an identifier if a measurement of their range would repeat this often.
_REPEATS_BY_CHANCE = 10
_MOST_FINDINGS = 8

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
        _, counts = np.unique(self.ranks, return_counts=True)
        self.distinct = len(counts)
        self.varies = len(values) - counts.max() >= _LEAST_ROWS

    def is_determined_by(self, other: _Variable) -> bool:
        steps = np.diff(self.ranks[other.order])[other.independent]
        if not self.varies or len(steps) < _LEAST_ROWS:
            return False
        variance_left = np.mean(steps**2) / (2 * self.ranks.var())
        limit = _BINARY_VARIANCE_LEFT if self.distinct == 2 else _VARIANCE_LEFT
        return bool(variance_left < limit)


def _arm_indicators(t: np.ndarray) -> list[np.ndarray]:
    """Return a 0/1 vector for each arm against the rest. Of two arms, one says it all."""
    arms = np.unique(t)
    if len(arms) == 2:
        arms = arms[1:]
    return [(t == arm).astype(float) for arm in arms]


class _Outcome:
    """The rows that have an outcome."""

    def __init__(self, rows: Study, observed: np.ndarray) -> None:
        self.observed = observed
        self.groups = None if rows.groups is None else rows.groups[observed]
        self.variable = _Variable(rows.y[observed], self.groups)
        self.arms = _arm_indicators(rows.t[observed])

    @classmethod
    def of(cls, rows: Design) -> _Outcome | None:
        if not isinstance(rows, Study):
            return None
        observed = np.ones(len(rows.y), dtype=bool) if rows.observed is None else rows.observed
        return cls(rows, observed) if observed.any() else None

    def relation_to(self, values: np.ndarray, column: _Variable) -> str | None:
        """Return the words for how a column gives the outcome away, or None if it does not."""
        if not self.observed.all():
            column = _Variable(values[self.observed], self.groups)
        if self.variable.is_determined_by(column):
            relation = "nearly determines"
        elif column.is_determined_by(self.variable):
            relation = "is nearly a function of"
        else:
            return None
        return None if self._leaves_effect_in_view(column) else relation

    def _leaves_effect_in_view(self, column: _Variable) -> bool:
        """Say if the treatment explains the outcome among neighbours in the column, as with a baseline measure."""
        if column.distinct < len(column.ranks) / _COARSE_ROWS:  # Within a band of the outcome, the arms differ anyway.
            return False
        steps = np.diff(self.variable.ranks[column.order])
        for arm in self.arms:
            switches = np.diff(arm[column.order])
            if (steps @ switches) ** 2 > _EFFECT_IN_VIEW * (steps @ steps) * (switches @ switches):
                return True
        return False


def _is_identifier(name: str, values: np.ndarray) -> bool:
    """Say if whole numbers have an identifier's name, or never repeat in a way that no measurement would."""
    if (values != np.floor(values)).any():
        return False
    distinct = len(np.unique(values))
    if distinct < _LEAST_ROWS:
        return False
    if _ID_NAME.search(name):
        return True
    if distinct < len(values):
        return False
    repeats_by_chance = len(values) ** 2 / (2 * (np.ptp(values) + 1))
    only_rises = (np.diff(values) > 0).all()
    return bool(repeats_by_chance > _REPEATS_BY_CHANCE or only_rises or _SERIAL_NAME.search(name))


def _findings(rows: Design) -> Iterator[str]:
    """Yield a clause for each thing that is suspect about a column."""
    shuffled = np.random.default_rng(0).permutation(len(rows.t))  # Ties must not follow the file's order.
    file_order = np.argsort(shuffled)
    rows = rows.take(shuffled)
    schema = rows.X.schema
    arms = [_Variable(arm, rows.groups) for arm in _arm_indicators(rows.t)]
    outcome = _Outcome.of(rows)

    matrix = rows.X.values.tocsc() if sparse.issparse(rows.X.values) else rows.X.values
    nonzeros = np.ravel((matrix != 0).sum(axis=0))
    for j in np.flatnonzero(nonzeros >= _LEAST_ROWS).tolist():
        values = to_dense(matrix[:, j : j + 1])[:, 0].astype(float)
        column = _Variable(values, rows.groups)
        title = schema.describe(j)
        if j not in schema.categories and _is_identifier(schema.label(j), values[file_order]):
            yield f"{title} looks like an identifier"
        if any(arm.is_determined_by(column) for arm in arms):
            yield f"{title} nearly determines the treatment"
        if outcome is not None and (relation := outcome.relation_to(values, column)):
            yield f"{title} {relation} the outcome"


def suspect_columns(study: Blocks[Design], schema: Schema) -> list[Warning]:
    """Return a warning that names the suspect covariates, if there are any. The study may have any number of arms."""
    if schema.width == 0:
        return []
    arm_rows = study.sum(lambda rows: np.bincount(rows.t, minlength=MAX_ARMS))
    arms = np.count_nonzero(arm_rows)
    wanted = np.clip(_MOST_CELLS // (arms * schema.width), _LEAST_ARM_ROWS, _MOST_ARM_ROWS)
    chances = wanted / np.maximum(arm_rows, 1)

    findings = study.sum_then(
        lambda rows: [sample_rows(rows, chances[rows.t] * (rows.w > 0))],
        lambda samples: list(_findings(concatenate_blocks(samples))),
    )
    if not findings:
        return []
    if len(findings) > _MOST_FINDINGS:
        findings[_MOST_FINDINGS:] = [f"and {len(findings) - _MOST_FINDINGS} more"]
    message = (
        f"Suspect covariates: {'; '.join(findings)}. Identifiers, and columns that were measured after the "
        "treatment, distort the estimate. Leave them out of the covariates."
    )
    return [LeakageWarning(message)]
