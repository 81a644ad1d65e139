"""A pilot's term model as part of the graph. It mirrors `TermModel.margins`, step by step."""

from __future__ import annotations

from functools import reduce
from operator import mul

import numpy as np

from ..pilot.terms.model import BAND, BAND_REACH, CONSTANT, Combination, Factor, LevelEffects, SmallEffects, TermModel
from .graph import Value, side_by_side


def term_model_logits(model: TermModel, matrix: Value, width: int) -> Value:
    """Return the model's logits for an encoded float64 matrix of `width` columns, as one column."""
    logits = _Terms(matrix, width, model.indexes).total(model.core)
    for effects in model.small_effects:
        logits = logits + _small_effects(effects, matrix)
    inside = logits.clip(model.low, model.high)
    excess = logits - inside
    return inside + (excess / BAND_REACH).apply("Tanh") * BAND


def imputed(matrix: Value, means: np.ndarray) -> Value:
    """Return the matrix with each missing value replaced by its column's mean."""
    return matrix.replace(matrix.is_missing(), means)


def _small_effects(effects: SmallEffects, matrix: Value) -> Value:
    if isinstance(effects, LevelEffects):
        codes = matrix.columns([effects.column])
        codes = codes.replace(codes.is_missing(), len(effects.effects) - 1)
        return codes.look_up(np.array(effects.effects)[:, None])
    means = np.array(effects.means)
    slopes = np.array(effects.slopes)
    return (imputed(matrix, means) - means) @ slopes[:, None]


class _Terms:
    """Adds each column, index and factor to the graph once."""

    def __init__(self, matrix: Value, width: int, indexes: list[Combination]) -> None:
        self.matrix = matrix
        self.width = width
        self.indexes = indexes
        self._columns: dict[int, Value] = {}
        self._factors: dict[Factor, Value] = {}

    def total(self, combination: Combination) -> Value:
        """Return a weighted sum of terms."""
        constant = 0.0
        products = []
        coefficients = []
        for term, coefficient in zip(combination.terms, combination.coefficients, strict=True):
            if term == CONSTANT:
                constant = coefficient
            else:
                products.append(reduce(mul, map(self._factor, term)))
                coefficients.append([coefficient])
        if not products:
            return self.matrix.constant_column(constant)
        return side_by_side(products) @ np.array(coefficients) + constant

    def _column(self, column: int) -> Value:
        if column not in self._columns:
            if column < self.width:
                self._columns[column] = self.matrix.columns([column])
            else:
                self._columns[column] = self.total(self.indexes[column - self.width])
        return self._columns[column]

    def _factor(self, factor: Factor) -> Value:
        if factor not in self._factors:
            self._factors[factor] = _factor_values(factor, self._column(factor.column))
        return self._factors[factor]


def _factor_values(factor: Factor, x: Value) -> Value:
    values = _shape_values(factor, x)
    if factor.slope:
        values = values - x * factor.slope
    values = (values - factor.centre) / factor.scale
    if factor.is_indicator:
        return values
    return values.replace(x.is_missing(), 0)


def _shape_values(factor: Factor, x: Value) -> Value:
    if factor.shape == "missing":
        return x.is_missing().cast(np.float64)
    if factor.shape == "level":
        return x.apply("Equal", factor.low).cast(np.float64)
    if factor.shape == "step":
        return x.apply("Greater", factor.low).cast(np.float64)
    ramp = x.clip(factor.low, factor.high)
    if factor.shape == "log":
        return (ramp + factor.shift).apply("Log")
    return ramp
