"""The graph's inputs, and their encoding as the matrix that a fitted model reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.inputs.spelling import match_labels
from ..._core.types import Label
from .graph import Graph, Value, side_by_side

#: Float32 holds every whole number up to this one.
_LARGEST_EXACT = 2**24


@dataclass(frozen=True)
class Layout:
    """How one fitted model reads a table."""

    width: int
    names: list[str] | None = None
    #: For each column of labels, the levels in the order of the codes that the model gives them.
    levels: dict[int, list[Label]] = field(default_factory=dict)
    #: Whether the model finds a level under another spelling.
    matches_spellings: bool = False

    @classmethod
    def of(cls, schema: Schema) -> Layout:
        """Return the layout of a pilot or a classifier."""
        names = None if schema.names is None else [str(name) for name in schema.names]
        return cls(schema.width, names, schema.categories, schema.matches_spellings)

    def positions_in(self, other: Layout) -> list[int]:
        """Return where each column lies in the `other` layout: by name if both have the same names."""
        if self.width != other.width:
            raise ValueError(
                f"cannot export to ONNX: the booster reads {other.width} columns, but the pilot or X has {self.width}"
            )
        if self.names is not None and other.names is not None:
            own, others = _as_lightgbm_spells(self.names), _as_lightgbm_spells(other.names)
            if own != others and set(own) == set(others):
                return [others.index(name) for name in own]
        return list(range(self.width))


def _as_lightgbm_spells(names: list[str]) -> list[str]:
    return [name.replace(" ", "_") for name in names]


def _input_type(levels: Sequence[Label]) -> type:
    """Return the type in which a column with these levels is fed. Without levels, it is a column of numbers."""
    if not all(isinstance(level, (Real, np.bool_)) for level in levels):
        return object
    numbers = np.array(levels, dtype=float)
    if all(isinstance(level, Integral) for level in levels) and (np.abs(numbers) > _LARGEST_EXACT).any():
        return np.int64
    stay_distinct = len(np.unique(numbers.astype(np.float32))) == len(np.unique(numbers))
    return np.float32 if stay_distinct else object


class Inputs:
    """Declares the inputs for the models that share one table, and encodes them for each.

    A table of numbers is the one float32 input "X". A table with labels has an input of shape (rows, 1) for each
    column. The first of the `layouts` gives the columns' order.
    """

    def __init__(self, graph: Graph, layouts: Sequence[Layout]) -> None:
        self._first = layouts[0]
        width = self._first.width
        self._names = [f"x{position}" for position in range(width)]
        levels: list[list[Label]] = [[] for _ in range(width)]
        for layout in layouts:
            for column, position in enumerate(layout.positions_in(self._first)):
                levels[position] += layout.levels.get(column, [])
                if layout.names is not None:
                    self._names[position] = layout.names[column]

        self._types = [_input_type(column_levels) for column_levels in levels]
        self._numbers: Value | None = None
        self._columns: list[Value] = []
        if not any(levels):
            self._numbers = graph.add_input("X", np.float32, width).cast(np.float64)
        elif len(set(self._names)) < width or "" in self._names:
            raise ValueError("cannot export to ONNX: each column needs a name of its own, for its input")
        else:
            self._columns = [
                graph.add_input(name, kind, 1) for name, kind in zip(self._names, self._types, strict=True)
            ]

    def matrix(self, layout: Layout) -> Value:
        """Return the float64 matrix that a model with this layout reads. A missing or unseen label is NaN."""
        positions = layout.positions_in(self._first)
        if self._numbers is not None:
            is_in_order = positions == sorted(positions)
            return self._numbers if is_in_order else self._numbers.columns(positions)
        columns = []
        for column, position in enumerate(positions):
            if column in layout.levels:
                columns.append(self._codes(position, layout.levels[column], layout.matches_spellings))
            else:
                columns.append(self._number(position))
        return side_by_side(columns)

    def _number(self, position: int) -> Value:
        if self._types[position] is object:
            raise ValueError(
                f"cannot export to ONNX: column {self._names[position]!r} holds labels, but the booster has kept only "
                "their codes; pass to_onnx a frame with the training data's dtypes as X"
            )
        return self._columns[position].cast(np.float64)

    def _codes(self, position: int, levels: list[Label], matches_spellings: bool) -> Value:
        kind = self._types[position]
        known_codes = list(range(len(levels)))
        keys: dict[str, list]
        if kind is object:
            code_of = {str(level): code for code, level in enumerate(levels)}
            if len(code_of) < len(levels):
                name = self._names[position]
                raise ValueError(f"cannot export to ONNX: two levels of column {name!r} are the same as text")
            if matches_spellings:
                code_of = _usual_spellings(code_of) | code_of
            keys = {"keys_strings": list(code_of)}
            known_codes = list(code_of.values())
        elif kind is np.int64:
            keys = {"keys_int64s": np.array(levels, np.int64).tolist()}
        else:
            keys = {"keys_floats": np.array(levels, float).tolist()}

        unseen = -1
        codes = self._columns[position].apply("LabelEncoder", **keys, values_int64s=known_codes, default_int64=unseen)
        codes = codes.cast(np.float64)
        return codes.replace(codes.apply("Equal", unseen), np.nan)


def _usual_spellings(code_of: dict[str, int]) -> dict[str, int]:
    """Return the codes of the commonest other spellings that a model would match. ONNX compares text only exactly."""
    spellings = []
    for level in code_of:
        for cased in dict.fromkeys([level, level.lower(), level.upper(), level.title(), level.capitalize()]):
            spellings += [cased, f" {cased}", f"{cased} ", f" {cased} "]
    matches = match_labels(spellings, list(code_of))
    return {str(spelling): code_of[str(level)] for spelling, level in matches.items()}
