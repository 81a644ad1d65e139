"""The best linear projection of the effect on some covariates (Semenova and Chernozhukov, 2021).

It is the least-squares regression of the pseudo-outcomes on the terms, in the estimand's population, with sandwich
errors. Each coefficient is a weighted sum of the rows' AIPW terms, and so gets its interval as AIPW does.
"""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.inputs.columns import as_frame
from ..._core.inputs.covariates import Schema, to_dense
from ..._core.inputs.encoding import read_covariates
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import check_aligned, check_between, format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import for_block
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.types import ColumnName, FloatArray, Frame
from ..._core.warnings import SmallSampleWarning, keeps_warnings, warn
from ...weighting.diagnostics.checks import rough_interval
from ...weighting.estimators.extrapolation import extrapolation_variance
from ...weighting.estimators.formulas import aipw_terms
from ...weighting.estimators.influence import Influences, estimate_from
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.rare_events import count_events
from ..pipeline.split import Split
from .derived_labels import made_from_outcomes
from .follow_ups import FollowUps
from .projection_terms import Term, choose_terms, design_matrix

#: A coefficient sets the rows that count positively against those that count negatively. A side with under a tenth
#: of the other's weight has no say in the degrees of freedom, nor in the allowance for rare events.
_LEAST_SIDE = 0.1
#: A row's weight in a coefficient counts as 0 below this share of the coefficient's standard weight.
_ROUNDING = 1e-9

#: The names of some of the study's covariates, or a frame of other columns with a line for each row of the study.
ProjectedOn = ColumnName | Sequence[ColumnName] | Frame


class Projection(Table):
    """The coefficients of a projection, with a line for each term.

    Attributes
    ----------
    level : float
        The confidence level of the intervals.
    measure : str or None
        In a survival study, "risk" or "restricted_mean".
    """

    level: float
    measure: str | None


@dataclass(frozen=True)
class _Columns:
    """The columns to project on: the `values` of each block, which lie at `positions` in a table of this `schema`."""

    values: Blocks[FloatArray]
    schema: Schema
    positions: list[int]


def _named_columns(rows: FollowUps, covariates: Any) -> _Columns:
    is_list = np.ndim(covariates) == 1 and len(covariates) < rows.table_rows()  # Or it holds values.
    if not is_name(covariates) and not is_list:
        raise ValueError(
            "covariates must be a list of the study's covariates by name, or a data frame of other columns; "
            f"got {reprlib.repr(covariates)}"
        )
    names = [covariates] if is_name(covariates) else list(covariates)
    positions = [covariate_position(rows.schema, name, "covariates") for name in names]
    if len(set(positions)) < len(positions):
        raise ValueError(f"covariates names a column twice: {format_values(names, 12)}")
    values = rows.splits[0].final.map(lambda block: to_dense(block.X.values[:, positions]).astype(float))
    return _Columns(values, rows.schema, positions)


def _given_columns(rows: FollowUps, frame: Frame) -> _Columns:
    """Read a frame of columns that the study did not have, and warn of any that was made from its outcomes."""
    check_aligned({"X": rows, "covariates": frame})
    data = read_covariates(frame)
    size, width = data.shape
    if size != rows.table_rows():
        raise ValueError(f"covariates must have a line for each of the {rows.table_rows()} rows, but has {size}")
    values = rows.splits[0].final.store(for_block, to_dense(data.values).astype(float))
    return _Columns(values, data.schema, list(range(width)))


