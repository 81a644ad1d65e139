"""Record what a release does, for `test_release.py` to hold later code to.

Run it as a file, with that release first on PYTHONPATH: ``python tests/compatibility/record.py FOLDER``.
"""

import importlib
import inspect
import json
import pickle
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import gbm_tailored as gt


def study(rows=600):
    rng = np.random.RandomState(7)  # Its stream is frozen across NumPy's versions.
    age, city, gaps = rng.normal(40, 10, rows), rng.choice(["Lyon", "Oslo", "Pune"], rows), rng.rand(rows) < 0.1
    dose = rng.normal(size=rows)
    signal = (age - 40) / 20 + (city == "Oslo") + 0.3 * dose * (age - 40) / 10
    t = (rng.rand(rows) < 1 / (1 + np.exp(0.5 - signal))).astype(int)
    X = pd.DataFrame({"age": age, "city": city, "dose": dose, "income": np.where(gaps, np.nan, rng.rand(rows))})
    return X, t, 2 * t + 2 * signal + rng.normal(size=rows), rng.uniform(0.5, 2, rows), rng.randint(60, size=rows)


def analyses():
    """Return calls by name. Those that start with "default" use a default model, which a later release may better."""
    X, t, y, w, groups = study()
    whole = X.drop(columns="income")

    def linear(**options):
        return lambda: gt.estimate_effect(
            whole, t, y, LogisticRegression(tol=1e-10, max_iter=1000), LinearRegression(), **options
        )

    return {
        "linear": linear(),
        "linear, weights and clusters": linear(sample_weight=w, groups=groups, repeats=2),
        "linear, clipped": linear(clip=0.2),
        "linear, trimmed": linear(trim=0.2),
        **{f"linear, recalibrated {e}": linear(recalibrate=True, estimand=e) for e in ("ate", "att", "atc")},
        **{f"default {e}": lambda e=e: gt.estimate_effect(X, t, y, estimand=e) for e in ("ate", "att", "atc")},
        "default, XGBoost": lambda: gt.estimate_effect(X, t, y, gt.TailoredXGBClassifier()),
        "default, weights and clusters": lambda: gt.estimate_effect(X, t, y, sample_weight=w, groups=groups, repeats=2),
        "default, binary outcome": lambda: gt.estimate_effect(X, t, y > 2),
        "default, known scores": lambda: gt.estimate_effect(X, t, y, propensity=0.45),
        "default, 14,000 rows": lambda: gt.estimate_effect(*study(14_000)[:3]),
    }


def figures(result):
    return {
        "estimates": [e.estimate for e in (result.aipw, result.hajek, result.ipw)],
        "std_errors": [e.std_error for e in (result.aipw, result.hajek, result.ipw)],
        "propensity": result.propensity[:20].tolist(),
        "mu0": result.mu0[:20].tolist(),
        "smd_after": result.diagnostics.balance["smd_after"].tolist(),
    }


def objects():
    """Return one object of every kind that a user may pickle."""
    import lightgbm
    import xgboost

    from gbm_tailored.torch import TailoredActivation, TailoredLoss

    X, t, y, _, groups = study(200)
    numbers, custom = X[["age", "dose"]].to_numpy(), gt.make_rule(weight=lambda p: 1 / (p * (1 - p)) ** 2)
    xgb, lgb = gt.XGBoostObjective("bias"), gt.LightGBMObjective()
    result = gt.estimate_effect(X, t, y, groups=groups, clip=0.1)
    return {
        "xgboost": gt.TailoredXGBClassifier(n_estimators=5).fit(X, t),
        "lightgbm": gt.TailoredLGBMClassifier(custom, n_estimators=5).fit(X, t),
        "linear": gt.TailoredLogisticRegression().fit(X, t),
        "mlp": gt.TailoredMLPClassifier(hidden_layer_sizes=(4,), max_epochs=5, random_state=0).fit(X, t),
        "unfitted xgboost": gt.TailoredXGBClassifier(max_depth=2),
        "unfitted lightgbm": gt.TailoredLGBMClassifier("log"),
        **{f"rule {name}": gt.get_rule(name) for name in ("mse", "bias", "log", "att")},
        "objective xgboost": xgb,
        "objective lightgbm": lgb,
        "metric xgboost": xgb.metric,
        "metric lightgbm": lgb.metric,
        "stock xgboost": (xgb, xgboost.XGBClassifier(n_estimators=3, **xgb.classifier_params(t)).fit(numbers, t)),
        "stock lightgbm": (lgb, lightgbm.train(lgb.params(t), lightgbm.Dataset(numbers, t), 3)),
        "scorer": gt.rule_scorer("bias"),
        "torch loss": TailoredLoss("bias"),
        "torch activation": TailoredActivation(),
        "result": result,
        "estimate": result.hajek,
        "diagnostics": result.diagnostics,
        "warning": gt.OverlapWarning("Poor overlap"),
    }


