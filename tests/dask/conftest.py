import pytest

from .clusters import local_cluster


@pytest.fixture(scope="session")
def client():
    """A cluster for the tests that leave its workers alone."""
    with local_cluster() as client:
        yield client


@pytest.fixture
def own_client():
    """A cluster in this process, which a test may change."""
    with local_cluster(processes=False) as client:
        yield client


@pytest.fixture
def all_workers_train(monkeypatch):
    """Small tables would be trained on one worker."""
    monkeypatch.setattr("gbm_tailored.dask.collective.LEAST_WORKER_ROWS", 1)
