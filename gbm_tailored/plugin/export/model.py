"""Put the inputs, the trees, the pilot and the link together in one graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import onnx

from ..._core.inputs.covariates import Schema
from ..._core.types import Label, NativeFrame
from ..._core.warnings import DataWarning, warn
from ..pilot.terms.model import BAND, TermModel
from ..rules import RAW, Rule, Scale
from .graph import Graph, Value, side_by_side
from .inputs import Inputs, Layout
from .link import margins_of_logits, scores_of_margins
from .terms import imputed, term_model_logits

OUTPUT = "propensity"
#: Dense layers, each a weight of shape (inputs, outputs) and a bias. A ReLU follows each but the last.
Layers = Sequence[tuple[np.ndarray, np.ndarray]]


class ExportedTrees(Protocol):
    """One booster of either library."""

    @property
    def layout(self) -> Layout:
        """The columns that it reads."""

    def with_frame_levels(self, levels: dict[int, list[Label]]) -> Layout:
        """Return the layout with the levels of its categories, given those of any frame like the training data."""

    def raw_margins(self, matrix: Value, scale: Scale, start: Value | float) -> Value:
        """Return the rule's raw margins for an encoded matrix, from a `start` that is on the trees' `scale`."""


def export_objective(
    rule: Rule, folds: Sequence[ExportedTrees], scale: Scale, start: float, pilot: object, X: NativeFrame | None
) -> onnx.ModelProto:
    """Return the graph of an objective's ``predict``. Several boosters are folds, whose scores are averaged.

    The trees' margins are on the `scale`. They start from the pilot, or without one from `start`.
    """
    example = None if X is None else _layout_of_frame(X)
    frame_levels = {}
    if example is not None:
        positions = example.positions_in(folds[0].layout)
        frame_levels = {positions[column]: levels for column, levels in example.levels.items()}
    layout = folds[0].with_frame_levels(frame_levels)
    layouts = [layout] if example is None else [layout, Layout(example.width, example.names)]

    terms = None
    if pilot is not None:
        terms, schema = _parts_of(pilot)
        _warn_of_blurred_columns(schema)
        layouts.append(Layout.of(schema))

    graph = Graph()
    inputs = Inputs(graph, layouts)
    matrix = inputs.matrix(layout)
    starts: Value | float = start
    if terms is not None:
        pilot_margins = _pilot_margins(rule, terms, inputs.matrix(layouts[-1]), layout.width)
        starts = (pilot_margins - scale.offset) / scale.factor
    scores = [scores_of_margins(rule, trees.raw_margins(matrix, scale, starts)) for trees in folds]
    mean_score = side_by_side(scores) @ np.full((len(scores), 1), 1 / len(scores))
    return graph.finish(mean_score.flatten(), OUTPUT)


def export_boosted_classifier(
    rule: Rule, schema: Schema, trees: ExportedTrees, start: float, terms: TermModel | None, subtracts_offsets: bool
) -> onnx.ModelProto:
    """Return the graph of a boosted classifier, whose trees and any pilot's `terms` share one schema.

    `start` is the part of the booster's margins that lies in no tree.
    """
    graph, matrix = _graph_with_inputs(schema)
    trees_matrix = matrix
    if subtracts_offsets and schema.offsets:
        trees_matrix = matrix + schema.for_float32(np.zeros((1, schema.width)))
    z = trees.raw_margins(trees_matrix, RAW, start)
    if terms is not None:
        z = z + _pilot_margins(rule, terms, matrix, schema.width)
    return graph.finish(scores_of_margins(rule, z).flatten(), OUTPUT)


def export_dense_classifier(
    rule: Rule, schema: Schema, means: np.ndarray, scales: np.ndarray, layers: Layers
) -> onnx.ModelProto:
    """Return the graph of layers on the standardised columns of `Covariates.expand`. A linear model is one layer."""
    graph, matrix = _graph_with_inputs(schema)
    x = (imputed(_expanded(matrix, schema), means) - means) / scales
    *hidden, (output_weight, output_bias) = layers
    for weight, bias in hidden:
        x = (x @ weight + bias).apply("Max", 0)
    z = x @ output_weight + output_bias
    return graph.finish(scores_of_margins(rule, z).flatten(), OUTPUT)


def _graph_with_inputs(schema: Schema) -> tuple[Graph, Value]:
    """Return a new graph, and the encoded matrix of its inputs."""
    _warn_of_blurred_columns(schema)
    graph = Graph()
    layout = Layout.of(schema)
    return graph, Inputs(graph, [layout]).matrix(layout)


def _expanded(matrix: Value, schema: Schema) -> Value:
    """Return the numeric columns, then one-hot categories, then indicators of missing values."""
    parts = [matrix.columns(schema.numeric)] if schema.numeric else []
    for column, levels in schema.categories.items():
        codes = np.arange(len(levels), dtype=float)
        parts.append(matrix.columns([column]).apply("Equal", codes).cast(np.float64))
    if schema.incomplete:
        parts.append(matrix.columns(schema.incomplete).is_missing().cast(np.float64))
    return side_by_side(parts)


def _pilot_margins(rule: Rule, terms: TermModel, matrix: Value, width: int) -> Value:
    logits = term_model_logits(terms, matrix, width)
    return margins_of_logits(rule, logits, terms.low - BAND, terms.high + BAND)


def _parts_of(pilot: object) -> tuple[TermModel, Schema]:
    terms = getattr(pilot, "terms", None)
    if not isinstance(terms, TermModel):
        raise ValueError(
            f"cannot export to ONNX: the pilot is a {type(pilot).__name__}, and only one from fit_pilot can be exported"
        )
    return terms, pilot.schema  # type: ignore[attr-defined]


def _layout_of_frame(X: NativeFrame) -> Layout:
    """Return the names of a pandas frame, and the levels of its columns that have a categorical dtype."""
    if not hasattr(X, "dtypes") or not hasattr(X, "iloc"):
        raise ValueError(f"X must be a pandas frame with the training data's dtypes, got {type(X).__name__}")
    levels = {}
    for column, dtype in enumerate(X.dtypes):
        if hasattr(dtype, "categories"):
            levels[column] = dtype.categories.tolist()
    return Layout(X.shape[1], [str(name) for name in X.columns], levels)


def _warn_of_blurred_columns(schema: Schema) -> None:
    for column, offset in schema.offsets:
        message = (
            f"The graph's inputs are float32, which merges many values of {schema.describe(column)}, so its scores "
            f"will differ from those of the unrounded data. Subtract {offset!r} from that column, and fit again."
        )
        warn([DataWarning(message)])
