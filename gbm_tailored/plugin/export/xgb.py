"""XGBoost's trees as part of the graph.

They are summed as XGBoost sums them: in float32, from the start, one tree after another. In a very rare arm, a likely
row's margin is a small difference of huge numbers, and a sum in another order would move its score.
"""

from __future__ import annotations

import json
from itertools import pairwise
from typing import Any

import numpy as np
import xgboost

from ..._core.types import Label
from ..rules import Scale
from .graph import Value, side_by_side
from .inputs import Layout
from .trees import HALF_WAY, CategorySplit, CategorySplits, converted, refuse_other_arguments

Json = dict[str, Any]
_NO_CHILD = -1


class XGBoostTrees:
    """A booster, cut to the rounds with which it predicts."""

    def __init__(self, booster: xgboost.Booster, predict_args: dict[str, Any]) -> None:
        refuse_other_arguments(predict_args, ("iteration_range", "missing"))
        self.missing = predict_args.get("missing", np.nan)
        whole = json.loads(booster.save_raw("json"))
        if whole["learner"]["gradient_booster"]["name"] == "gblinear":
            raise ValueError("cannot export to ONNX: the converters take trees, and this booster is gblinear")
        if not booster.num_boosted_rounds():
            raise ValueError("cannot export to ONNX: the booster has no trees")
        self.layout = Layout(booster.num_features(), booster.feature_names)
        #: For each column, what XGBoost has kept of its levels. It keeps them from version 3.1 on.
        self.stored_levels: list[Json] = _forest(whole).get("cats", {}).get("enc", [])

        first, last = predict_args.get("iteration_range") or (0, 0)
        self.saved = json.loads(booster[first : last or None].save_raw("json")) if first or last else whole

    def with_frame_levels(self, levels: dict[int, list[Label]]) -> Layout:
        """Return the layout with the levels that XGBoost has kept, or else those of a frame like the training data."""
        levels = dict(levels)
        for column, stored in enumerate(self.stored_levels):
            if stored["values"]:
                levels[column] = _read_levels(stored, levels.get(column))
        return Layout(self.layout.width, self.layout.names, levels)

    def raw_margins(self, matrix: Value, scale: Scale, start: Value | float) -> Value:
        """Return the rule's raw margins for an encoded matrix, from a `start` that is on the trees' `scale`."""
        if not np.isnan(self.missing):
            matrix = matrix.replace(matrix.apply("Equal", float(np.float32(self.missing))), np.nan)
        splits = CategorySplits(self.layout.width)
        attributes = converted("convert_xgboost", _as_plain_regression(self.saved, splits), splits.total_width)

        # Each tree gets an output of its own, since a runtime's threads would add them up in any order.
        tree_count = len(_forest(self.saved)["trees"])
        attributes |= {"n_targets": tree_count, "target_ids": attributes["target_treeids"]}
        attributes.pop("base_values", None)
        leaves = splits.appended_to(matrix).cast(np.float32).apply("TreeEnsembleRegressor", **attributes)

        if not isinstance(start, Value):
            start = matrix.constant_column(start)
        running_sums = side_by_side([start.cast(np.float32), leaves]).apply("CumSum", np.array(1, np.int64))
        margins = running_sums.columns([tree_count]).cast(np.float64)
        return margins * scale.factor + scale.offset


def _forest(saved: Json) -> Json:
    """Return the part of a saved model that holds the trees. Before XGBoost 3.4, DART wraps it."""
    booster = saved["learner"]["gradient_booster"]
    return booster.get("gbtree", booster)["model"]


def _read_levels(stored: Json, frame_levels: list[Label] | None) -> list[Label]:
    """Return one column's stored levels. Text is stored as bytes, with the offsets at which each level starts."""
    if "offsets" not in stored:
        return stored["values"]
    text = np.array(stored["values"]).astype(np.uint8).tobytes()
    if text.isascii():
        return [text[start:stop].decode() for start, stop in pairwise(stored["offsets"])]

    # XGBoost may have counted characters for bytes, which misplaces the offsets and cuts off the end.
    if frame_levels is None or not "".join(map(str, frame_levels)).encode().startswith(text):
        raise ValueError(
            "cannot export to ONNX: XGBoost garbles the levels that it keeps if they have letters beyond ASCII; pass "
            "to_onnx a frame with the training data's dtypes as X"
        )
    return frame_levels


def _as_plain_regression(saved: Json, splits: CategorySplits) -> xgboost.Booster:
    """Return a booster with the same trees, on unnamed numbers, whose leaves hold any of DART's weights."""
    saved = json.loads(json.dumps(saved))
    learner = saved["learner"]
    forest = _forest(saved)
    weights = forest.pop("weight_drop", None) or learner["gradient_booster"].get("weight_drop")
    for position, tree in enumerate(forest["trees"]):
        if weights:
            _scale_leaves(tree, weights[position])
        _rewrite_category_splits(tree, splits)

    width = str(splits.total_width)
    for tree in forest["trees"]:
        tree["tree_param"]["num_feature"] = width
    forest.pop("cats", None)
    learner["learner_model_param"]["num_feature"] = width
    learner["gradient_booster"] = {"name": "gbtree", "model": forest}
    learner["objective"] = {"name": "reg:squarederror", "reg_loss_param": {"scale_pos_weight": "1"}}
    learner |= {"attributes": {}, "feature_names": [], "feature_types": []}
    return xgboost.Booster(model_file=bytearray(json.dumps(saved).encode()))


def _scale_leaves(tree: Json, weight: float) -> None:
    """A saved tree keeps a leaf's value where a split keeps its threshold."""
    values = tree["split_conditions"]
    for node, child in enumerate(tree["left_children"]):
        if child == _NO_CHILD:
            values[node] = float(weight * values[node])


def _rewrite_category_splits(tree: Json, splits: CategorySplits) -> None:
    places = zip(tree["categories_nodes"], tree["categories_segments"], tree["categories_sizes"], strict=True)
    for node, first, count in places:
        if tree["left_children"][node] == _NO_CHILD:  # It was pruned.
            continue
        split = CategorySplit(
            column=tree["split_indices"][node],
            listed=frozenset(tree["categories"][first : first + count]),
            listed_go_right=True,
            missing_goes_right=not tree["default_left"][node],
        )
        tree["split_indices"][node] = splits.column_for(split)
        tree["split_conditions"][node] = HALF_WAY
    tree["split_type"] = [0] * len(tree["split_type"])
    tree |= {"categories": [], "categories_nodes": [], "categories_segments": [], "categories_sizes": []}
