import io
import pickle
import re
import subprocess
import sys
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib import pyplot
from scipy.special import expit

ROOT = Path(__file__).resolve().parents[1]
_SCRATCH = TemporaryDirectory()
SKLEARN_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
reads_released_pickles = pytest.mark.skipif(
    np.__version__.startswith("1."), reason="NumPy 2 wrote the released pickles, and NumPy 1 cannot open its arrays"
)


def confounded(n=1000, seed=0, intercept=-0.5, strength=1.0):
    """The effect is 2 + x0, so the ATT exceeds the ATE."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    p = expit(intercept + strength * (0.8 * X[:, 0] - 0.5 * X[:, 1]))
    t = rng.binomial(1, p)
    mu0 = 1 + X[:, 0] - X[:, 1]
    mu1 = mu0 + 2 + X[:, 0]
    y = np.where(t, mu1, mu0) + rng.normal(size=n)
    return SimpleNamespace(X=X, t=t, y=y, p=p, mu0=mu0, mu1=mu1, w=rng.uniform(0.2, 3, n))


def messy_frame(n=600, seed=0):
    """The effect is 2. A text column, a boolean and a number with gaps all confound it."""
    rng = np.random.default_rng(seed)
    age, city, smoker = rng.normal(40, 10, n), rng.choice(["Lyon", "Oslo", "Pune"], n), rng.random(n) < 0.4
    signal = (age - 40) / 20 + (city == "Oslo") - 0.5 * smoker
    t = rng.binomial(1, expit(signal - 0.3))
    income = np.where(rng.random(n) < 0.1, np.nan, rng.integers(10, 90, n))
    y = 2 * t + 2 * signal + rng.normal(size=n)
    return pd.DataFrame({"age": age, "city": city, "smoker": smoker, "income": income, "treated": t, "outcome": y})


def code_of(*pages):
    return "\n".join(
        block for page in pages for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    )


def run_python(*arguments, cwd=ROOT, env=None):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def bias_in_standard_errors(result, p, mu0, mu1):
    """AIPW's exact bias under the fitted models, given the true scores and means."""
    fitted = result.propensity
    bias = np.mean((p - fitted) * ((mu1 - result.mu1) / fitted + (mu0 - result.mu0) / (1 - fitted)))
    return bias / result.aipw.std_error


@cache
def run_page(page):
    """Run a page's code on its own, once in a process. Return its names, with what it printed and where it wrote."""
    code = code_of(page)
    if "import torch" in code:
        pytest.importorskip("torch", reason="PyTorch is not installed")
    folder = Path(mkdtemp(dir=_SCRATCH.name))
    names = {"__name__": "page"}
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
        patch.chdir(folder)
        try:
            exec(compile(code, page, "exec"), names)
        finally:
            pyplot.close("all")
    return SimpleNamespace(names=names, printed=printed.getvalue(), folder=folder)


def globals_named(thing):
    """Return the globals of the package that a pickle of `thing` names, each as "module:name"."""
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("gbm_tailored"):
                named.add(f"{module}:{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(thing))).load()
    return named
