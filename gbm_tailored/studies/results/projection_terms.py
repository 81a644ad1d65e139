"""The terms of a projection: an intercept, each number, each category but a reference, and marks of missing values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.inputs.validation import format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import ColumnSums, column_sums
from ..._core.rows.records import FittedStudy
from ..._core.types import FloatArray
from ..pipeline.split import Split

#: Each term takes a few passes over the rows, as a subgroup does, so the limit is the same.
_MOST_TERMS = 200
#: A term is a combination of earlier ones if they leave less than this share of its sum of squares.
_COLLINEAR = 1e-10
#: A column is constant if its standard deviation is under this share of its mean, which is float64's rounding.
_CONSTANT = 1e-13


@dataclass(frozen=True)
class Term:
    """One regressor, which reads a `column` of the values. It is fitted as ``(value - centre) / scale``."""

    name: str
    kind: Literal["intercept", "number", "level", "missing"]
    column: int = 0
    #: The code of a level.
    code: int = 0
    centre: float = 0.0
    scale: float = 1.0
    #: False if the rows that the term marks are all in one arm.
    has_both_arms: bool = True

    def standardised(self, values: FloatArray) -> FloatArray:
        """Return the term in each row. A missing number counts as the mean, and has a term of its own."""
        if self.kind == "intercept":
            return np.ones(len(values))
        column = values[:, self.column]
        if self.kind == "number":
            return np.nan_to_num((column - self.centre) / self.scale)
        marked = np.isnan(column) if self.kind == "missing" else column == self.code
        return marked.astype(float)


def design_matrix(values: FloatArray, terms: Sequence[Term]) -> FloatArray:
    """Return the standardised terms of a block's values, shape (rows, terms)."""
    return np.column_stack([term.standardised(values) for term in terms])


@dataclass(frozen=True)
class _Population:
    """Each block's values, with its rows' weights in the population and then in each arm, shape (3, rows)."""

    blocks: Blocks[tuple[FloatArray, FloatArray]]

    @classmethod
    def of(cls, split: Split, values: Blocks[FloatArray]) -> _Population:
        estimand = split.estimand

        def with_weights(rows: FittedStudy, block: FloatArray) -> tuple[FloatArray, FloatArray]:
            return block, np.array([rows.target(estimand), *rows.arm_weights(estimand)])

        return cls(split.final.combine(values, with_weights))

    def mean_and_deviation(self, column: int) -> tuple[float, float]:
        """Return a column's mean and standard deviation, over the values that are present."""

        def sums_about(centre: float) -> ColumnSums:
            return self.blocks.sum(lambda pair: column_sums(pair[0][:, [column]], pair[1][:1], np.array([centre])))

        mean = sums_about(0.0).mean().item()
        return mean, float(np.sqrt(sums_about(mean).variance().item()))

    def present(self, marks: list[Term]) -> list[Term]:
        """Return those of the `marks` that apply to part of the population, each knowing if it has both arms."""
        weights = self.blocks.sum(lambda pair: pair[1] @ design_matrix(pair[0], marks))
        found = []
        for mark, (population, control, treated) in zip(marks, weights.T, strict=True):
            if population > 0:
                found.append(replace(mark, has_both_arms=bool(control > 0 and treated > 0)))
        return found

    def gram(self, terms: list[Term]) -> FloatArray:
        """Return the weighted sums of the products of the terms."""

        def products(pair: tuple[FloatArray, FloatArray]) -> FloatArray:
            values, weights = pair
            design = design_matrix(values, terms)
            return (design.T * weights[0]) @ design

        return self.blocks.sum(products)


def _constant_error(name: str) -> ValueError:
    return ValueError(
        f"covariates: {name!r} is constant in the estimand's population, so it has no slope; leave it out"
    )


def _check_count(count: int) -> None:
    if count > _MOST_TERMS:
        raise ValueError(f"covariates make over {_MOST_TERMS} terms; name fewer, or merge rare categories")


def _terms_of_column(population: _Population, column: int, name: str, levels: Sequence[object] | None) -> list[Term]:
    """Return the terms of one covariate. The reference of categories is the first that both arms have."""
    missing = Term(f"{name} is missing", "missing", column)
    if levels is None:
        mean, deviation = population.mean_and_deviation(column)
        if deviation <= _CONSTANT * abs(mean):
            raise _constant_error(name)
        number = Term(name, "number", column, centre=mean, scale=deviation)
        return [number, *population.present([missing])]

    _check_count(len(levels))
    marks = [Term(f"{name} = {level}", "level", column, code) for code, level in enumerate(levels)]
    marks = population.present([*marks, missing])
    if len(marks) < 2:
        raise _constant_error(name)
    reference = max(marks, key=lambda mark: mark.has_both_arms)
    return [mark for mark in marks if mark is not reference]


def _independent(terms: list[Term], gram: FloatArray) -> list[Term]:
    """Return the terms without any mark of missing values that repeats earlier ones. Refuse other repeats."""
    kept: list[int] = []
    for number, term in enumerate(terms):
        slopes = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, number])
        unexplained = gram[number, number] - slopes @ gram[kept, number]
        if unexplained > _COLLINEAR * gram[number, number]:
            kept.append(number)
        elif term.kind != "missing":
            is_involved = np.abs(slopes) > np.sqrt(_COLLINEAR)
            involved = [terms[kept[place]].name for place in np.flatnonzero(is_involved)]
            raise ValueError(
                f"covariates: {term.name!r} is a linear combination of {format_values(involved, 12)}, so their "
                "slopes cannot be told apart; leave one of these covariates out"
            )
    return [terms[number] for number in kept]


def choose_terms(split: Split, values: Blocks[FloatArray], schema: Schema, positions: Sequence[int]) -> list[Term]:
    """Return the intercept, and then the terms of each column of `values`, which lie at `positions` in `schema`."""
    population = _Population.of(split, values)
    terms = [Term("intercept", "intercept")]
    for column, position in enumerate(positions):
        terms += _terms_of_column(population, column, schema.label(position), schema.categories.get(position))
        _check_count(len(terms))
    return _independent(terms, population.gram(terms))
