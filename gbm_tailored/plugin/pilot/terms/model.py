"""A fitted term model: a weighted sum of products of factors, plus many small shrunken effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ...._core.compiled import kernel
from ...._core.inputs.covariates import row_blocks, to_dense
from ...._core.rows.column_sums import impute

#: Margins go at most this far beyond a model's limits.
_BAND = 0.5
_CHUNK_ROWS = 8192
#: Copies of a matrix's columns are kept up to a million cells in all.
_COPIED_CELLS = 1_000_000


@kernel
def _standardise(values: np.ndarray, x: np.ndarray, slope: float, centre: float, unit: float) -> None:
    for row in range(len(values)):
        value = (values[row] - (slope * x[row] if slope else 0.0) - centre) * unit
        values[row] = 0.0 if np.isnan(value) else value


@dataclass(frozen=True, order=True)
class Factor:
    """A function of one column: ``(shape(x) - slope * x - centre) / scale``, and 0 where x is missing.

    A "ramp" is x held within `low` and `high`, and a "log" is ``log(ramp + shift)``. The other shapes are 0 or 1:
    "step" for x above `low`, "level" for x equal to it, and "missing".
    """

    column: int
    shape: Literal["ramp", "log", "step", "level", "missing"]
    low: float = 0.0
    high: float = 0.0
    shift: float = 0.0
    slope: float = 0.0
    centre: float = 0.0
    scale: float = 1.0

    def __hash__(self) -> int:
        return self.column + hash(self.centre)  # A search looks factors up all the time, and these two tell them apart.

    def raw(self, x: np.ndarray) -> np.ndarray:
        """Return a new array of the shape's values."""
        if self.shape == "missing":
            return np.isnan(x).astype(float)
        if self.shape == "level":
            return (x == self.low).astype(float)
        if self.shape == "step":
            return (x > self.low).astype(float)
        held = x.clip(self.low, self.high)
        return np.log(held + self.shift) if self.shape == "log" else held

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self.raw(x)
        _standardise(values, x, self.slope, self.centre, 1 / self.scale)
        return values


#: A product of factors, in sorted order. The empty one is the constant.
Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Combination:
    terms: list[Term]
    coefficients: list[float]

    def part(self, is_wanted: Callable[[Term], bool]) -> Combination:
        used = [k for k, term in enumerate(self.terms) if is_wanted(term)]
        return Combination([self.terms[k] for k in used], [self.coefficients[k] for k in used])

    @property
    def width(self) -> int:
        """The number of columns that it reads."""
        return len({factor.column for term in self.terms for factor in term})


class TermValues:
    """Evaluates terms on one matrix. The columns beyond its own are the `indexes`, which combine earlier terms."""

    def __init__(self, matrix: Any, indexes: list[Combination], dtype: Any = float) -> None:
        self.matrix = matrix.tocsc() if sparse.issparse(matrix) else matrix
        self.indexes, self.dtype = indexes, dtype
        self.rows, self.width = matrix.shape
        self._columns: dict[int, np.ndarray] = {}
        self._factors: dict[Factor, np.ndarray] = {}

    def column(self, j: int) -> np.ndarray:
        if j not in self._columns:
            if j >= self.width:
                self._columns[j] = self.total(self.indexes[j - self.width])
            else:
                if len(self._columns) * self.rows > _COPIED_CELLS:
                    self._columns = {k: values for k, values in self._columns.items() if k >= self.width}
                self._columns[j] = np.ascontiguousarray(to_dense(self.matrix[:, j : j + 1])[:, 0], dtype=float)
        return self._columns[j]

    def factor(self, factor: Factor) -> np.ndarray:
        if (values := self._factors.get(factor)) is None:
            values = self._factors[factor] = factor(self.column(factor.column)).astype(self.dtype, copy=False)
        return values

    def term(self, term: Term) -> np.ndarray:
        values = self.factor(term[0]) if term else np.ones(self.rows, self.dtype)
        for factor in term[1:]:
            values = values * self.factor(factor)
        return values

    def stack(self, terms: list[Term]) -> np.ndarray:
        """Return the terms' values, shape (terms, rows)."""
        values = np.empty((len(terms), self.rows), self.dtype)
        for row, term in zip(values, terms, strict=True):
            row[:] = self.term(term)
        return values

    def chunks(self, terms: list[Term]) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield rows, and the terms' values on them, in pieces that fit the cache. One buffer serves all pieces."""
        factors = [list(map(self.factor, term)) for term in terms]
        buffer = np.empty((len(terms), min(_CHUNK_ROWS, self.rows)), self.dtype)
        for start in range(0, self.rows, _CHUNK_ROWS):
            rows = slice(start, min(start + _CHUNK_ROWS, self.rows))
            piece = buffer[:, : rows.stop - start]
            for values, parts in zip(piece, factors, strict=True):
                if len(parts) < 2:
                    values[...] = parts[0][rows] if parts else 1
                else:
                    np.multiply(parts[0][rows], parts[1][rows], out=values)
                for part in parts[2:]:
                    values *= part[rows]
            yield rows, piece

    def total(self, combination: Combination) -> np.ndarray:
        total, coefficients = np.zeros(self.rows), np.array(combination.coefficients, self.dtype)
        for rows, piece in self.chunks(combination.terms):
            total[rows] = coefficients @ piece
        return total

    def keep_only(self, terms: list[Term]) -> None:
        """Free the values of the other factors."""
        wanted = {factor for term in terms for factor in term}
        self._factors = {factor: values for factor, values in self._factors.items() if factor in wanted}


