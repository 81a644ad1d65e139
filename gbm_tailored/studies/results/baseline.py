"""The baseline table of a paper: each covariate in each arm, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import ColumnSums, expanded_sums, safe_divide
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.types import BoolArray, FloatArray, IntArray, Label


@dataclass(frozen=True)
class WeightedArm:
    """An arm's `label`, and the `study` in which its rows have the treatment `t` and are weighted for `estimand`."""

    label: Label
    study: Blocks[FittedStudy]
    t: int
    estimand: str


class _Term(NamedTuple):
    """One column of the expanded covariates. `position` is that of the covariate behind it."""

    position: int
    kind: str
    level: Label = None


def _flags(study: Blocks[FittedStudy], schema: Schema) -> BoolArray:
    """Mark the columns that hold only 0 and 1, apart from missing values."""

    def other_values(rows: FittedStudy) -> IntArray:
        cells = rows.X.values.data if schema.sparse else rows.X.values
        is_other = (cells != 0) & (cells != 1) & ~np.isnan(cells)
        if schema.sparse:
            return np.bincount(rows.X.values.indices[is_other], minlength=schema.width)
        return is_other.sum(axis=0)

    return study.sum(other_values) == 0


def _terms(schema: Schema, is_flag: BoolArray) -> list[_Term]:
    """Describe the columns of `Covariates.expand`, in its order."""
    terms = [_Term(position, "flag" if is_flag[position] else "number") for position in schema.numeric]
    for position, levels in schema.categories.items():
        terms += [_Term(position, "level", level) for level in levels]
    return terms + [_Term(position, "missing") for position in schema.incomplete]


def _add_up(rows: FittedStudy, t: int, estimand: str, centre: FloatArray) -> ColumnSums:
    """Sum the terms over the arm `t`: as plain rows, under the sample weights, and under all weights."""
    in_arm = rows.t == t
    weightings = [rows.sizes() * in_arm, rows.w * in_arm, rows.arm_weights(estimand)[t]]
    return expanded_sums(rows.X, np.array(weightings), centre)


def _figures(arm: WeightedArm, centre: FloatArray, is_number: BoolArray) -> dict[str, FloatArray]:
    """Return an arm's count, means and standard deviations of every term."""
    sums = arm.study.sum(partial(_add_up, t=arm.t, estimand=arm.estimand, centre=centre))
    present = sums.weight[0]
    marked = sums.first[0] + centre * present
    bessel = safe_divide(present, present - 1, np.nan)
    _, mean, weighted_mean = sums.mean(np.nan) + centre
    _, deviation, weighted_deviation = np.sqrt(sums.variance(np.nan) * bessel)
    return {
        "n": np.rint(np.where(is_number, present, marked)).astype(int),
        "n_present": np.rint(present).astype(int),
        "mean": mean,
        "sd": deviation,
        "weighted_mean": weighted_mean,
        "weighted_sd": weighted_deviation,
    }


def baseline_table(arms: Sequence[WeightedArm], schema: Schema) -> Table:
    """Return a line for each term and arm, in the order of the covariates. `Result.baseline` lists the columns."""
    study = arms[0].study
    terms = _terms(schema, _flags(study, schema))
    is_number = np.array([term.kind == "number" for term in terms], dtype=bool)
    # Only numbers are centred, so that a share of 0 or 1 stays exact.
    centre = study.sum(lambda rows: expanded_sums(rows.X, rows.w[None])).mean()[0] * is_number
    by_arm = [_figures(arm, centre, is_number) for arm in arms]

    order = sorted(range(len(terms)), key=lambda column: terms[column].position)
    lines = [terms[column] for column in order for _ in arms]
    columns = {
        "covariate": [schema.label(term.position) for term in lines],
        "kind": [term.kind for term in lines],
        "level": np.fromiter((term.level for term in lines), object, len(lines)),
        "arm": [arm.label for arm in arms] * len(terms),
    }
    for name in by_arm[0]:
        columns[name] = np.column_stack([figures[name][order] for figures in by_arm]).ravel()
    return Table(columns)
