"""Each name that a release offered still imports, and takes the arguments that it took, in their positions."""

import importlib
import json
from operator import attrgetter

import pytest

from ..helpers import ROOT
from .record import parameters


def offered_modules():
    """Yield each release's modules, with the parameters of each of their names."""
    for file in sorted((ROOT / "tests" / "fixtures").glob("*/signatures.json")):
        by_module = {}
        for key, released in json.loads(file.read_text()).items():
            path, _, name = key.partition(":")
            by_module.setdefault(path, {})[name] = released
        for path, signatures in by_module.items():
            yield pytest.param(path, signatures, id=f"{file.parent.name}-{path}")


@pytest.mark.parametrize(("path", "signatures"), list(offered_modules()))
def test_offered_names_import_and_take_their_released_arguments(path, signatures):
    if path.endswith(".torch"):
        pytest.importorskip("torch", reason="PyTorch is not installed")
    module = importlib.import_module(path)
    for name, released in signatures.items():
        value = attrgetter(name)(module)
        if released is None:
            continue
        today = parameters(value)
        positional = [parameter for parameter in released if "POSITIONAL" in parameter]
        assert today[: len(positional)] == positional, name
        assert set(released) <= set(today), name
        assert all(parameter.endswith("optional") for parameter in set(today) - set(released)), name
