"""Hold studies on a cluster to what 9f97f59 gave. Never regenerate the fixtures."""

import pickle

import pytest

from ..dask.clusters import local_cluster
from ..helpers import globals_named, reads_released_pickles
from .answers import assert_as_recorded, fits_as_recorded, unpickle
from .release_9f97f59 import questions

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.slow
@fits_as_recorded
def test_fresh_studies_on_a_cluster_give_the_released_numbers():
    with local_cluster(processes=False) as client:
        found, _ = questions.dask_answers(client)
    assert_as_recorded("dask", found, fresh=True)


@reads_released_pickles
def test_pickles_from_a_cluster_open_without_it():
    assert_as_recorded("dask", questions.dask_summaries(unpickle("dask")), only=("table", "curves"))


@reads_released_pickles
def test_pickled_models_of_a_cluster_a_wide_table_and_a_calibrator_predict_the_same():
    models = unpickle("inner_models")
    assert globals_named(models) == {"gbm_tailored:restore_stored"}
    assert_as_recorded("inner models", questions.inner_answers(pickle.loads(pickle.dumps(models))))
