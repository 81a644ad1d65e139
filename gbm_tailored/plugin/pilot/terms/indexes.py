"""Propose indexes of a few columns, along which a model may bend or jump as it does along one column."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np

from .model import CONSTANT, Combination, Factor, Term, TermValues, columns_of
from .places import best_places, cells_of
from .problem import Residuals

#: All pairs are tried among the 5 columns with the largest coefficients.
_LEADING_COLUMNS = 5
#: One search tries at most 16 groups of columns.
_MOST_GROUPS = 16
#: An index stays in the model even if no term uses it, so only 4 go on, and they need a chi-square of 14.
_SHORTLIST = 4
_PROMISING = 14.0

Group = frozenset[int]


def _groups(core: Combination, kept: list[Term], curved_columns: set[int]) -> list[Group]:
    """Return the columns of each kept product, and then pairs of leading columns, the strongest first."""
    coefficient = dict(zip(core.terms, core.coefficients, strict=True))
    strongest_first = sorted(kept, key=lambda term: -abs(coefficient.get(term, 0)))
    groups = [group for group in map(columns_of, strongest_first) if group <= curved_columns]
    products = [group for group in groups if len(group) > 1]

    columns = dict.fromkeys(column for group in groups for column in sorted(group))
    leading = list(columns)[:_LEADING_COLUMNS]
    pairs = [frozenset(pair) for pair in combinations(leading, 2)]

    distinct = list(dict.fromkeys(products + pairs))
    return distinct[:_MOST_GROUPS]


def _lies_within(group: Group, term: Term) -> bool:
    return term != CONSTANT and columns_of(term) <= group


def _indexes_of(group: Group, core: Combination, main: dict[int, Factor]) -> list[Combination]:
    """Return the group's own part of the model, the linear part of that, and for a pair its sum and difference.

    A skewed column enters by its logarithm, so the last two are then a product and a ratio.
    """
    factors = [main[column] for column in sorted(group)]
    slopes: list[Term] = [(factor,) for factor in factors]
    indexes = [
        core.part(partial(_lies_within, group)),
        core.part(lambda term: term in slopes),
    ]
    if len(factors) == 2:
        first, second = factors
        indexes.append(Combination(slopes, [first.scale, second.scale]))
        indexes.append(Combination(slopes, [first.scale, -second.scale]))
    return indexes


def propose_indexes(core: Combination, kept: list[Term], curved: list[Factor]) -> list[Combination]:
    """Return candidate indexes, each of which reads two or more of the `curved` factors' columns."""
    main = {factor.column: factor for factor in curved}
    indexes = []
    for group in _groups(core, kept, set(main)):
        indexes += _indexes_of(group, core, main)
    return [index for index in indexes if index.width > 1]


def promising_indexes(values: TermValues, candidates: list[Combination], residuals: Residuals) -> list[Combination]:
    """Return the few candidates along which the residuals bend or jump most."""
    chi_squares = np.empty(len(candidates))
    for position, index in enumerate(candidates):
        cells = cells_of(values.total(index))
        places = best_places(cells, residuals.gradient, residuals.curvature, residuals.dispersion)
        chi_squares[position] = places.chi_square
    best = np.argsort(-chi_squares, kind="stable")[:_SHORTLIST]
    return [candidates[k] for k in best if chi_squares[k] > _PROMISING]
