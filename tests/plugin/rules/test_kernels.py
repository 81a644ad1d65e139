import multiprocessing
import os
import platform
import re
import shutil
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import gbm_tailored as gt
from gbm_tailored._core import compiled
from gbm_tailored.plugin.rules import kernels

from ...helpers import ROOT, run_python


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize("name", ["mse", "bias", "log"])
@pytest.mark.parametrize(("dtype", "weighted"), [(np.float32, False), (np.float64, True)])
def test_kernel_is_vectorised_and_releases_the_gil(name, dtype, weighted):
    cached = getattr(kernels, f"{name}_derivatives")
    assert cached.targetoptions["nogil"]
    fresh, ones = numba.njit(**compiled._OPTIONS)(cached.py_func), np.ones(4, np.float32)
    fresh(ones.astype(dtype), ones, ones if weighted else None, 0.0, 1.0, np.empty((2, 4), np.float32))
    assert re.search(r"\bv?divps\b", fresh.inspect_asm(fresh.signatures[0]))


def gradient_at_zero(_=None):
    return float(gt.get_rule().derivatives(np.ones(10**5), np.zeros(10**5))[0][0])


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_kernel_runs_in_a_forked_child():
    assert gradient_at_zero() == -0.5
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(gradient_at_zero).get(60) == -0.5


def test_works_without_a_cache_folder_and_imports_no_extra(tmp_path):
    # Files in the folders' places block even a user who may write anywhere.
    shutil.copytree(ROOT / "gbm_tailored", tmp_path / "gbm_tailored", ignore=shutil.ignore_patterns("__pycache__"))
    blocker = tmp_path / "gbm_tailored" / "plugin" / "rules" / "__pycache__"
    blocker.touch()
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocker))
    script = """
import sys, gbm_tailored as gt
from gbm_tailored import *
print(gt.XGBoostObjective().rule.inverse_link(0.0), type(gt.plugin.rules.kernels.mse_tails._cache).__name__)
print({"xgboost", "lightgbm", "torch", "dask", "matplotlib"} & set(sys.modules))
sys.modules.update(torch=None)
try:
    gt.TailoredMLPClassifier().fit([[0], [1]], [0, 1])
except ImportError as error:
    print(error)
"""
    first, second, third = run_python("-c", script, cwd=tmp_path, env=env).splitlines()
    assert (first, second) == ("0.5 NullCache", "set()")
    assert 'pip install ".[torch]"' in third


def _double(values):
    return 2 * values[0]


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(("suffix", "kept_bytes"), [("nbi", 0), ("nbi", 40), ("nbc", 200)])
def test_a_cut_off_cache_costs_one_compilation(cache_folder, suffix, kept_bytes):
    compiled.kernel(_double)(np.ones(1))
    (file,) = cache_folder.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept_bytes])
    recompiled, reloaded = compiled.kernel(_double), compiled.kernel(_double)
    assert recompiled(np.ones(1)) == reloaded(np.ones(1)) == 2
    assert not recompiled.stats.cache_hits and reloaded.stats.cache_hits


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_full_disk_costs_a_compilation(cache_folder):
    import resource

    double, limits = compiled.kernel(_double), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        doubled = double(np.ones(1))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert doubled == 2 and not list(cache_folder.rglob("*.nbc"))


def test_output_memory_is_reused_only_after_its_last_view_is_gone():
    rule, z = gt.get_rule(), np.zeros(50)
    kept = rule.derivatives(np.ones(50), z)[0][:5]
    other = rule.derivatives(np.zeros(50), z)[0]
    assert (kept == -0.5).all() and (other == 0.5).all()
    store = weakref.ref(other.base)
    del other
    assert rule.derivatives(np.zeros(50), z)[0].base is store()


def test_threads_never_share_their_output():
    def keeps_its_gradient(label):
        t, z, rule = np.full(3000, label % 2), np.zeros(3000), gt.get_rule()
        return all((rule.derivatives(t, z)[0] == 0.5 - t).all() for _ in range(1000))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(keeps_its_gradient, range(4)))


def test_every_public_name_loads():
    assert [getattr(gt, name).__name__ for name in gt.__all__] == gt.__all__
