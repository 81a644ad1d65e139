import pytest

from ..dask.clusters import local_cluster


@pytest.fixture(scope="package")
def client():
    """A cluster in this process, which starts at once."""
    with local_cluster(processes=False) as client:
        yield client
