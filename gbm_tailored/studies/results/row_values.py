"""A result's values for each row, such as its scores: arrays in memory, or series on a Dask cluster.

Such a series only points to partitions on the workers, so in a pickle it would point to nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..._core.types import NativeSeries

if TYPE_CHECKING:
    from .base import Result
    from .follow_ups import FollowUps

#: A pickle fetches series of up to a million rows: under 200 MB for all of them, which a client can hold.
MOST_FETCHED_ROWS = 1_000_000


def is_on_cluster(values: object) -> bool:
    """Say whether `values` is a Dask collection."""
    return hasattr(values, "__dask_graph__")


@dataclass(frozen=True)
class FetchedSeries:
    """The pandas `partitions` of a Dask series, and the `divisions` of its index."""

    partitions: list[NativeSeries]
    divisions: tuple[Any, ...]

    def to_dask(self) -> NativeSeries:
        """Return a Dask series with the same partitions, which needs no cluster."""
        import dask.dataframe

        parts = [dask.delayed(partition) for partition in self.partitions]
        no_rows = self.partitions[0].iloc[:0]
        return dask.dataframe.from_delayed(parts, meta=no_rows, divisions=self.divisions, verify_meta=False)


def fetch_series(series: Mapping[str, NativeSeries], rows: FollowUps | None) -> dict[str, FetchedSeries | None]:
    """Return what a pickle holds of each Dask series: its values, or None if they are too many or out of reach."""
    left_out: dict[str, FetchedSeries | None] = dict.fromkeys(series)
    if not series or rows is None or not rows.are_reachable:
        return left_out
    try:
        if rows.table_rows() > MOST_FETCHED_ROWS:
            return left_out
        futures = {name: rows.cluster.client.compute(values.to_delayed()) for name, values in series.items()}
        partitions = rows.cluster.gather(futures)
    except RuntimeError:  # The workers are lost. The estimates can still be saved.
        return left_out
    return {name: FetchedSeries(partitions[name], values.divisions) for name, values in series.items()}


def read_row_values(result: Result, name: str) -> NativeSeries:
    """Return the values that `result` holds under `name`, or raise an error that says why they are gone."""
    values = vars(result)[name]
    if isinstance(values, FetchedSeries):
        return values.to_dask()
    if values is not None and not is_on_cluster(values):
        return values

    rows = result._follow_ups
    if values is None or rows is None:
        raise ValueError(
            f"{name} has a value for each row, and this result was pickled from a cluster without them. A pickle "
            f"holds them if the client is open and there are at most {MOST_FETCHED_ROWS:,} rows. Run "
            f"{result._ENTRY_POINT} again, and pickle its result at once or save result.{name} with to_parquet"
        )
    if not rows.are_reachable:
        raise RuntimeError(
            f"the Dask client is closed, and {name} was on its workers; compute it or pickle the result first"
        )
    return values


class RowValues:
    """A field of a result that is read through `read_row_values`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, result: Result, values: NativeSeries) -> None:
        vars(result)[self.name] = values

    def __get__(self, result: Result | None, owner: type | None = None) -> NativeSeries:
        if result is None:
            raise AttributeError(self.name)  # This tells `dataclass` that the field has no default.
        return read_row_values(result, self.name)
