"""Small validators. Each returns a clean value, or raises a ValueError that names the argument and the cause."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..types import BoolArray, Label

ESTIMANDS = ("ate", "att", "atc", "ato")
WEIGHT_KINDS = ("sampling", "count")
ARM_NAMES = ("control", "treated")

#: The types that have a value for "missing", which is unequal to itself.
_TYPES_WITH_NAN = (float, np.floating, decimal.Decimal, np.datetime64, np.timedelta64)
#: float64 holds every whole number up to this.
_LARGEST_EXACT = 2**53


# Messages


def format_values(values: Sequence[Any] | np.ndarray, limit: int = 6) -> str:
    """Return the first few values as text, for a message."""
    shown = []
    for value in values[:limit]:
        plain = value.item() if isinstance(value, np.generic) else value
        shown.append(repr(plain))
    if len(values) > limit:
        shown.append("...")
    return ", ".join(shown)


def refuse_rows(bad: np.ndarray, name: str, problem: str, remedy: str = "") -> None:
    """Raise if any entry of the mask `bad` is set. The message counts them, and points to the first."""
    if not bad.any():
        return
    positions = np.flatnonzero(bad)
    message = f"{name} has {problem} ({positions.size} of {bad.size}, first at position {positions[0]})"
    raise ValueError(f"{message}; {remedy}" if remedy else message)


def type_names(values: Iterable[object]) -> str:
    """Return the names of the values' types, for a message."""
    return ", ".join(sorted({type(value).__name__ for value in values}))


def describe_missing(values: ArrayLike) -> str:
    """Return the words for the missing entries of `values`."""
    if np.ma.is_masked(values):
        return "masked (missing) values"
    return "missing values (NaN), which are not finite"


# From a user's column to an array


def missing_mask(values: np.ndarray) -> BoolArray:
    """Return where `values` holds None, NaN, NaT or pandas' NA."""
    if values.dtype.kind == "T" and hasattr(values.dtype, "na_object"):
        values = values.astype(object)
    if values.dtype.kind != "O":
        return values != values
    pandas = sys.modules.get("pandas")
    if pandas is not None:
        return np.asarray(pandas.isna(values))
    return np.array([_is_missing(value) for value in values], dtype=bool)


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, _TYPES_WITH_NAN) and bool(value != value))


def holds_wide_integers(values: Any) -> bool:
    """Say if `values` is a Polars series with 128-bit integers, which Polars cannot hand to NumPy."""
    is_polars = type(values).__module__.startswith("polars")
    return is_polars and "Int128" in str(getattr(values, "dtype", ""))


def arrow_cells(values: Any) -> np.ndarray:
    """Return the cells of an Arrow array, or of a pandas series on one, whose type has no way to NumPy."""
    if not hasattr(values, "to_pylist"):
        values = values.array.__arrow_array__()
    return np.fromiter(values.to_pylist(), object, len(values))


def _as_array(values: Any) -> np.ndarray:
    if holds_wide_integers(values):
        return np.fromiter(values.to_list(), object, len(values))
    if not isinstance(values, (list, tuple)):
        try:
            return np.asarray(values)
        except NotImplementedError:
            return arrow_cells(values)
    try:
        array = np.asarray(values)
    except ValueError:  # Cells of unequal shapes.
        return np.fromiter(values, object, len(values))
    if array.dtype.kind in "US":  # NumPy would turn a NaN among text into the text "nan".
        return np.array(values, dtype=object)
    return array


def _hidden_nulls(values: Any) -> np.ndarray | None:
    """Return the gaps of a masked or an Arrow array. On the way to NumPy, they can turn into ordinary values."""
    if np.ma.is_masked(values):
        return np.ma.getmaskarray(values)
    is_arrow = type(values).__module__.startswith("pyarrow")
    if is_arrow and getattr(values, "null_count", False):
        return np.asarray(values.is_null())
    return None


