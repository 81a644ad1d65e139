"""Small validators. Each returns a clean value, or raises a ValueError that names the argument and the cause."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

ESTIMANDS = ("ate", "att", "atc", "ato")
WEIGHT_KINDS = ("sampling", "count")
ARM_NAMES = ("control", "treated")


def format_values(values: Sequence[Any] | np.ndarray, limit: int = 6) -> str:
    """Format the first few values for an error message."""
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in values[:limit]]
    return ", ".join(shown) + (", ..." if len(values) > limit else "")


def refuse_rows(bad: np.ndarray, name: str, problem: str, remedy: str = "") -> None:
    """Raise if any entry of the mask `bad` is set."""
    if bad.any():
        where = np.flatnonzero(bad)
        found = f"{name} has {problem} ({where.size} of {bad.size}, first at position {where[0]})"
        raise ValueError(f"{found}; {remedy}" if remedy else found)


def missing_mask(values: np.ndarray) -> np.ndarray:
    """Mark None, NaN, NaT and pandas' NA."""
    if values.dtype.kind == "T" and hasattr(values.dtype, "na_object"):
        values = values.astype(object)
    if values.dtype.kind != "O":
        return values != values
    if (pandas := sys.modules.get("pandas")) is not None:
        return np.asarray(pandas.isna(values))
    return np.array([v is None or v != v for v in values], dtype=bool)


def as_vector(values: Any, name: str) -> np.ndarray:
    """Return a non-empty vector in which every missing value is one that `missing_mask` sees."""
    array = np.asarray(values)
    if array.dtype.kind in "US" and isinstance(values, (list, tuple)):
        array = np.array(values, dtype=object)  # NumPy would turn a NaN among text into the text "nan".
    if (mask := _nulls(values)) is not None:
        array = array.astype(object)
        array[mask.reshape(array.shape)] = None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    return array


def _nulls(values: Any) -> np.ndarray | None:
    """Return the gaps of a masked or an Arrow array. On the way to NumPy, they can turn into ordinary values."""
    if np.ma.is_masked(values):
        return np.ma.getmaskarray(values)
    is_arrow = type(values).__module__.startswith("pyarrow")
    return np.asarray(values.is_null()) if is_arrow and hasattr(values, "null_count") and values.null_count else None


def _complete_vector(values: Any, name: str) -> np.ndarray:
    array = as_vector(values, name)
    problem = "masked (missing) values" if np.ma.is_masked(values) else "missing values (NaN), which are not finite"
    refuse_rows(missing_mask(array), name, problem)
    return array


def as_floats(values: Any, name: str) -> np.ndarray:
    """Convert numbers of any shape to float64. Text, dates and complex numbers are refused."""
    array = np.asarray(values)
    kind = array.dtype.kind
    if kind in "US" or (kind == "O" and any(isinstance(v, (str, bytes)) for v in array.flat)):
        raise ValueError(f"{name} holds text ({format_values(array.ravel(), 3)}); convert it to numbers")
    if kind not in "biufO":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def check_finite(values: Any, name: str) -> np.ndarray:
    """Return finite float64 values of any shape."""
    array = as_floats(values, name)
    refuse_rows(~np.isfinite(array), name, "non-finite values (NaN or infinite)")
    return array


def check_vector(values: Any, name: str) -> np.ndarray:
    """Return a non-empty, finite float64 vector."""
    return check_finite(_complete_vector(values, name), name)


def check_probabilities(values: Any, name: str) -> np.ndarray:
    """Return float64 values of any shape, strictly between 0 and 1."""
    array = check_finite(values, name)
    refuse_rows((array <= 0) | (array >= 1), name, "scores outside the open interval (0, 1)")
    return array


def check_scores(values: Any, name: str) -> np.ndarray:
    """Return a vector of probabilities with finite reciprocals."""
    scores = check_probabilities(_complete_vector(values, name), name)
    refuse_rows(scores < np.finfo(float).tiny, name, "scores too close to 0 to invert")
    return scores


def check_scores_for(estimand: str, values: Any, name: str, bounded: bool = False) -> np.ndarray:
    """Validate scores. Exactly 0 or 1 passes where the estimand does not divide by it, or if it is to be `bounded`."""
    scores = check_vector(values, name)
    if bounded or estimand in ("att", "ato"):
        scores = np.where(scores == 0, np.finfo(float).epsneg, scores)
    if bounded or estimand in ("atc", "ato"):
        scores = np.where(scores == 1, 1 - np.finfo(float).epsneg, scores)
    return check_scores(scores, name)


def check_labels(values: Any, name: str) -> np.ndarray:
    """Return 0/1 labels of any shape. One value alone is allowed: a batch may hold a single arm."""
    array = check_finite(values, name)
    bad = (array != 0) & (array != 1)
    if bad.any():
        refuse_rows(bad, name, f"values other than 0 and 1: {format_values(np.unique(array[bad]))}")
    return array


