"""Build an ONNX graph by writing formulas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

from ..._core.runtime import versions

#: The operator sets are those of ONNX 1.12, from 2022, so that runtimes of that age can read the graph.
_OPERATOR_SETS = {"": 17, "ai.onnx.ml": 3}
_FORMAT_VERSION = 8
_ML_OPERATORS = ("LabelEncoder", "TreeEnsembleRegressor")
#: Inner values are named under this prefix, so that no column's name can clash with one.
_PREFIX = "gbm_tailored/"

#: A value of the graph, or a constant. A Python number stands for a float64.
Operand: TypeAlias = "Value | np.ndarray | float"


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor that the graph computes. Arithmetic on it adds nodes to the graph."""

    graph: Graph
    name: str

    def apply(self, operator: str, *others: Operand, **attributes: Any) -> Value:
        """Return the result of an ONNX operator whose first input is this value."""
        return self.graph.apply(operator, self, *others, **attributes)

    def __add__(self, other: Operand) -> Value:
        return self.apply("Add", other)

    def __sub__(self, other: Operand) -> Value:
        return self.apply("Sub", other)

    def __mul__(self, other: Operand) -> Value:
        return self.apply("Mul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self.apply("Div", other)

    def __matmul__(self, other: Operand) -> Value:
        return self.apply("MatMul", other)

    def cast(self, dtype: DTypeLike) -> Value:
        """Return the values in another type."""
        return self.apply("Cast", to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def clip(self, low: float, high: float) -> Value:
        """Return the values held within these limits. What becomes of NaN is up to the runtime."""
        return self.apply("Clip", low, high)

    def is_missing(self) -> Value:
        """Return whether each value is NaN."""
        return self.apply("IsNaN")

    def replace(self, where: Value, replacement: Operand) -> Value:
        """Return the values, with the `replacement` where a condition holds."""
        return where.apply("Where", replacement, self)

    def columns(self, positions: ArrayLike) -> Value:
        """Return some of a matrix's columns, as a matrix."""
        return self.apply("Gather", np.array(positions, np.int64), axis=1)

    def constant_column(self, number: float) -> Value:
        """Return a float64 column that has this `number` in each of a matrix's rows."""
        zeros = self.columns([0]).is_missing().cast(np.float64) * 0
        return zeros + number

    def flatten(self) -> Value:
        """Return a matrix of one column as a vector."""
        return self.apply("Squeeze", np.array([1], np.int64))

    def look_up(self, table: np.ndarray) -> Value:
        """Return a row of the `table` for each row of this one column of whole numbers."""
        return self.graph.apply("Gather", table, self.flatten().cast(np.int64), axis=0)


def side_by_side(parts: Sequence[Value]) -> Value:
    """Return the columns of all the matrices as one matrix."""
    first, *others = parts
    return first.apply("Concat", *others, axis=1) if others else first


class Graph:
    """The nodes, constants and inputs of a model that is being built. Every value has one row for each input row."""

    def __init__(self) -> None:
        self._inputs: list[onnx.ValueInfoProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._nodes: list[onnx.NodeProto] = []

    def add_input(self, name: str, dtype: DTypeLike, width: int) -> Value:
        """Declare an input of shape (rows, width), and return it."""
        element_type = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self._inputs.append(helper.make_tensor_value_info(name, element_type, ["rows", width]))
        return Value(self, name)

    def apply(self, operator: str, *inputs: Operand, **attributes: Any) -> Value:
        """Add a node, and return its output."""
        name = f"{_PREFIX}{operator}_{len(self._nodes)}"
        domain = "ai.onnx.ml" if operator in _ML_OPERATORS else ""
        input_names = [self._name_of(operand) for operand in inputs]
        self._nodes.append(helper.make_node(operator, input_names, [name], name, domain=domain, **attributes))
        return Value(self, name)

    def _name_of(self, operand: Operand) -> str:
        if isinstance(operand, Value):
            return operand.name
        array = operand if isinstance(operand, np.ndarray) else np.array(operand, np.float64)
        name = f"{_PREFIX}constant_{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(array, name))
        return name

    def finish(self, output: Value, output_name: str) -> onnx.ModelProto:
        """Return the model whose one output is the float64 vector `output`."""
        if any(declared.name == output_name for declared in self._inputs):
            raise ValueError(f"cannot export to ONNX: a column has the output's name, {output_name!r}; rename it")
        nodes = [*self._nodes, helper.make_node("Identity", [output.name], [output_name])]
        declared_output = helper.make_tensor_value_info(output_name, onnx.TensorProto.DOUBLE, ["rows"])
        graph = helper.make_graph(nodes, output_name, self._inputs, [declared_output], self._constants)
        return helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid(*entry) for entry in _OPERATOR_SETS.items()],
            ir_version=_FORMAT_VERSION,
            producer_name="gbm_tailored",
            producer_version=versions()["gbm_tailored"],
        )