def as_vector(values: ArrayLike, name: str) -> np.ndarray:
    """Return a non-empty vector in which every missing value is one that `missing_mask` sees."""
    array = _as_array(values)
    nulls = _hidden_nulls(values)
    if nulls is not None:
        array = array.astype(object)
        array[nulls.reshape(array.shape)] = None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    return array


def complete_vector(values: ArrayLike, name: str) -> np.ndarray:
    """Return a non-empty vector of any type, without missing values."""
    array = as_vector(values, name)
    refuse_rows(missing_mask(array), name, describe_missing(values))
    return array


def distinct_values(values: ArrayLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values of a complete vector, and each row's position among them."""
    array = complete_vector(values, name)
    try:
        return np.unique(array, return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} mixes values of different types: {type_names(array)}") from None


# Numbers


def holds_text(array: np.ndarray) -> bool:
    """Say if any entry is text."""
    if array.dtype.kind == "O":
        return any(isinstance(value, (str, bytes)) for value in array.flat)
    return array.dtype.kind in "UST"


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """Return numbers of any shape as float64. Text, dates and complex numbers are refused."""
    array = _as_array(values)
    if holds_text(array):
        raise ValueError(f"{name} holds text ({format_values(array.ravel(), 3)}); convert it to numbers")
    if array.dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def check_finite(values: ArrayLike, name: str) -> np.ndarray:
    """Return finite float64 values of any shape."""
    array = as_floats(values, name)
    refuse_rows(~np.isfinite(array), name, "non-finite values (NaN or infinite)")
    return array


def check_vector(values: ArrayLike, name: str) -> np.ndarray:
    """Return a non-empty, finite float64 vector."""
    return check_finite(complete_vector(values, name), name)


def check_probabilities(values: ArrayLike, name: str) -> np.ndarray:
    """Return float64 values of any shape, strictly between 0 and 1."""
    array = check_finite(values, name)
    refuse_rows((array <= 0) | (array >= 1), name, "scores outside the open interval (0, 1)")
    return array


def check_scores(values: ArrayLike, name: str) -> np.ndarray:
    """Return a vector of probabilities with finite reciprocals."""
    scores = check_probabilities(complete_vector(values, name), name)
    refuse_rows(scores < np.finfo(float).tiny, name, "scores too close to 0 to invert")
    return scores


def check_scores_for(estimand: str, values: ArrayLike, name: str, bounded: bool = False) -> np.ndarray:
    """Return valid scores. Exactly 0 or 1 passes where the estimand does not divide by it, or if it is `bounded`."""
    scores = check_vector(values, name)
    step = np.finfo(float).epsneg
    if bounded or estimand in ("att", "ato"):
        scores = np.where(scores == 0, step, scores)
    if bounded or estimand in ("atc", "ato"):
        scores = np.where(scores == 1, 1 - step, scores)
    return check_scores(scores, name)


# The treatment and its weights


def check_labels(values: ArrayLike, name: str) -> np.ndarray:
    """Return 0/1 labels of any shape. One value alone is allowed: a batch may hold a single arm."""
    array = check_finite(values, name)
    bad = (array != 0) & (array != 1)
    if bad.any():
        others = format_values(np.unique(array[bad]))
        refuse_rows(bad, name, f"values other than 0 and 1: {others}")
    return array


def treated_value(levels: Sequence[Label], treated: Label, name: str) -> Label:
    """Return the one of a treatment's sorted, distinct `levels` that means "treated"."""
    shown = format_values(levels)
    if len(levels) != 2:
        count = "only one value" if len(levels) == 1 else f"{len(levels)} values"
        raise ValueError(f"{name} must be binary, with exactly two values, but has {count}: {shown}")
    if treated is None:
        if list(levels) != [0, 1]:
            raise ValueError(
                f"{name} has the values {shown}; code it 0/1 or True/False, "
                "or pass treated= to say which value means treated"
            )
        return levels[1]
    if treated not in levels:
        raise ValueError(f"treated={treated!r} is not one of the values of {name}: {shown}")
    return treated


def check_weights(values: ArrayLike, name: str = "sample_weight") -> np.ndarray:
    """Return a finite, non-negative vector."""
    weights = check_vector(values, name)
    refuse_rows(weights < 0, name, "negative weights")
    return weights


def check_weight_kind(kind: str | None, sample_weight: object) -> str | None:
    """Return `kind`, after requiring that it is known, and that counts come with their weights."""
    if kind is not None:
        check_choice(kind, WEIGHT_KINDS, "weight_kind")
    if kind == "count" and sample_weight is None:
        raise ValueError('weight_kind="count" needs the counts in sample_weight')
    return kind


def check_counts(values: ArrayLike, name: str = "sample_weight") -> np.ndarray:
    """Return a vector of whole, non-negative numbers."""
    counts = check_weights(values, name)
    is_fraction = counts != np.floor(counts)
    refuse_rows(is_fraction, name, "values that are not whole", 'weight_kind="count" needs numbers of rows')
    refuse_rows(counts > _LARGEST_EXACT, name, "counts too large to hold exactly")
    return counts


def check_arm_weights(values: ArrayLike | None, t: np.ndarray, name: str = "sample_weight") -> np.ndarray:
    """Return one weight for each row of `t`, all ones by default, with some weight in both arms."""
    if values is None:
        return np.ones(len(t))
    weights = check_weights(values, name)
    check_aligned({"treatment t": t, name: weights})
    check_arm_totals(weights @ (1 - t), weights @ t, name)
    return weights


def relative_weights(sample_weight: ArrayLike | None, t: np.ndarray, name: str = "sample_weight") -> np.ndarray:
    """Return sampling weights scaled to average 1 over the rows that count."""
    w = check_arm_weights(sample_weight, t, name)
    return w / w[w > 0].mean()


def check_arm_sizes(sizes: Iterable[int], folds: int) -> None:
    """Require a row of each arm for each fold."""
    for name, size in zip(ARM_NAMES, sizes, strict=True):
        if size < folds:
            raise ValueError(f"too few rows in the {name} arm for folds={folds}: it has {size}; use fewer folds")


def check_arm_totals(control: float, treated: float, name: str) -> None:
    """Require a positive total weight in each arm."""
    if min(control, treated) <= 0:
        arm = "treated" if treated <= 0 else "control"
        raise ValueError(f"{name} is zero for all {arm} rows, which leaves only one class")


# Several arguments together


def check_aligned(arguments: Mapping[str, object]) -> None:
    """Require equal lengths, and equal indexes among pandas objects. Rows are always matched by position."""
    lengths = {}
    indexes = {}
    for name, value in arguments.items():
        length = _length(value)
        if length is not None:
            lengths[name] = length
        index = getattr(value, "index", None)
        if hasattr(index, "equals"):
            indexes[name] = index

    if len(set(lengths.values())) > 1:
        described = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"inputs must have the same length (number of rows): {described}")
    _check_same_index(indexes)


def _length(value: Any) -> int | None:
    """Return the number of rows of an array, a frame or a list, and None for anything else."""
    shape = getattr(value, "shape", None)
    if shape is not None:
        return shape[0] if shape else None
    if hasattr(value, "__len__") and not isinstance(value, str):
        return len(value)
    return None


def _check_same_index(indexes: Mapping[str, Any]) -> None:
    names = list(indexes)
    for name in names[1:]:
        if not indexes[name].equals(indexes[names[0]]):
            raise ValueError(
                f"the index of {name} differs from the index of {names[0]}; "
                "align them with .reindex, or pass .to_numpy() to match rows by position"
            )


# Options


def check_choice(value: object, choices: Sequence[Any], name: str) -> None:
    """Require that `value` is one of `choices`."""
    if not isinstance(value, (str, bool, np.bool_)) or value not in choices:
        raise ValueError(f"{name} must be one of {format_values(choices)}, got {value!r}")


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return an integer of at least `minimum`."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def check_between(value: Any, low: float, high: float, name: str) -> float:
    """Return a number strictly between `low` and `high`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not low < float(value) < high:
        raise ValueError(f"{name} must be a number strictly between {low:g} and {high:g}, got {value!r}")
    return float(value)
