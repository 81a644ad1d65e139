"""Every path that a release offered still leads to the same thing, by import, by attribute and by a star."""

import importlib
from operator import attrgetter

import numpy as np
import pytest

import gbm_tailored as gt
from gbm_tailored._compat import paths
from gbm_tailored._compat.helpers import HELPERS
from gbm_tailored._compat.released import RELEASED

#: The modules that had an ``__all__`` and are still there, with the names that a star gave.
STARRED = {"dask.effect": ["WorkerLostError", "estimate_effect"]}


@pytest.mark.parametrize("path", RELEASED)
def test_no_newer_name_shadows_an_old_one(path):
    by_attribute = importlib.import_module(f"gbm_tailored.{path}") if path.startswith("_") else attrgetter(path)(gt)
    by_star = {}
    exec(f"from gbm_tailored.{path} import *", by_star)
    for name, key in paths.old_names(path).items():
        found = getattr(by_attribute, name)
        if key.isupper():  # A module that still has the constant may have tuned it.
            assert type(found) is type(paths.resolve(key))
        else:
            assert found is paths.resolve(key)
        if name in STARRED.get(path, [name]) and not name.startswith("_"):
            assert by_star[name] is found


def test_each_helper_is_asked_for():
    asked_for = {key for path in RELEASED for key in paths.old_names(path).values()}
    assert set(HELPERS) <= asked_for


def test_old_paths_give_the_public_objects():
    from gbm_tailored.dask.training import Part

    assert Part == tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    assert gt.table.Table is gt.support.table.Table is gt.Table
    assert gt.rules.get_rule is gt.get_rule
    assert gt.objectives.xgb.XGBoostObjective is gt.XGBoostObjective
    assert gt.effect.estimate_effect is gt.estimate_effect
    assert gt.dask.effect.estimate_effect is gt.dask.estimate_effect


@pytest.mark.parametrize(
    "statement",
    [
        "from gbm_tailored.table import Chair",
        "from gbm_tailored.dask import Chair",
        "from gbm_tailored import chair",
        "import gbm_tailored.rules.chair",
    ],
)
def test_a_path_that_never_existed_fails_as_usual(statement):
    with pytest.raises(ImportError, match=r"[Cc]hair"):
        exec(statement)
