"""Effect estimation on a Dask cluster, through the boosters' own Dask back ends."""

from .._core.runtime import import_extra

import_extra("dask.dataframe", "dask")
import_extra("distributed", "dask")

from .cluster import WorkerLostError  # noqa: E402
from .entry_points import compare_arms, estimate_effect, estimate_survival  # noqa: E402

__all__ = ["WorkerLostError", "compare_arms", "estimate_effect", "estimate_survival"]
