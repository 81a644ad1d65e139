"""LightGBM's trees as part of the graph. They are summed in float64, as LightGBM sums them."""

from __future__ import annotations

import re
from typing import Any

import lightgbm
import numpy as np
from onnx import numpy_helper

from ..._core.types import Label
from ..rules import Scale
from .graph import Value
from .inputs import Layout
from .trees import HALF_WAY, CategorySplit, CategorySplits, converted, refuse_other_arguments

#: One tree of LightGBM's text format: each line's value, by its key.
Tree = dict[str, str]

# The bits of a split's decision_type.
_ON_CATEGORIES = 1
_MISSING_GOES_LEFT = 2
_ZERO_IS_MISSING = 4
_NAN_IS_MISSING = 8
#: In a dense table, LightGBM reads any value that is no further from 0 than this as 0.
_NEAR_ZERO = float(np.float32(1e-35))
#: Float32 has 24 significant bits. One is kept in hand, since rounding the leaves may raise their sum.
_EXACT_BITS = 23
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


class LightGBMTrees:
    """A booster, cut to the rounds with which it predicts."""

    def __init__(self, booster: lightgbm.Booster, predict_args: dict[str, Any], is_sparse: bool = False) -> None:
        refuse_other_arguments(predict_args, ("start_iteration", "num_iteration"))
        text = booster.model_to_string(**predict_args)
        _, *blocks = text.partition("end of trees")[0].split("\nTree=")
        self.trees: list[Tree] = [dict(re.findall(r"^(\w+)=(.*)$", block, re.MULTILINE)) for block in blocks]
        if not self.trees:
            raise ValueError("cannot export to ONNX: the booster has no trees")
        if any(tree.get("is_linear") == "1" for tree in self.trees):
            raise ValueError("cannot export to ONNX: the converters take constant leaves, and not linear_tree=True")

        self._near_zero = 0.0 if is_sparse else _NEAR_ZERO
        names = booster.feature_name()
        is_unnamed = names == [f"Column_{position}" for position in range(len(names))]
        #: LightGBM keeps the levels of a frame's categorical columns, but not which columns those were.
        self.frame_levels: list[list[Label]] = booster.pandas_categorical or []
        declared = re.search(r"^\[categorical_feature: ([\d,]+)\]", text, re.MULTILINE)
        categorical = sorted(map(int, declared[1].split(","))) if declared else []
        self._names = None if is_unnamed else names
        self._width = len(names)
        self._likely_columns = categorical

    @property
    def layout(self) -> Layout:
        """The columns, without their levels."""
        return Layout(self._width, self._names)

    def with_frame_levels(self, levels: dict[int, list[Label]]) -> Layout:
        """Return the layout, given the levels of any frame like the training data. Only their columns matter."""
        if not self.frame_levels:
            return self.layout
        columns = sorted(levels) or self._likely_columns
        if len(columns) != len(self.frame_levels):
            raise ValueError(
                f"cannot export to ONNX: LightGBM has not kept which {len(self.frame_levels)} columns had a "
                "categorical dtype; pass to_onnx a frame with the training data's dtypes as X"
            )
        return Layout(self._width, self._names, dict(zip(columns, self.frame_levels, strict=True)))

    def raw_margins(self, matrix: Value, scale: Scale, start: Value | float) -> Value:
        """Return the rule's raw margins for an encoded matrix, from a `start` that is on the trees' `scale`."""
        splits = CategorySplits(self._width)
        # What a 0 stands for in each column.
        zeros = np.zeros(self._width)
        leaves: list[float] = []
        largest_sum = 0.0
        plain_trees = []
        for tree in self.trees:
            values = _numbers(tree, "leaf_value")
            largest_sum += np.abs(values).max()
            # The converter would round the values to float32, so it is given each leaf's number instead.
            leaf_numbers = range(len(leaves), len(leaves) + len(values))
            leaves += values.tolist()
            plain_trees.append(_with_plain_splits(tree, splits, zeros) | {"leaf_value": _line(leaf_numbers)})

        plain = lightgbm.Booster(model_str=_regression_text(plain_trees, splits.total_width))
        attributes = converted("convert_lightgbm", plain, splits.total_width)
        leaf_order = np.array(attributes.pop("target_weights"), int)
        attributes |= _in_two_parts(attributes, np.array(leaves)[leaf_order], largest_sum)

        matrix = matrix.replace(matrix.apply("Abs").apply("LessOrEqual", self._near_zero), zeros)
        parts = splits.appended_to(matrix).apply("TreeEnsembleRegressor", **attributes).cast(np.float64)
        margins = parts.columns([0]) + parts.columns([1]) + start
        return margins * scale.factor + scale.offset


