"""Write the fixtures of the release 9f97f59.

Run it from `tests/compatibility`, with that release on PYTHONPATH: ``python -m release_9f97f59.record FOLDER``.
"""

import copy
import gzip
import importlib
import inspect
import json
import pickle
import re
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import xgboost

import gbm_tailored as gt

from .makers import MAKERS, inner_models, shared, torch_objects
from .questions import answers, dask_answers, inner_answers, torch_answers

#: The libraries whose versions can change a fitted model.
LIBRARIES = ("numpy", "scipy", "scikit-learn", "xgboost", "lightgbm")


def parameters(function):
    """Return each parameter's name, kind, and whether it has a default."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name}:{p.kind.name}:{'required' if p.default is p.empty else 'optional'}" for p in found]


def offered_paths():
    """Return every name that the release's API page names or that one of its modules exports."""
    package = Path(gt.__file__).parent
    page = (package.parent / "docs" / "api.md").read_text()
    paths = {tuple(path.rsplit(".", 1)) for path in re.findall(r"^::: (\S+)", page, re.M)}
    for file in package.rglob("*.py"):
        if re.search(r"^__all__ = ", file.read_text(), re.M):
            module = ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
            paths |= {(module, name) for name in importlib.import_module(module).__all__}
    return sorted(paths)


def public_members(kind):
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("gbm_tailored")]
    names = {name for owner in owners for name in vars(owner)}
    return sorted(name for name in names if name == "__call__" or not name.startswith(("_", "set_")))


def signatures():
    """Return the parameters of each offered name and member; None where there are none to check.

    Users get results from the library, so the constructors of results are no part of what is offered.
    """
    results = (
        "EffectResult SurvivalResult ArmComparison Subgroups Sensitivity QuantileEffects ConditionalEffects Policy"
    )
    not_called = {*results.split(), "Pilot", "Diagnostics"}
    found = {}
    for module, name in offered_paths():
        value = getattr(importlib.import_module(module), name)
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        found[f"{module}:{name}"] = None if is_exception or name in not_called else parameters(value)
        for member in public_members(value) if inspect.isclass(value) else ():
            method = getattr(value, member)
            is_called = inspect.isroutine(method) and callable(method) and member != "of"
            found[f"{module}:{name}.{member}"] = parameters(method) if is_called else None
    return found


def file_name(name):
    return re.sub(r"\W+", "_", name)


def save_files(things, folder):
    for name, thing in things.items():
        if name.startswith(("pilot", "classifier xgboost", "classifier lightgbm")):
            thing.save_model(folder / f"{file_name(name)}.json")
        if name.startswith("booster") and "wrapper" not in name:
            suffix = "json" if "xgboost" in name else "txt"
            thing[1].save_model(folder / f"{file_name(name)}.{suffix}")


def write_json(path, document):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    path.write_text("{\n" + lines + "\n}\n")


def write_pickle(path, thing):
    path.write_bytes(gzip.compress(pickle.dumps(thing, protocol=4), mtime=0))


def exceptions():
    from gbm_tailored.inputs.columns import UnsupportedValueError
    from gbm_tailored.models.classifiers.linear import SeparationWarning

    kinds = [getattr(gt, name) for name in gt.__all__ if name.endswith("Warning")]
    return {kind.__name__: kind("A message") for kind in [*kinds, SeparationWarning, UnsupportedValueError]}


def main(folder):
    from distributed import Client

    warnings.simplefilter("ignore")
    things = {name: shared(name) for name in MAKERS}
    # A result keeps what it has computed. So it is pickled both before its questions and after them.
    unasked = {name: copy.copy(thing) for name, thing in things.items() if name.startswith(("effect", "survival"))}
    found = {name: answers(name, thing) for name, thing in things.items()}
    write_pickle(folder / "objects.pickle.gz", {"asked": things, "unasked": unasked, "exceptions": exceptions()})
    save_files(things, folder)

    networks = torch_objects()
    found["torch"] = torch_answers(networks)
    write_pickle(folder / "torch.pickle.gz", networks)

    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        found["dask"], results = dask_answers(client)
        write_pickle(folder / "dask.pickle.gz", without_rows(results))
        models = inner_models(client)
    found["inner models"] = inner_answers(models)
    write_pickle(folder / "inner_models.pickle.gz", models)

    write_json(folder / "answers.json", found)
    write_json(folder / "signatures.json", signatures())
    write_json(folder / "versions.json", {library: library_version(library) for library in LIBRARIES})


def without_rows(results):
    """Return results without their lazy series, which are Dask's own objects and name a cluster's address."""
    copies = {name: copy.copy(result) for name, result in results.items()}
    for result in copies.values():
        lazy = [name for name, value in vars(result).items() if hasattr(value, "dask")]
        vars(result).update(dict.fromkeys(lazy))
    return copies


def library_version(library):
    return {"xgboost": xgboost.__version__}.get(library) or version(library)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
