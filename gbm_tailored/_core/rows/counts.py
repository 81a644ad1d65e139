"""Rows that each stand for a count of equal rows.

Folds must split a count, or a row's own outcome would decide which model predicts it. So each row of such a table is
cut into pieces: single rows if the study is small, and otherwise a bounded number of pieces with counts of their own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..inputs.covariates import Covariates
from .records import Assignment, Design, Rows

#: Counts that add up to at most this are written out. Larger ones are cut into about this many pieces.
MOST_PIECES = 50_000


def cut_into_pieces(rows: Rows, total: float, folds: int, seed: int) -> Rows:
    """Return the pieces of a block whose weights are counts. `total` is their sum over all blocks."""
    counts = rows.w.astype(np.int64)
    if total <= MOST_PIECES:
        copies = np.maximum(counts, 1)  # A row whose count is 0 is still predicted.
        source = np.repeat(np.arange(len(counts)), copies)
        return replace(_repeat_rows(rows, source), w=np.sign(rows.w[source]))

    rng = np.random.default_rng([seed, rows.offset])
    source, sizes = _random_pieces(counts, total / MOST_PIECES, folds, rng)
    return replace(_repeat_rows(rows, source), w=sizes, count=sizes)


def _repeat_rows(rows: Rows, source: np.ndarray) -> Rows:
    pieces = rows.take(source)
    whole_table = Covariates(pieces.X.values, pieces.X.schema)  # Folds are subsets of the pieces, not of the rows.
    return replace(pieces, X=whole_table, source=source)


def _random_pieces(
    counts: np.ndarray, piece_size: float, folds: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each piece's row and size. A count is shared at random among pieces, equally many for each fold."""
    pieces_per_fold = np.ceil(counts / (piece_size * folds)).astype(np.int64)
    pieces = folds * pieces_per_fold.clip(min=1)
    first_piece = pieces.cumsum() - pieces

    sizes = np.empty(pieces.sum())
    for number in np.unique(pieces).tolist():
        rows = np.flatnonzero(pieces == number)
        positions = first_piece[rows, None] + np.arange(number)
        sizes[positions] = rng.multinomial(counts[rows], np.full(number, 1 / number))

    kept = sizes > 0
    kept[first_piece[counts == 0]] = True  # A row whose count is 0 is still predicted.
    source = np.repeat(np.arange(len(counts)), pieces)
    return source[kept], sizes[kept]


def for_pieces(rows: Assignment, values: np.ndarray) -> np.ndarray:
    """Return a value for each row of the study, given one for each row of the user's table."""
    return values if rows.source is None else values[rows.source]


def for_table(rows: Design, values: np.ndarray, add: bool = False) -> np.ndarray:
    """Return a value for each row of the user's table: the mean of its pieces' `values`, or with `add` their sum."""
    if rows.source is None:
        return values
    if add:
        return np.bincount(rows.source, values)
    sizes = np.ones(len(values)) if rows.count is None else np.maximum(rows.count, 1)
    return np.bincount(rows.source, sizes * values) / np.bincount(rows.source, sizes)


def table_rows(rows: Assignment) -> int:
    """Return the number of rows that this block has in the user's table."""
    if rows.source is None:
        return len(rows.t)
    return int(rows.source.max(initial=-1)) + 1


def table_positions(rows: Assignment) -> np.ndarray:
    """Return each row's position in the user's whole table."""
    return rows.offset + for_pieces(rows, np.arange(table_rows(rows)))


def for_block(rows: Assignment, values: np.ndarray) -> np.ndarray:
    """Return a value for each row of one block, given one for each row of the user's whole table."""
    return values[table_positions(rows)]
