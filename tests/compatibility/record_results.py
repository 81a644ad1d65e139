"""Record results that keep their rows and models, for `test_results.py` to hold later code to.

Run it as a file, with that release first on PYTHONPATH: ``python tests/compatibility/record_results.py FOLDER``.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import gbm_tailored as gt


def study(rows=1100):
    """The outcome follows a ratio and a wave, so that every part of the default outcome model is used."""
    rng = np.random.RandomState(3)  # Its stream is frozen across NumPy's versions.
    a, b, c = rng.uniform(0.3, 2, (3, rows))
    X = pd.DataFrame({"a": a, "b": b, "c": c, "city": rng.choice(["Lyon", "Oslo", "Pune"], rows)})
    t = (rng.rand(rows) < 1 / (1 + np.exp(1 - a - np.abs(a - b)))).astype(int)
    y = t + 3 * np.sin(4 * a * b) * c + np.abs(a - c) + 0.05 * rng.normal(size=rows)
    return X, t, y, rng.uniform(0.5, 2, rows), rng.randint(40, size=rows)


def objects():
    X, t, y, w, groups = study()
    few = slice(300)
    gaps = np.where(np.arange(300) % 5, y[few] > 2, np.nan)
    options = {"sample_weight": w[few], "groups": groups[few], "folds": 2}
    small = gt.estimate_effect(X[few], t[few], gaps, missing_outcome="weight", repeats=2, **options)
    return {
        "result default": gt.estimate_effect(X, t, y, folds=2),
        "result with options": small,
        "result of given models": gt.estimate_effect(
            X[few], t[few], y[few], LogisticRegression(), LinearRegression(), **options
        ),
        "subgroups": small.by("city"),
        "sensitivity": small.sensitivity(),
        "comparison": gt.compare_arms(X[["a", "b"]][few], X.city[few], y[few], folds=2),
        "classifier xgboost": gt.TailoredXGBClassifier(regression_start=True).fit(X, t),
        "classifier lightgbm": gt.TailoredLGBMClassifier(regression_start=True).fit(X, t),
    }


def behaviour(name, thing):
    """Return the numbers that `thing`, one of `objects`, gives."""
    X = study()[0][:15]

    def of_result():
        outcomes = thing.outcome_models[0].predict(X).ravel() if "given" not in name else []
        scores = thing.propensity_models[0].predict_proba(X)[:, 1] if "given" not in name else []
        later = [thing.mean_treated.estimate, thing.tmle.estimate, *thing.by("city")["estimate"]]
        return [*thing.table()["ci_low"], *thing.pseudo_outcome[:5], *later, *outcomes, *scores]

    uses = {
        "result": of_result,
        "subgroups": lambda: [*thing["ci_low"], thing.equality_p_value],
        "sensitivity": lambda: [thing.lower, thing.ci_upper, thing.robustness_value_ci],
        "comparison": lambda: [*thing.table()["ci_low"], thing.equality_p_value],
        "classifier": lambda: thing.predict_proba(X)[:, 1],
    }
    return uses[name.split()[0]]()


def main(folder):
    warnings.simplefilter("ignore")
    things = objects()
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(things, protocol=4)))
    found = {name: np.ravel(behaviour(name, thing)).astype(float).tolist() for name, thing in things.items()}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    (folder / "behaviour.json").write_text("{\n" + lines + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
