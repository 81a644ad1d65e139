"""Run an exported model, and make the rows on which it is most likely to differ from ``predict``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxmltools")

NUMPY_TYPES = {"tensor(float)": np.float32, "tensor(int64)": np.int64}


def run(graph, X, threads=1):
    onnx.checker.check_model(graph, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(graph.SerializeToString(), options)
    feed = {}
    for declared in session.get_inputs():
        values = X if declared.name == "X" else X[[declared.name]].astype(object)
        if declared.type == "tensor(string)":
            feed[declared.name] = values.where(values.notna(), "").astype(str).to_numpy()
        else:
            feed[declared.name] = np.asarray(values, NUMPY_TYPES[declared.type])
    return session.run(["propensity"], feed)[0]


def assert_same_scores(graph, X, expected, rtol=1e-4, threads=1):
    """Both tails are compared, each relative to its own size."""
    scores = run(graph, X, threads)
    assert scores.shape == expected.shape
    assert_allclose(scores, expected, rtol=rtol)
    assert_allclose(1 - scores, 1 - expected, rtol=rtol, atol=3e-16)


def inputs_of(graph):
    return {i.name: onnx.TensorProto.DataType.Name(i.type.tensor_type.elem_type) for i in graph.graph.input}


def numbers(rows=1500, intercept=-1.0, seed=0):
    """Column 1 has gaps, column 2 is skewed, and column 3 has zeros between its signs."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 4))
    X[:, 3] = X[:, 3].round()
    logits = intercept + 1.5 * X[:, 0] + X[:, 0] * X[:, 1] + X[:, 2] + 1.5 * (X[:, 3] >= 0) - 2 * (X[:, 0] > 0.7)
    X[:, 2] = np.exp(X[:, 2])
    X[rng.random(rows) < 0.1, 1] = np.nan
    return X, rng.binomial(1, expit(logits))


def hard_rows(graph, X):
    """Return float32 rows, with gaps in every column, extremes, and values on and beside each tree's thresholds."""
    rng = np.random.default_rng(0)
    X = X.astype(np.float32)
    parts = [X[:200], np.where(rng.random(X[:100].shape) < 0.4, np.nan, X[:100]), X[:50] * 1e6, X[:5] * 0]
    for node in graph.graph.node:
        if node.op_type == "TreeEnsembleRegressor":
            attributes = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
            splits = set(zip(attributes["nodes_featureids"], attributes["nodes_values"], strict=True))
            for column, threshold in sorted(splits):
                if column < X.shape[1] and abs(threshold) < 1e30:
                    rows = X[rng.integers(len(X), size=12)]
                    nearby = np.nextafter(np.float32(threshold), np.float32([-np.inf, threshold, np.inf]))
                    rows[:, column] = np.tile(nearby, 4)
                    parts.append(rows)
    return np.vstack(parts).astype(np.float32)


def labelled(rows=2000, seed=0):
    """Every kind of column has an effect: text, many levels, whole-number levels, huge ones, booleans and gaps."""
    rng = np.random.default_rng(seed)
    city, site = rng.integers(4, size=rows), rng.integers(60, size=rows)
    plan, member = rng.integers(3, size=rows), rng.random(rows) < 0.5
    age = rng.normal(size=rows).astype(np.float32)
    logits = age + np.take([1, -1, 0.5, -1.5], city) + 1.5 * np.sin(site) + (plan == 1) - member * age
    X = pd.DataFrame(
        {
            "age in years": np.where(rng.random(rows) < 0.1, np.nan, age),
            "city": pd.Categorical.from_codes(
                np.where(rng.random(rows) < 0.1, -1, city), ["Pune", "Oslo", "Lyon", "Bern"]
            ),
            "site": pd.Categorical([f"site {number}" for number in site]),
            "plan": pd.Categorical(np.take([30, 10, 20], plan)),
            "account": pd.Categorical(np.take([20_240_101, 20_240_102], member.astype(int))),
            "member": member,
        }
    )
    return X, rng.binomial(1, expit(logits))