def behaviour(name, thing):
    """Return the numbers that `thing`, one of `objects`, gives."""
    X, t, *_ = study(200)
    kind, z = name.split()[0], np.linspace(-50, 50, 200)
    if kind == "torch":
        import torch

        arguments = [torch.tensor(z), torch.tensor(t)]
        return thing(*arguments[: 1 + (name == "torch loss")]).numpy()
    uses = {
        "unfitted": lambda: [thing.get_params()["n_estimators"], thing.fit(X, t).n_features_in_],
        "rule": lambda: thing.inverse_link(z),
        "objective": lambda: thing(t, z),
        "metric": lambda: thing(t, z) if name == "metric xgboost" else thing(t, z)[1],
        "stock": lambda: thing[0].predict(thing[1], X[["age", "dose"]].to_numpy()),
        "scorer": lambda: thing(LogisticRegression(tol=1e-10).fit(X[["dose"]], t), X[["dose"]], t),
        "result": lambda: [*thing.table()["ci_low"], *thing.weights[:9], thing.n_clipped],
        "estimate": lambda: thing.conf_int(0.9),
        "diagnostics": lambda: thing.balance["smd_after"],
        "warning": lambda: isinstance(thing, gt.OverlapWarning),
    }
    return uses.get(kind, lambda: thing.predict_proba(X)[:, 1])()


def parameters(function):
    """Return each parameter's name, kind, and whether it has a default."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name}:{p.kind.name}:{'required' if p.default is p.empty else 'optional'}" for p in found]


def signatures():
    """Return, for each name that a public module defines, its parameters; None where it has none to check."""
    found = {}
    for path in ["gbm_tailored", *(m.name for m in pkgutil.walk_packages(gt.__path__, "gbm_tailored."))]:
        if "._" in path:
            continue
        module = importlib.import_module(path)
        defined = re.findall(r"^(?:def|class) ([a-zA-Z]\w*)", inspect.getsource(module), re.M)
        for line in re.findall(r"^([A-Z][A-Z_, ]+) = ", inspect.getsource(module), re.M):
            defined += line.split(", ")
        for name in {*defined, *getattr(module, "__all__", ()), *(set(gt.__all__) & set(vars(module)))}:
            value = getattr(module, name)
            has_signature = callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))
            found[f"{path}:{name}"] = parameters(value) if has_signature else None
            for owner in value.__mro__ if inspect.isclass(value) and name in defined else ():
                for member in vars(owner) if owner.__module__.startswith("gbm_tailored") else ():
                    if not member.startswith(("_", "set_")) or member == "__call__":
                        method = getattr(value, member)
                        found[f"{path}:{name}.{member}"] = parameters(method) if inspect.isroutine(method) else None
    return dict(sorted(found.items()))


def main(folder):
    warnings.simplefilter("ignore")
    things = objects()
    for name, thing in things.items():
        (folder / f"{name.replace(' ', '_')}.pickle").write_bytes(pickle.dumps(thing, protocol=4))
    for library in ("xgboost", "lightgbm"):
        things[library].save_model(folder / f"{library}.json")
    documents = {
        "behaviour": {name: np.ravel(behaviour(name, thing)).astype(float).tolist() for name, thing in things.items()},
        "analyses": {name: figures(call()) for name, call in analyses().items()},
        "signatures": signatures(),
    }
    for name, document in documents.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
        (folder / f"{name}.json").write_text("{\n" + lines + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