def _in_two_parts(attributes: dict[str, Any], leaves: np.ndarray, largest_sum: float) -> dict[str, Any]:
    """Return the attributes under which the trees give two outputs, which add up to their float64 sum.

    An output is float32, which would not do where the trees cancel a huge start. So the first takes the leaves rounded
    to a grid on which float32 holds any sum exactly, and the second takes the small rest.
    """
    _, exponent = np.frexp(largest_sum)
    grid = np.ldexp(1.0, exponent - _EXACT_BITS)
    coarse = np.round(leaves / grid) * grid
    return {
        "n_targets": 2,
        "target_ids": [0, 1] * len(leaves),
        "target_treeids": np.repeat(attributes["target_treeids"], 2).tolist(),
        "target_nodeids": np.repeat(attributes["target_nodeids"], 2).tolist(),
        "target_weights_as_tensor": numpy_helper.from_array(np.column_stack([coarse, leaves - coarse]).ravel()),
    }


def _numbers(tree: Tree, key: str, dtype: type = float) -> np.ndarray:
    return np.array(tree.get(key, "").split(), dtype)


def _line(numbers: Any) -> str:
    return " ".join(map(repr, np.array(numbers).tolist()))


def _rounded_down(thresholds: np.ndarray) -> np.ndarray:
    """Return the float32 thresholds that divide all float32 values as the given ones do."""
    thresholds = thresholds.clip(-_LARGEST_FLOAT32, _LARGEST_FLOAT32)
    nearest = thresholds.astype(np.float32)
    below = np.nextafter(nearest, np.float32(-np.inf))
    return np.where(nearest > thresholds, below, nearest).astype(float)


def _listed_codes(tree: Tree, position: int) -> frozenset[int]:
    """Return the codes in one of a tree's sets of categories, which is stored as the bits of 32-bit words."""
    first, last = _numbers(tree, "cat_boundaries", int)[position : position + 2]
    words = _numbers(tree, "cat_threshold", int)[first:last].astype("<u4")
    bits = np.unpackbits(words.view(np.uint8), bitorder="little")
    return frozenset(np.flatnonzero(bits).tolist())


def _with_plain_splits(tree: Tree, splits: CategorySplits, zeros: np.ndarray) -> Tree:
    """Return the tree with only float32 thresholds, each of which says where NaN goes.

    A column in which 0 counts as missing gets NaN in `zeros`.
    """
    columns = _numbers(tree, "split_feature", int)
    thresholds = _numbers(tree, "threshold")
    kinds = _numbers(tree, "decision_type", int)
    for node, kind in enumerate(kinds):
        missing_goes_left = bool(kind & _MISSING_GOES_LEFT)
        if kind & _ON_CATEGORIES:
            listed = _listed_codes(tree, int(thresholds[node]))
            split = CategorySplit(int(columns[node]), listed, listed_go_right=False, missing_goes_right=True)
            columns[node] = splits.column_for(split)
            thresholds[node] = HALF_WAY
        elif kind & _ZERO_IS_MISSING:
            zeros[columns[node]] = np.nan
        elif not kind & _NAN_IS_MISSING:  # No value was missing in training, so NaN is read as 0.
            missing_goes_left = thresholds[node] >= 0
        kinds[node] = _NAN_IS_MISSING + _MISSING_GOES_LEFT * missing_goes_left

    plain = {key: value for key, value in tree.items() if not key.startswith("cat_")}
    return plain | {
        "num_cat": "0",
        "split_feature": _line(columns),
        "threshold": _line(_rounded_down(thresholds)),
        "decision_type": _line(kinds),
    }


def _regression_text(trees: list[Tree], width: int) -> str:
    """Return the text of a regression on `width` unnamed columns that has these trees."""
    lines = [
        "tree",
        "version=v4",
        "num_class=1",
        "num_tree_per_iteration=1",
        "label_index=0",
        f"max_feature_idx={width - 1}",
        "objective=regression",
        "feature_names=" + " ".join(f"Column_{position}" for position in range(width)),
        "feature_infos=" + " ".join(["none"] * width),
    ]
    for position, tree in enumerate(trees):
        lines += ["", f"Tree={position}"]
        lines += [f"{key}={value}" for key, value in tree.items()]
    return "\n".join([*lines, "", "", "end of trees", "", "pandas_categorical:null", ""])