def distinct_values(values: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values of a complete vector, and each row's position among them."""
    array = _complete_vector(values, name)
    try:
        return np.unique(array, return_inverse=True)
    except TypeError:
        kinds = sorted({type(v).__name__ for v in array})
        raise ValueError(f"{name} mixes values of different types: {', '.join(kinds)}") from None


def treated_value(levels: Sequence[Any], treated: Any, name: str) -> Any:
    """Return the one of a treatment's distinct `levels` that means "treated"."""
    if len(levels) != 2:
        count = "only one value" if len(levels) == 1 else f"{len(levels)} values"
        raise ValueError(f"{name} must be binary, with exactly two values, but has {count}: {format_values(levels)}")
    if treated is None:
        if not (levels[0] == 0 and levels[1] == 1):
            raise ValueError(
                f"{name} has the values {format_values(levels)}; code it 0/1 or True/False, "
                "or pass treated= to say which value means treated"
            )
        return levels[1]
    if treated not in levels:
        raise ValueError(f"treated={treated!r} is not one of the values of {name}: {format_values(levels)}")
    return treated


def check_treatment(values: Any, treated: Any = None, name: str = "treatment t") -> np.ndarray:
    """Return a treatment with both arms as a 0/1 integer vector."""
    array = _complete_vector(values, name)
    if treated is None and array.dtype.kind in "biuf":  # The usual coding needs no sort.
        ones = np.count_nonzero(array == 1)
        if 0 < ones < len(array) and ones == np.count_nonzero(array):
            return array.astype(np.int64)
    distinct, codes = distinct_values(array, name)
    levels = distinct.tolist()
    return (codes == levels.index(treated_value(levels, treated, name))).astype(np.int64)


def check_weights(values: ArrayLike, name: str = "sample_weight") -> np.ndarray:
    """Return a finite, non-negative vector."""
    weights = check_vector(values, name)
    refuse_rows(weights < 0, name, "negative weights")
    return weights


def check_weight_kind(kind: str | None, sample_weight: Any) -> str | None:
    if kind is not None:
        check_choice(kind, WEIGHT_KINDS, "weight_kind")
    if kind == "count" and sample_weight is None:
        raise ValueError('weight_kind="count" needs the counts in sample_weight')
    return kind


def check_counts(values: ArrayLike, name: str = "sample_weight") -> np.ndarray:
    """Return a vector of whole, non-negative numbers."""
    counts = check_weights(values, name)
    refuse_rows(
        counts != np.floor(counts), name, "values that are not whole", 'weight_kind="count" needs numbers of rows'
    )
    refuse_rows(counts > 2**53, name, "counts too large to hold exactly")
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
    for name, size in zip(ARM_NAMES, sizes, strict=True):
        if size < folds:
            raise ValueError(f"too few rows in the {name} arm for folds={folds}: it has {size}; use fewer folds")


def check_arm_totals(control: float, treated: float, name: str) -> None:
    """Require a positive total weight in each arm."""
    if min(control, treated) <= 0:
        arm = "treated" if treated <= 0 else "control"
        raise ValueError(f"{name} is zero for all {arm} rows, which leaves only one class")


def check_groups(values: Any, name: str = "groups") -> np.ndarray | None:
    """Return cluster labels as the integers 0, 1, ..."""
    if values is None:
        return None
    levels, codes = distinct_values(values, name)
    if len(levels) < 2:
        raise ValueError(f"{name} has only one group; clustered errors need at least two")
    return codes


def check_aligned(arguments: dict[str, Any]) -> None:
    """Require equal lengths, and equal indexes among pandas objects. Rows are always matched by position."""
    lengths, indexes = {}, {}
    for name, value in arguments.items():
        shape = getattr(value, "shape", None)
        if shape or (shape is None and hasattr(value, "__len__") and not isinstance(value, str)):
            lengths[name] = shape[0] if shape else len(value)
        if hasattr(getattr(value, "index", None), "equals"):
            indexes[name] = value.index
    if len(set(lengths.values())) > 1:
        described = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"inputs must have the same length (number of rows): {described}")
    names = list(indexes)
    for name in names[1:]:
        if not indexes[name].equals(indexes[names[0]]):
            raise ValueError(
                f"the index of {name} differs from the index of {names[0]}; "
                "align them with .reindex, or pass .to_numpy() to match rows by position"
            )


def check_choice(value: Any, choices: Sequence[Any], name: str) -> None:
    if not isinstance(value, (str, bool, np.bool_)) or value not in choices:
        raise ValueError(f"{name} must be one of {format_values(choices)}, got {value!r}")


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def check_between(value: Any, low: float, high: float, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number strictly between {low:g} and {high:g}, got {value!r}")
    return float(value)
