"""Propose indexes of a few columns, along which a model may bend or jump as it does along one column."""

from __future__ import annotations

from functools import partial
from itertools import combinations

from .model import Combination, Factor, Term

#: All pairs are tried among the 5 columns with the largest coefficients.
_LEADING_COLUMNS = 5
#: One search tries at most 16 groups of columns.
_MOST_GROUPS = 16


def _columns(term: Term) -> frozenset[int]:
    return frozenset(factor.column for factor in term)


def _lies_within(group: frozenset[int], term: Term) -> bool:
    return bool(term) and _columns(term) <= group


def _groups(core: Combination, kept: list[Term], curved: dict[int, Factor]) -> list[frozenset[int]]:
    """Return the columns of each kept product, and then pairs of leading columns; the strongest first."""
    size = dict(zip(core.terms, map(abs, core.coefficients), strict=True))
    by_size = [_columns(term) for term in sorted(kept, key=lambda term: -size.get(term, 0))]
    usable = [columns for columns in by_size if columns <= curved.keys()]
    leading = list(dict.fromkeys(column for columns in usable for column in sorted(columns)))[:_LEADING_COLUMNS]
    products = [columns for columns in usable if len(columns) > 1]
    return list(dict.fromkeys([*products, *map(frozenset, combinations(leading, 2))]))[:_MOST_GROUPS]


def propose_indexes(core: Combination, kept: list[Term], curved: list[Factor]) -> list[Combination]:
    """For each group: its own part of the model, and the linear part of that. For a pair: its sum and difference.

    A skewed column enters by its logarithm, so those two are then a product and a ratio.
    """
    main, indexes = {factor.column: factor for factor in curved}, []
    for group in _groups(core, kept, main):
        slopes: list[Term] = [(main[column],) for column in sorted(group)]
        indexes += [core.part(partial(_lies_within, group)), core.part(slopes.__contains__)]
        if len(slopes) == 2:
            first, second = (term[0].scale for term in slopes)
            indexes += [Combination(slopes, [first, second]), Combination(slopes, [first, -second])]
    return [index for index in indexes if index.width > 1]
