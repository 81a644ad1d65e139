"""Refuse a covariate that is a copy of the treatment or the outcome.

A copy of the treatment has one value in each arm, whatever its coding: a dose, a name, or a mark of just one arm.
A copy of the outcome equals it or, if the outcome has two values, has one value for each.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.inputs.summaries import add_by_key
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study
from ..._core.types import BoolArray

#: So many rows of each arm clear nearly all columns, and only the others are read in full.
_FIRST_ROWS = 20


@dataclass(frozen=True)
class _Range:
    """Each column's lowest and highest value in some rows."""

    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: _Range) -> _Range:
        return _Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def is_constant(self) -> BoolArray:
        return self.low == self.high


def _ranges_by(labels: np.ndarray, values: np.ndarray) -> dict[float, _Range]:
    ranges = {}
    for label in np.unique(labels).tolist():
        rows = values[labels == label]
        ranges[label] = _Range(rows.min(axis=0), rows.max(axis=0))
    return ranges


def _is_function_of(ranges: dict[float, _Range]) -> BoolArray:
    """Return the columns that have one value for each label, but not the same for all."""
    parts = list(ranges.values())
    overall = reduce(operator.add, parts)
    return np.all([part.is_constant for part in parts], axis=0) & ~overall.is_constant


@dataclass(frozen=True)
class _Evidence:
    """What some rows show of some columns. It adds up over blocks."""

    by_arm: dict[float, _Range]
    #: None if there is no outcome, or if it has over two values.
    by_outcome: dict[float, _Range] | None
    equals_outcome: BoolArray

    @classmethod
    def of(cls, block: Design, rows: np.ndarray | slice, columns: np.ndarray | slice) -> _Evidence:
        values = to_dense(block.X.values[rows][:, columns])
        values = np.where(np.isnan(values), np.inf, values)  # To be missing is a value like any other.
        by_arm = _ranges_by(block.t[rows], values)
        if not isinstance(block, Study):
            return cls(by_arm, None, np.zeros(values.shape[1], dtype=bool))

        observed = slice(None) if block.observed is None else block.observed[rows]
        y = block.y[rows][observed]
        values = values[observed]
        by_outcome = _ranges_by(y, values) if len(np.unique(y)) <= 2 else None
        equals_outcome = (values == y[:, None].astype(values.dtype)).all(axis=0)
        return cls(by_arm, by_outcome, equals_outcome)

    def __add__(self, other: _Evidence) -> _Evidence:
        by_outcome = None
        if self.by_outcome is not None and other.by_outcome is not None:
            by_outcome = add_by_key(self.by_outcome, other.by_outcome)
        return _Evidence(
            by_arm=add_by_key(self.by_arm, other.by_arm),
            by_outcome=by_outcome,
            equals_outcome=self.equals_outcome & other.equals_outcome,
        )

    def copies_treatment(self) -> BoolArray:
        return _is_function_of(self.by_arm)

    def copies_outcome(self) -> BoolArray:
        if self.by_outcome is not None and len(self.by_outcome) == 2:
            return _is_function_of(self.by_outcome)
        overall = reduce(operator.add, self.by_arm.values())
        return self.equals_outcome & ~overall.is_constant


def _first_evidence(block: Design) -> _Evidence:
    """Return the evidence on all columns from a few rows of each arm, and from those with the extreme outcomes."""
    rows = [np.flatnonzero(block.t == arm)[:_FIRST_ROWS] for arm in np.unique(block.t)]
    if isinstance(block, Study):
        observed = np.arange(len(block.y)) if block.observed is None else np.flatnonzero(block.observed)
        if len(observed):
            y = block.y[observed]
            rows.append(observed[[y.argmin(), y.argmax()]])
    no_rows = np.empty(0, dtype=int)
    return _Evidence.of(block, np.concatenate([no_rows, *rows]), slice(None))


def check_no_copies(study: Blocks[Design], schema: Schema) -> None:
    """Raise if a covariate is a copy of the treatment or the outcome. The study may have any number of arms."""
    first = study.sum(_first_evidence)
    suspects = np.flatnonzero(first.copies_treatment() | first.copies_outcome())
    if not suspects.size:
        return
    evidence = study.sum(lambda block: _Evidence.of(block, slice(None), suspects))
    for role, copies in [("treatment", evidence.copies_treatment()), ("outcome", evidence.copies_outcome())]:
        if copies.any():
            raise ValueError(
                f"{schema.describe(suspects[copies][0])} is a copy of the {role}, "
                "which must not be among the covariates; leave it out"
            )
