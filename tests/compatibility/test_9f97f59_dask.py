"""Hold studies on a cluster to what 9f97f59 gave. Never regenerate the fixtures."""

import pytest

from ..dask.clusters import local_cluster
from ..helpers import reads_released_pickles
from . import record_9f97f59 as record
from .answers import assert_as_recorded, fits_as_recorded, unpickle

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.slow
@fits_as_recorded
def test_fresh_studies_on_a_cluster_give_the_released_numbers():
    with local_cluster(processes=False) as client:
        found, _ = record.dask_answers(client)
    assert_as_recorded("dask", found, fresh=True)


@reads_released_pickles
def test_pickles_from_a_cluster_open_without_it():
    assert_as_recorded("dask", record.dask_summaries(unpickle("dask")), only=("table", "curves"))
