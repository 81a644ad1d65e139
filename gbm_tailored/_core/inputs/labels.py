"""Read a column of labels: a treatment, a status, clusters or subgroups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..types import IntArray, Label
from ..warnings import DataWarning, warn
from .missing_codes import Extremes, missing_labels
from .spelling import Spellings, match_label
from .validation import complete_vector, format_values, treated_value, type_names


def plain_numbers(labels: Iterable[Label]) -> list[Label]:
    """Return the labels with each whole float as an int."""
    plain: list[Label] = []
    for label in labels:
        is_whole = isinstance(label, float) and label.is_integer()
        plain.append(int(label) if is_whole else label)  # type: ignore[call-overload]
    return plain


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    """Return the levels in rising order, with any text last."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


@dataclass(frozen=True, eq=False)
class Labelled:
    """A column as its distinct `labels`, and each row's position among them in `codes`."""

    labels: list[Any]
    codes: IntArray

    @classmethod
    def of(cls, values: np.ndarray, name: str) -> Labelled:
        """Return the labels of a vector, in no set order."""
        if values.dtype.kind != "O":
            distinct, codes = np.unique(values, return_inverse=True)
            return cls(distinct.tolist(), codes)

        cells = values.tolist()
        try:
            position = {label: k for k, label in enumerate(dict.fromkeys(cells))}
        except TypeError:
            raise ValueError(
                f"{name} must hold one label in each row, but holds {type_names(cells)}; "
                "take out the part that is the label"
            ) from None
        codes = np.fromiter(map(position.__getitem__, cells), np.intp, len(cells))
        labels = [label.item() if isinstance(label, (np.number, np.bool_, np.str_)) else label for label in position]
        return cls(labels, codes)

    @classmethod
    def read(cls, values: ArrayLike, name: str) -> Labelled:
        """Return the labels of a user's column, which must have no missing value."""
        return cls.of(complete_vector(values, name), name)

    def totals(self, weights: np.ndarray | None = None) -> Counter[Label]:
        """Return each label's number of rows, or their total weight."""
        sums = np.bincount(self.codes, weights, len(self.labels))
        return Counter(dict(zip(self.labels, sums.tolist(), strict=True)))

    def unified(self, spellings: Spellings, name: str) -> Labelled:
        """Return the column with one spelling of each label, and the labels sorted."""
        meant = [spellings.unify(label) for label in self.labels]
        labels = sort_labels(set(meant), name)
        if labels == self.labels:
            return self
        position = {label: k for k, label in enumerate(labels)}
        return Labelled(labels, np.array([position[label] for label in meant])[self.codes])

    def recoded(self, meaning: dict[Label, int], otherwise: int = 0) -> IntArray:
        """Return each row's number in `meaning`, and `otherwise` where its label is not there."""
        numbers = [meaning.get(label, otherwise) for label in self.labels]
        return np.array(numbers, dtype=np.int64)[self.codes]


def sort_labels(labels: Iterable[Label], name: str) -> list[Any]:
    """Return the `sorted_levels`, or raise an error that names the column if they cannot be compared."""
    labels = list(labels)
    try:
        return sorted_levels(labels)
    except TypeError:
        raise ValueError(f"{name} mixes values of different types: {type_names(labels)}") from None


def read_labels(values: ArrayLike, name: str) -> Labelled:
    """Return a whole column's sorted labels with one spelling of each, and warn of any others."""
    column = Labelled.read(values, name)
    spellings = Spellings.of(column.totals())
    warn(spellings.warnings(name))
    return column.unified(spellings, name)


def check_treatment(values: ArrayLike, treated: Label = None, name: str = "treatment t") -> np.ndarray:
    """Return a treatment with both arms as a 0/1 integer vector."""
    array = complete_vector(values, name)
    if treated is None and array.dtype.kind in "biuf":  # The usual coding needs no sort.
        ones = np.count_nonzero(array == 1)
        if 0 < ones < len(array) and ones == np.count_nonzero(array):
            return array.astype(np.int64)
    arms = read_labels(array, name)
    treated = treated_value(arms.labels, match_label(treated, arms.labels), name)
    return arms.recoded({treated: 1})


def check_groups(values: ArrayLike | None, name: str = "groups") -> np.ndarray | None:
    """Return cluster labels as the integers 0, 1, ..."""
    if values is None:
        return None
    array = complete_vector(values, name)
    if array.dtype.kind in "biuf":
        distinct, codes = np.unique(array, return_inverse=True)
        check_group_count(len(distinct), name)
        warn(unknown_clusters(Extremes.of(array).labels_that_are_codes(), name))
        return codes
    clusters = read_labels(array, name)
    check_group_count(len(clusters.labels), name)
    warn(unknown_clusters(missing_labels(clusters.totals()), name))
    return clusters.codes


def check_group_count(count: int, name: str) -> None:
    if count < 2:
        raise ValueError(f"{name} has only one group; clustered errors need at least two")


def unknown_clusters(labels: list[Label], name: str) -> list[Warning]:
    """Return a warning if there are cluster `labels` that look like missing values."""
    if not labels:
        return []
    message = (
        f"{name} has labels that look like missing values: {format_values(labels)}. All rows with such a label count "
        "as one cluster. If their clusters are unknown, give each row a label of its own, or drop them."
    )
    return [DataWarning(message)]
