"""A fitted term model: a weighted sum of products of factors, plus many small shrunken effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ...._core.compiled import kernel
from ...._core.inputs.covariates import row_blocks, to_dense
from ...._core.rows.column_sums import impute
from ...._core.types import Matrix

#: Margins go at most `BAND` beyond a model's limits, and get most of the way there at `BAND_REACH` beyond them.
BAND = 0.5
BAND_REACH = 8 * BAND
#: Terms are evaluated on 8,192 rows at a time, which fit the processor's cache.
_CHUNK_ROWS = 8192
#: Copies of a matrix's columns are kept up to a million cells in all.
_COPIED_CELLS = 1_000_000
#: A prediction holds the values of at most 3 million cells at a time.
_PREDICTED_CELLS = 3_000_000


@kernel
def _standardise(values: np.ndarray, x: np.ndarray, slope: float, centre: float, unit: float) -> None:
    """Replace `values` with ``(values - slope * x - centre) * unit``, or with 0 where that is NaN."""
    for row in range(len(values)):
        trend = slope * x[row] if slope else 0.0
        value = (values[row] - trend - centre) * unit
        values[row] = 0.0 if np.isnan(value) else value


@dataclass(frozen=True, order=True)
class Factor:
    """A function of one column: ``(shape(x) - slope * x - centre) / scale``, and 0 where that is undefined.

    ========= ===========================
    Shape     Value
    ========= ===========================
    "ramp"    x, clipped to [low, high]
    "log"     ``log(ramp + shift)``
    "step"    1 if x is above `low`
    "level"   1 if x equals `low`
    "missing" 1 if x is NaN
    ========= ===========================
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
        # A search looks factors up all the time, and these two fields tell them apart.
        return self.column + hash(self.centre)

    @property
    def is_indicator(self) -> bool:
        """Whether the shape is always 0 or 1."""
        return self.shape not in ("ramp", "log")

    def raw(self, x: np.ndarray) -> np.ndarray:
        """Return a new array of the shape's values, before they are standardised."""
        if self.shape == "missing":
            return np.isnan(x).astype(float)
        if self.shape == "level":
            return (x == self.low).astype(float)
        if self.shape == "step":
            return (x > self.low).astype(float)
        ramp = x.clip(self.low, self.high)
        if self.shape == "log":
            return np.log(ramp + self.shift)
        return ramp

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the factor's values on the column `x`."""
        values = self.raw(x)
        _standardise(values, x, self.slope, self.centre, 1 / self.scale)
        return values


#: A product of factors, in sorted order.
Term = tuple[Factor, ...]
CONSTANT: Term = ()


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """Return the factors of all the terms, in order and with repeats."""
    return [factor for term in terms for factor in term]


def columns_of(term: Term) -> frozenset[int]:
    """Return the columns that a term reads."""
    return frozenset(factor.column for factor in term)


def keeps_signs(term: Term, coefficient: float, signs: Mapping[int, int]) -> bool:
    """Say whether a term is sure to move, with each column in `signs`, only in that column's direction."""
    for factor in term:
        sign = signs.get(factor.column, 0)
        if not sign or factor.shape == "missing":
            continue
        is_rising_alone = len(term) == 1 and factor.shape != "level" and not factor.slope
        if not is_rising_alone or coefficient * sign < 0:
            return False
    return True


@dataclass(frozen=True)
class Combination:
    """A weighted sum of terms."""

    terms: list[Term]
    coefficients: list[float]

    def part(self, is_wanted: Callable[[Term], bool]) -> Combination:
        """Return the sum of the wanted terms alone."""
        wanted = [k for k, term in enumerate(self.terms) if is_wanted(term)]
        terms = [self.terms[k] for k in wanted]
        coefficients = [self.coefficients[k] for k in wanted]
        return Combination(terms, coefficients)

    def __neg__(self) -> Combination:
        return Combination(self.terms, [-coefficient for coefficient in self.coefficients])

    @property
    def width(self) -> int:
        """The number of columns that it reads."""
        return len({factor.column for factor in factors_of(self.terms)})


