"""Rows that each stand for a count of equal rows.

Folds must split a count, or a row's own outcome would decide which model predicts it. So each row of such a table is
cut into pieces: single rows if the study is small, and otherwise a bounded number of pieces with counts of their own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..inputs.covariates import Covariates
from .records import Assignment, Design, Rows

#: Counts that add up to at most 50,000 are expanded. Larger ones are cut into about as many pieces.
MOST_PIECES = 50_000


def cut_into_pieces(rows: Rows, total: float, folds: int, seed: int) -> Rows:
    """Return the pieces of a block whose weights are counts. `total` is their sum over all blocks."""
    counts = rows.w.astype(np.int64)
    if total <= MOST_PIECES:
        source = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
        return replace(_repeated(rows, source), w=np.sign(rows.w[source]))
    source, sizes = _random_pieces(counts, total / MOST_PIECES, folds, np.random.default_rng([seed, rows.offset]))
    return replace(_repeated(rows, source), w=sizes, count=sizes)


def _repeated(rows: Rows, source: np.ndarray) -> Rows:
    pieces = rows.take(source)
    return replace(pieces, X=Covariates(pieces.X.values, pieces.X.schema), source=source)


def _random_pieces(
    counts: np.ndarray, piece_size: float, folds: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each piece's row and size. A count is shared at random among pieces, equally many for each fold."""
    pieces = folds * np.ceil(counts / (piece_size * folds)).astype(np.int64).clip(min=1)
    firsts = pieces.cumsum() - pieces
    sizes = np.empty(pieces.sum())
    for number in np.unique(pieces).tolist():
        rows = np.flatnonzero(pieces == number)
        sizes[firsts[rows, None] + np.arange(number)] = rng.multinomial(counts[rows], np.full(number, 1 / number))
    kept = sizes > 0
    kept[firsts[counts == 0]] = True  # A row whose count is 0 is still predicted.
    return np.repeat(np.arange(len(counts)), pieces)[kept], sizes[kept]


def for_pieces(rows: Assignment, values: np.ndarray) -> np.ndarray:
    """Return values given for the rows of the user's table, for the rows of the study."""
    return values if rows.source is None else values[rows.source]


def for_table(rows: Design, values: np.ndarray, add: bool = False) -> np.ndarray:
    """Return the study's values for the rows of the user's table: their pieces' mean, or with `add` the sum."""
    if rows.source is None:
        return values
    if add:
        return np.bincount(rows.source, values)
    sizes = np.ones(len(values)) if rows.count is None else np.maximum(rows.count, 1)
    return np.bincount(rows.source, sizes * values) / np.bincount(rows.source, sizes)


def table_rows(rows: Assignment) -> int:
    """Return the number of rows that this block has in the user's table."""
    return len(rows.t) if rows.source is None else int(rows.source.max(initial=-1)) + 1
