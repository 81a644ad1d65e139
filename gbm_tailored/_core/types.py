"""Names for the kinds of value that the package takes and passes around. Nothing here imports a frame library."""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]

#: A NumPy array or a SciPy CSR matrix. SciPy ships no types, so a checker cannot tell more.
Matrix: TypeAlias = Any
#: A data frame or series of the user's own library, as a result hands it back.
NativeFrame: TypeAlias = Any
NativeSeries: TypeAlias = Any

#: One value of a treatment, a category, a cluster or a subgroup.
Label: TypeAlias = Hashable
ColumnName: TypeAlias = str | int
#: A role's values, one for each row, or the name of the column that holds them.
ColumnOrName: TypeAlias = ArrayLike | ColumnName
#: A `random_state`, as scikit-learn takes it.
Seed: TypeAlias = int | np.random.RandomState | None
FilePath: TypeAlias = str | os.PathLike[str]


class Frame(Protocol):
    """A pandas, Polars, Arrow or Dask table."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array, in any format."""

    def tocsr(self) -> Any: ...


#: Covariates as a user may give them.
TableLike: TypeAlias = Frame | SparseMatrix | ArrayLike


class Classifier(Protocol):
    """A scikit-learn classifier that gives probabilities."""

    def fit(self, X: Any, y: Any, /, *args: Any, **kwargs: Any) -> Any: ...

    def predict_proba(self, X: Any, /) -> Any: ...


class Regressor(Protocol):
    """A scikit-learn regressor."""

    def fit(self, X: Any, y: Any, /, *args: Any, **kwargs: Any) -> Any: ...

    def predict(self, X: Any, /) -> Any: ...


class Splitter(Protocol):
    """A scikit-learn cross-validator."""

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Any: ...

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int: ...