def column_of(matrix: Matrix, column: int) -> np.ndarray:
    """Return one column of a dense or sparse matrix, as a vector."""
    return to_dense(matrix[:, column : column + 1])[:, 0]


class TermValues:
    """Evaluates terms on one matrix, and keeps the values of their factors.

    The columns beyond the matrix's own are the `indexes`, each of which combines terms of earlier columns.
    """

    def __init__(self, matrix: Matrix, indexes: list[Combination], dtype: DTypeLike = float) -> None:
        self.matrix = matrix.tocsc() if sparse.issparse(matrix) else matrix
        self.indexes = indexes
        self.dtype = dtype
        self.rows, self.width = matrix.shape
        self._columns: dict[int, np.ndarray] = {}
        self._factors: dict[Factor, np.ndarray] = {}

    def column(self, column: int) -> np.ndarray:
        """Return a column of the matrix, or an index, as contiguous float64."""
        if column in self._columns:
            return self._columns[column]
        if column >= self.width:
            values = self.total(self.indexes[column - self.width])
        else:
            self._limit_copies()
            values = np.ascontiguousarray(column_of(self.matrix, column), dtype=float)
        self._columns[column] = values
        return values

    def _limit_copies(self) -> None:
        """Free the copied columns if they are many. The indexes stay, since they are dear to compute."""
        if len(self._columns) * self.rows > _COPIED_CELLS:
            self._columns = {j: values for j, values in self._columns.items() if j >= self.width}

    def factor(self, factor: Factor) -> np.ndarray:
        """Return a factor's values. The array is shared, so the caller must not change it."""
        values = self._factors.get(factor)
        if values is None:
            x = self.column(factor.column)
            values = factor(x).astype(self.dtype, copy=False)
            self._factors[factor] = values
        return values

    def term(self, term: Term) -> np.ndarray:
        """Return a term's values. The array may be shared, so the caller must not change it."""
        if term == CONSTANT:
            return np.ones(self.rows, self.dtype)
        values = self.factor(term[0])
        for factor in term[1:]:
            values = values * self.factor(factor)
        return values

    def stack(self, terms: list[Term]) -> np.ndarray:
        """Return the terms' values, shape (terms, rows)."""
        values = np.empty((len(terms), self.rows), self.dtype)
        for position, term in enumerate(terms):
            values[position] = self.term(term)
        return values

    def chunks(self, terms: list[Term]) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each chunk of rows with the terms' values on it, shape (terms, rows).

        One buffer serves all chunks, so the caller may overwrite a chunk and must not keep it.
        """
        factor_values = [list(map(self.factor, term)) for term in terms]
        buffer = np.empty((len(terms), min(_CHUNK_ROWS, self.rows)), self.dtype)
        for start in range(0, self.rows, _CHUNK_ROWS):
            stop = min(start + _CHUNK_ROWS, self.rows)
            rows = slice(start, stop)
            chunk = buffer[:, : stop - start]
            for product, factors in zip(chunk, factor_values, strict=True):
                _multiply(factors, rows, product)
            yield rows, chunk

    def total(self, combination: Combination) -> np.ndarray:
        """Return the values of a weighted sum of terms, as float64."""
        coefficients = np.array(combination.coefficients, self.dtype)
        total = np.zeros(self.rows)
        for rows, chunk in self.chunks(combination.terms):
            total[rows] = coefficients @ chunk
        return total

    def keep_only(self, terms: list[Term]) -> None:
        """Free the values of the factors that these terms do not use."""
        wanted = set(factors_of(terms))
        self._factors = {factor: values for factor, values in self._factors.items() if factor in wanted}


def _multiply(factors: list[np.ndarray], rows: slice, product: np.ndarray) -> None:
    """Write the product of the `factors` on these rows into `product`, with no temporary array."""
    if not factors:
        product[...] = 1
    elif len(factors) == 1:
        product[...] = factors[0][rows]
    else:
        np.multiply(factors[0][rows], factors[1][rows], out=product)
        for factor in factors[2:]:
            product *= factor[rows]


def level_codes(matrix: Matrix, column: int, levels: int) -> np.ndarray:
    """Return a categorical column as integers. A missing value gets the code after the last level's."""
    codes = column_of(matrix, column)
    return np.nan_to_num(codes, nan=levels).astype(int)


