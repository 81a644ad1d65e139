import signal

import pytest
import xgboost
import xgboost.data

import gbm_tailored as gt
from gbm_tailored.weighting.classifiers import base

from ...helpers import run_python

XGB, LGBM = gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier


@pytest.fixture(autouse=True)
def usual_handler():
    """A test runner in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("call", range(1, 5))
@pytest.mark.parametrize("fit", [XGB().fit, lambda X, t: gt.cross_fit_propensity(X, t, XGB(), folds=2)])
def test_ctrl_c_inside_xgboosts_data_callback(fit, call, data, monkeypatch):
    (iterator,) = [kind for kind in xgboost.DataIter.__subclasses__() if kind.__name__ == "SingleBatchInternalIter"]
    usual_next, calls = iterator.next, []

    def next_batch(self, input_data):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return usual_next(self, input_data)

    monkeypatch.setattr(iterator, "next", next_batch)
    with pytest.raises(KeyboardInterrupt):
        fit(data.X, data.t)


def test_ctrl_c_ends_a_fit_within_a_round(data):
    rounds = []

    def interrupt(environment):
        rounds.append(environment.iteration)
        if environment.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        LGBM().fit(data.X, data.t, callbacks=[interrupt])
    assert rounds == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("kind", [XGB, LGBM, gt.TailoredLogisticRegression])
def test_ctrl_c_inside_a_finaliser_is_not_lost(kind, data, monkeypatch):
    class Interrupting:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)
            len("a further step, at which Python runs the handler")

    usual_check = base.check_aligned
    monkeypatch.setattr(base, "check_aligned", lambda arguments: (Interrupting(), usual_check(arguments))[1])
    with pytest.raises(KeyboardInterrupt):
        kind().fit(data.X, data.t)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("kind", [XGB, LGBM])
def test_ctrl_c_at_any_moment(kind):
    script = f"""
import signal, time, numpy as np, gbm_tailored as gt
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
rng = np.random.default_rng(0)
X, t = rng.normal(size=(20_000, 20)), rng.integers(2, size=20_000)
gt.{kind.__name__}(n_estimators=2).fit(X, t)
start = time.perf_counter()
gt.{kind.__name__}(n_estimators=2).fit(X, t)
interrupted = 0
for delay in np.linspace(0.02, 1, 60) * (time.perf_counter() - start):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        gt.{kind.__name__}(n_estimators=1000).fit(X, t)
    except KeyboardInterrupt:
        interrupted += 1
print(interrupted)
"""
    assert int(run_python("-c", script)) == 60