@dataclass(frozen=True)
class LevelEffects:
    """One number for each level of a categorical column, and a last one for a missing value."""

    column: int
    effects: list[float]

    def __call__(self, matrix: Any) -> np.ndarray:
        return np.array(self.effects)[level_codes(matrix, self.column, len(self.effects) - 1)]


def level_codes(matrix: Any, column: int, levels: int) -> np.ndarray:
    return np.nan_to_num(to_dense(matrix[:, column : column + 1])[:, 0], nan=levels).astype(int)


@dataclass(frozen=True)
class WeakSlopes:
    """A slope for every column of a wide table. A missing value counts as the column's mean."""

    means: list[float]
    slopes: list[float]

    def __call__(self, matrix: Any) -> np.ndarray:
        means, slopes = np.array(self.means), np.array(self.slopes)
        return impute(matrix, means) @ slopes - means @ slopes


@dataclass(frozen=True)
class TermModel:
    """Its margins are logits for a 0/1 label, and are held near `low` and `high`."""

    core: Combination
    low: float
    high: float
    indexes: list[Combination] = field(default_factory=list)
    small_effects: list[LevelEffects | WeakSlopes] = field(default_factory=list)
    #: The terms that the search kept.
    found: list[Term] = field(default_factory=list)
    #: Each column's share in the fall of the deviance, as a chi-square.
    gains: list[float] = field(default_factory=list)

    def margins(self, matrix: Any) -> np.ndarray:
        margins = np.empty(matrix.shape[0])
        width = len(self.core.terms) + (0 if sparse.issparse(matrix) else matrix.shape[1])
        for block in row_blocks(len(margins), width, cells=3_000_000):
            rows = matrix[block]
            margins[block] = TermValues(rows, self.indexes).total(self.core)
            for effects in self.small_effects:
                margins[block] += effects(rows)
        return self.held(margins)

    def held(self, margins: np.ndarray) -> np.ndarray:
        """Squeeze the margins beyond the limits into a narrow band. Their order stays, for the checks of overlap."""
        inside = margins.clip(self.low, self.high)
        return inside + _BAND * np.tanh((margins - inside) / (8 * _BAND))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> TermModel:
        def terms(listed: list[Any]) -> list[Term]:
            return [tuple(Factor(**factor) for factor in term) for term in listed]

        def combination(part: dict[str, Any]) -> Combination:
            return Combination(terms(part["terms"]), part["coefficients"])

        return cls(
            core=combination(data["core"]),
            low=data["low"],
            high=data["high"],
            indexes=[combination(part) for part in data["indexes"]],
            small_effects=[LevelEffects(**e) if "column" in e else WeakSlopes(**e) for e in data["small_effects"]],
            found=terms(data["found"]),
            gains=data["gains"],
        )
