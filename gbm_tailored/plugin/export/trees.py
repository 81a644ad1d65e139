"""What the two boosters' exports share: the ONNX project's converters, and splits on categories.

The converters know neither a custom objective nor DART's weights. They spell a split on a set of categories as a chain
of tests, whose cost grows exponentially with the depth. So each booster is first rewritten as a plain regression on
numbers, in which such a split reads a 0/1 column of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import onnx

from ..._core.runtime import import_extra
from .graph import Value, side_by_side

#: A rewritten split compares its 0/1 column with this.
HALF_WAY = 0.5
#: An operator set that the converters know. Only their one node of trees is kept.
_CONVERTERS_OPERATOR_SET = 15


class CategorySplit(NamedTuple):
    """A split that sends the `listed` codes of a column one way, and all other codes the other way."""

    column: int
    listed: frozenset[int]
    listed_go_right: bool
    missing_goes_right: bool


@dataclass
class CategorySplits:
    """The distinct splits on categories, each of which gets a further column that is 1 for a row that goes right."""

    #: The number of columns before the further ones.
    width: int
    _positions: dict[CategorySplit, int] = field(default_factory=dict)

    @property
    def total_width(self) -> int:
        """The number of columns with the further ones."""
        return self.width + len(self._positions)

    def column_for(self, split: CategorySplit) -> int:
        """Return the position of a split's own column."""
        return self._positions.setdefault(split, self.total_width)

    def appended_to(self, matrix: Value) -> Value:
        """Return a float64 matrix with the further columns."""
        by_column: dict[int, list[CategorySplit]] = {}
        for split in self._positions:
            by_column.setdefault(split.column, []).append(split)
        if not by_column:
            return matrix

        parts = [matrix]
        positions = list(range(self.width))
        for column, splits in by_column.items():
            parts.append(_directions(matrix.columns([column]), splits))
            positions += [self._positions[split] for split in splits]
        return side_by_side(parts).columns(np.argsort(positions))


def _directions(codes: Value, splits: list[CategorySplit]) -> Value:
    """Return, for each of one column's splits, whether each row goes right."""
    unlisted = 1 + max(max(split.listed, default=0) for split in splits)
    missing = unlisted + 1
    table = np.empty((missing + 1, len(splits)), bool)
    for position, split in enumerate(splits):
        table[:, position] = not split.listed_go_right
        table[list(split.listed), position] = split.listed_go_right
        table[missing, position] = split.missing_goes_right

    rows = codes.clip(0, unlisted)
    rows = rows.replace(codes.apply("Less", 0), unlisted)
    rows = rows.replace(codes.is_missing(), missing)
    return rows.look_up(table).cast(np.float64)


def converted(converter: str, booster: object, width: int) -> dict[str, Any]:
    """Return the attributes of the TreeEnsembleRegressor that a converter of onnxmltools makes of a booster."""
    convert: Callable[..., onnx.ModelProto] = getattr(import_extra("onnxmltools", "onnx"), converter)
    tensor_type = import_extra("onnxmltools.convert.common.data_types", "onnx").FloatTensorType
    inputs = [("X", tensor_type([None, width]))]
    model = convert(booster, initial_types=inputs, target_opset=_CONVERTERS_OPERATOR_SET)
    (node,) = [node for node in model.graph.node if node.op_type == "TreeEnsembleRegressor"]
    return {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}


def refuse_other_arguments(given: Iterable[str], allowed: tuple[str, ...]) -> None:
    """Refuse the arguments of a booster's ``predict`` that a graph cannot follow."""
    for name in given:
        if name not in allowed:
            raise ValueError(f"to_onnx cannot follow the argument {name!r}; it takes {' and '.join(allowed)}")