@dataclass(frozen=True)
class _Regression:
    """One repeat's rows, each block with its matrix of standardised terms, and the solution of the regression."""

    split: Split
    designs: Blocks[FloatArray]
    inverse_gram: FloatArray
    coefficients: FloatArray

    @classmethod
    def solve(cls, split: Split, designs: Blocks[FloatArray]) -> _Regression:
        estimand = split.estimand

        def normal_equations(rows: FittedStudy, design: FloatArray) -> FloatArray:
            terms = aipw_terms(rows, estimand)
            return design.T @ np.column_stack([design * terms.bottom[:, None], terms.top])

        sums = split.final.combine(designs, normal_equations).sum(lambda part: part)
        inverse_gram = np.linalg.pinv(sums[:, :-1], hermitian=True)
        return cls(split, designs, inverse_gram, inverse_gram @ sums[:, -1])

    def _added_variance(self, side: Blocks[FittedStudy]) -> FloatArray:
        """Return the allowances of each arm's mean in these rows, for extrapolation and for rare events."""
        estimand = self.split.estimand
        added = extrapolation_variance(side, estimand)
        if self.split.events and (events := count_events(side, estimand, whole=self.split.final)):
            added += events.added_variance()
        return added

    def estimate(self, combination: FloatArray) -> Estimate:
        """Return the sum of the standardised terms' coefficients, each times its entry in `combination`."""
        study = self.split.final
        estimand = self.split.estimand
        coefficients = self.coefficients
        direction = self.inverse_gram @ combination
        least = _ROUNDING * np.abs(direction).max()

        def side(sign: int, rows: FittedStudy, design: FloatArray) -> FittedStudy:
            """Return the rows that count with this sign, weighted by how much."""
            leverage = sign * design @ direction
            return replace(rows, w=rows.w * leverage * (leverage > least))

        def influences(rows: FittedStudy, design: FloatArray) -> Influences:
            rows = rows.loosened()
            terms = aipw_terms(rows, estimand)
            residuals = terms.top - terms.bottom * (design @ coefficients)
            arms = [weights for sign in (1, -1) for weights in side(sign, rows, design).arm_weights(estimand)]
            return Influences.of(rows, (design @ direction * residuals)[:, None], np.column_stack(arms))

        sides = [study.combine(self.designs, partial(side, sign)) for sign in (1, -1)]
        sizes = np.array([rows.sum(lambda block: block.target(estimand).sum()) for rows in sides])
        sizes[sizes < _LEAST_SIDE * sizes.max()] = 0
        slopes = np.outer(sizes * [1, -1], [-1, 1]).ravel()  # In the controls' and the treated's mean, on each side.
        added = np.zeros((2, 2))
        for number in np.flatnonzero(sizes):
            added[number] = self._added_variance(sides[number])

        value = float(combination @ coefficients)
        found = study.combine(self.designs, influences)
        return estimate_from(value, found, slopes, "projection", estimand, added.ravel())


def _in_original_units(terms: Sequence[Term]) -> FloatArray:
    """Return the matrix that turns the standardised terms' coefficients into those of the terms as given."""
    matrix = np.diag([1 / term.scale for term in terms])
    matrix[0] -= [term.centre / term.scale for term in terms]
    return matrix


def _review(terms: Sequence[Term], estimates: Sequence[Estimate]) -> list[Warning]:
    """Return warnings about terms whose intervals are rough, or absent."""
    one_armed = [term.name for term in terms if not term.has_both_arms]
    rough = [
        term.name
        for term, estimate in zip(terms, estimates, strict=True)
        if term.has_both_arms and rough_interval(estimate)
    ]
    messages = []
    if one_armed:
        messages.append(
            f"These terms apply to rows of one arm only: {format_values(one_armed, 12)}. Their estimates are the "
            "outcome model's guesses, and have no interval. Merge rare categories, or leave the covariate out."
        )
    if rough:
        messages.append(
            "The intervals of these terms are rough, since they rest on few rows or clusters or on a few extreme "
            f"values: {format_values(rough, 12)}. Merge rare categories, or transform a covariate with a long tail."
        )
    return [SmallSampleWarning(message) for message in messages]


def _table(terms: Sequence[Term], estimates: Sequence[Estimate], level: float) -> Projection:
    lines = []
    for term, estimate in zip(terms, estimates, strict=True):
        uncertainty = [np.nan] * 4
        if term.has_both_arms:
            uncertainty = [estimate.std_error, *estimate.conf_int(level), estimate.p_value]
        lines.append((term.name, estimate.estimate, *uncertainty))
    return Projection.from_rows(["term", "estimate", "std_error", "ci_low", "ci_high", "p_value"], lines)


@keeps_warnings
def project(rows: FollowUps, covariates: ProjectedOn, level: float) -> Projection:
    """Return the projection's coefficients, pooled over the repeats, with the intercept first."""
    check_between(level, 0, 1, "level")
    covariates = rows.in_memory(covariates)
    is_frame = as_frame(covariates) is not None
    columns = _given_columns(rows, covariates) if is_frame else _named_columns(rows, covariates)
    terms = choose_terms(rows.splits[0], columns.values, columns.schema, columns.positions)
    designs = columns.values.store(design_matrix, terms)

    regressions = [_Regression.solve(split, designs) for split in rows.splits]
    estimates = []
    for combination in _in_original_units(terms):
        estimates.append(pool([regression.estimate(combination) for regression in regressions]))
    warn(_review(terms, estimates))
    if is_frame:
        for position in columns.positions:
            name = f"column {columns.schema.label(position)!r} of covariates"
            values = columns.values.map(partial(np.take, indices=position, axis=1))
            warn(made_from_outcomes(rows, values, name, position in columns.schema.categories))
    projection = _table(terms, estimates, level)
    projection.level = level
    projection.measure = rows.measure
    return projection
