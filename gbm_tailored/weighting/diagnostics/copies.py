"""Refuse a covariate that is an exact copy of the treatment or the outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study

#: Twenty rows of each arm clear nearly all columns, and only the others are read in full.
_GLANCE_ROWS = 20


@dataclass(frozen=True)
class _Range:
    """Each column's lowest and highest value. Without rows, they are infinite."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> _Range:
        return cls(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

    def __add__(self, other: _Range) -> _Range:
        return _Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def constant(self) -> np.ndarray:
        return self.high <= self.low


@dataclass(frozen=True)
class _Evidence:
    control: _Range
    treated: _Range
    equals_outcome: np.ndarray

    def __add__(self, other: _Evidence) -> _Evidence:
        equal = self.equals_outcome & other.equals_outcome
        return _Evidence(self.control + other.control, self.treated + other.treated, equal)

    @property
    def follows_treatment(self) -> np.ndarray:
        return self.control.constant & self.treated.constant

    @property
    def varies(self) -> np.ndarray:
        return ~(self.control + self.treated).constant


def _evidence(block: Design, rows: Any, columns: Any) -> _Evidence:
    values, t = to_dense(block.X.values[rows][:, columns]), block.t[rows]
    equals_outcome = np.zeros(values.shape[1], dtype=bool)
    if isinstance(block, Study):
        unknown = False if block.observed is None else ~block.observed[rows, None]
        equals_outcome = ((values == block.y[rows, None].astype(values.dtype)) | unknown).all(axis=0)
    return _Evidence(_Range.of(values[t == 0]), _Range.of(values[t == 1]), equals_outcome)


def _glance(block: Design) -> _Evidence:
    rows = [np.flatnonzero(block.t == arm)[:_GLANCE_ROWS] for arm in (0, 1)]
    if isinstance(block, Study) and len(block.y):
        rows.append(np.array([block.y.argmin(), block.y.argmax()]))
    return _evidence(block, np.concatenate(rows), slice(None))


def check_no_copies(study: Blocks[Design], schema: Schema) -> None:
    """Raise if a covariate is the outcome, or the treatment in any coding."""
    glance = study.sum(_glance)
    suspects = np.flatnonzero((glance.follows_treatment | glance.equals_outcome) & glance.varies)
    if not suspects.size:
        return
    evidence = study.sum(lambda block: _evidence(block, slice(None), suspects))
    for role, copies in (("treatment", evidence.follows_treatment), ("outcome", evidence.equals_outcome)):
        if copies.any():
            raise ValueError(
                f"{schema.describe(suspects[copies][0])} is a copy of the {role}, "
                "which must not be among the covariates; leave it out"
            )
