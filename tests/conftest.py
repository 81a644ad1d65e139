import os

# Tests run side by side on tiny data, where the boosters' spinning threads only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

from pathlib import Path

import pytest
from hypothesis import settings

from .helpers import ROOT, confounded, messy_frame

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--data-dir", default=ROOT.parent / "shared" / "data", help="the benchmarks' public data")


@pytest.fixture
def data_dir(request):
    path = Path(request.config.getoption("--data-dir"))
    if not (path / "acic2017").is_dir():
        pytest.skip("the public benchmark data are absent; pass --data-dir")
    return path


@pytest.fixture
def data():
    return confounded()


@pytest.fixture
def frame():
    return messy_frame()