@dataclass(frozen=True)
class LevelEffects:
    """One number for each level of a categorical column, and a last one for a missing value."""

    column: int
    effects: list[float]

    def __call__(self, matrix: Matrix) -> np.ndarray:
        """Return each row's effect."""
        codes = level_codes(matrix, self.column, len(self.effects) - 1)
        return np.array(self.effects)[codes]

    def __neg__(self) -> LevelEffects:
        return LevelEffects(self.column, [-effect for effect in self.effects])


@dataclass(frozen=True)
class WeakSlopes:
    """A slope for every column of a wide table. A missing value counts as the column's mean."""

    means: list[float]
    slopes: list[float]

    def __call__(self, matrix: Matrix) -> np.ndarray:
        """Return each row's effect."""
        means = np.array(self.means)
        slopes = np.array(self.slopes)
        return impute(matrix, means) @ slopes - means @ slopes

    def __neg__(self) -> WeakSlopes:
        return WeakSlopes(self.means, [-slope for slope in self.slopes])


SmallEffects = LevelEffects | WeakSlopes


@dataclass(frozen=True)
class TermModel:
    """The sum of the `core` and the `small_effects`, held near the limits `low` and `high`.

    For a 0/1 label, its margins are logits.
    """

    core: Combination
    low: float
    high: float
    indexes: list[Combination] = field(default_factory=list)
    small_effects: list[SmallEffects] = field(default_factory=list)
    #: The terms that the search kept.
    found: list[Term] = field(default_factory=list)
    #: Each column's share in the fall of the deviance, as a chi-square.
    gains: list[float] = field(default_factory=list)

    def margins(self, matrix: Matrix) -> np.ndarray:
        """Return the prediction for each row of an encoded matrix."""
        row_count, width = matrix.shape
        cells_per_row = len(self.core.terms)
        if not sparse.issparse(matrix):
            cells_per_row += width

        margins = np.empty(row_count)
        for rows in row_blocks(row_count, cells_per_row, cells=_PREDICTED_CELLS):
            block = matrix[rows]
            margins[rows] = TermValues(block, self.indexes).total(self.core)
            for effects in self.small_effects:
                margins[rows] += effects(block)
        return self.held(margins)

    def held(self, margins: np.ndarray) -> np.ndarray:
        """Squeeze the margins beyond the limits into a narrow band. Their order stays, for the checks of overlap."""
        inside = margins.clip(self.low, self.high)
        excess = margins - inside
        return inside + BAND * np.tanh(excess / BAND_REACH)

    def is_monotone(self, column: int, sign: int) -> bool:
        """Say whether the margins are sure never to fall (`sign` 1) or never to rise (-1) as a column grows."""
        signs = {column: sign}
        for term, coefficient in zip(self.core.terms, self.core.coefficients, strict=True):
            if not keeps_signs(term, coefficient, signs):
                return False
        for index in self.indexes:
            if any(column in columns_of(term) for term in index.terms):
                return False
        for effects in self.small_effects:
            if isinstance(effects, WeakSlopes) and effects.slopes[column] * sign < 0:
                return False
            if isinstance(effects, LevelEffects) and effects.column == column:
                return False
        return True

    def to_json(self) -> dict[str, Any]:
        """Return plain data from which `from_json` rebuilds the model."""
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> TermModel:
        """Rebuild a model from `to_json`."""
        return cls(
            core=_read_combination(data["core"]),
            low=data["low"],
            high=data["high"],
            indexes=list(map(_read_combination, data["indexes"])),
            small_effects=list(map(_read_small_effects, data["small_effects"])),
            found=list(map(_read_term, data["found"])),
            gains=data["gains"],
        )


def _read_term(factors: list[dict[str, Any]]) -> Term:
    return tuple(Factor(**factor) for factor in factors)


def _read_combination(data: dict[str, Any]) -> Combination:
    terms = list(map(_read_term, data["terms"]))
    return Combination(terms, data["coefficients"])


def _read_small_effects(data: dict[str, Any]) -> SmallEffects:
    return LevelEffects(**data) if "column" in data else WeakSlopes(**data)
