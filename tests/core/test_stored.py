"""A stored object's pickle names one global, whatever the layout, and carries a version that migrations follow."""

import copy
import enum
import io
import pickle
import sys
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import cloudpickle
import joblib
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

import gbm_tailored as gt
from gbm_tailored._core import stored
from gbm_tailored._core.stored_classes import HOMES, MIGRATIONS

from ..helpers import globals_named

ONE_GLOBAL = {"gbm_tailored:restore_stored"}


def through_joblib(thing):
    file = io.BytesIO()
    joblib.dump(thing, file)
    file.seek(0)
    return joblib.load(file)


COPIERS = {
    "protocol 0": lambda thing: pickle.loads(pickle.dumps(thing, 0)),
    "protocol 5": lambda thing: pickle.loads(pickle.dumps(thing, 5)),
    "cloudpickle": lambda thing: pickle.loads(cloudpickle.dumps(thing)),
    "joblib": through_joblib,
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
}
each_copier = pytest.mark.parametrize("copier", COPIERS.values(), ids=COPIERS)


class Release:
    """Stands for a release of the package that has a module of stored classes, and a module of migrations."""

    def __init__(self, patch):
        self.patch = patch
        patch.setattr(stored, "_identifiers", dict(stored._identifiers))
        patch.setattr(stored, "_found", dict(stored._found))
        self.migrations = self._module("_compat.trial")

    def _module(self, path):
        module = ModuleType(f"gbm_tailored.{path}")
        self.patch.setitem(sys.modules, module.__name__, module)
        return module

    def store(self, path="trial", **kinds):
        module = self._module(path)
        for identifier, kind in kinds.items():
            setattr(module, kind.__name__, kind)
            self.patch.setitem(HOMES, identifier, f"{path}:{kind.__name__}")
        stored.make_classes_storable(module)

    def migrate(self, identifier, *functions):
        vars(self.migrations).update({function.__name__: function for function in functions})
        self.patch.setitem(MIGRATIONS, identifier, [f"trial:{function.__name__}" for function in functions])


@pytest.fixture
def release(monkeypatch):
    return Release(monkeypatch)


def to_centimetres(attributes):
    attributes["length"] = 100 * attributes.pop("metres")


def to_millimetres(attributes):
    attributes["length"] *= 10


@each_copier
def test_every_kind_of_class_is_stored(release, copier):
    class Arm(enum.Enum):
        TREATED = 1

    class Pair(NamedTuple):
        low: float
        high: float

    class TrialWarning(UserWarning):
        pass

    def scale(factor, value, offset=0):
        return factor * value + offset

    @dataclass(frozen=True)
    class Record:
        arm: Arm
        pair: Pair
        kind: type
        function: object
        bound: object

    # Pickle can name none of these local classes, so each copy proves that their identifiers stood in.
    release.store(Arm=Arm, Pair=Pair, TrialWarning=TrialWarning, scale=scale, Record=Record)
    record = Record(Arm.TREATED, Pair(1.0, 2.0), Pair, scale, partial(scale, 3, offset=1))
    found = copier(record)
    assert type(found) is Record
    assert vars(found).keys() == vars(record).keys()
    assert (found.arm, found.kind, found.function) == (Arm.TREATED, Pair, scale)
    assert found.pair.high == 2.0
    assert found.bound(2) == 7
    assert copier(TrialWarning("text")).args == ("text",)
    assert globals_named(record) == ONE_GLOBAL


def test_cycles_and_shared_parts_are_kept(release):
    class Node:
        pass

    release.store(Node=Node)
    first = Node()
    first.left = first.right = Node()
    first.left.parent = first
    found = pickle.loads(pickle.dumps(first))
    assert found.left is found.right
    assert found.left.parent is found


@each_copier
def test_a_moved_and_changed_class_opens_each_earlier_version_with_each_migration_run_once(release, copier):
    @dataclass
    class First:
        metres: float

    @dataclass
    class Second:
        length: float

    @dataclass
    class Third:
        length: float

    release.store("first", Trial=First)
    pickles = [pickle.dumps(First(2))]
    release.store("second", Trial=Second)
    release.migrate("Trial", to_centimetres)
    pickles.append(pickle.dumps(Second(200)))
    release.store("third", Trial=Third)
    release.migrate("Trial", to_centimetres, to_millimetres)
    for content in pickles:
        found = copier(pickle.loads(content))
        assert type(found) is Third
        assert vars(found) == {"length": 2000}


def test_a_pickle_that_names_a_path_is_migrated_too(release):
    @dataclass
    class Record:
        length: float

    release.store(Trial=Record)
    release.migrate("Trial", to_centimetres)
    as_released = b"\x80\x02cgbm_tailored.trial\nRecord\n)\x81}X\x06\x00\x00\x00metresK\x02sb."
    assert pickle.loads(as_released) == Record(200)


def test_only_the_nearest_stored_class_migrates_and_its_own_hooks_still_run(release):
    class Parent:
        def __getstate__(self):
            return vars(self) | {"cache": None}

        def __setstate__(self, state):
            vars(self).update(state, opened=True)

    class Child(Parent):
        pass

    release.store(Parent=Parent, Child=Child)
    child = Child()
    vars(child).update(length=2, cache="large")
    content = pickle.dumps(child)
    release.migrate("Parent", to_millimetres)
    release.migrate("Child", to_millimetres)
    assert vars(pickle.loads(content)) == {"length": 20, "cache": None, "opened": True}


@pytest.mark.parametrize("change", ["version", "class"])
def test_a_pickle_of_a_later_release_says_so(release, change):
    @dataclass
    class Record:
        length: float

    release.store(Trial=Record)
    release.migrate("Trial", to_millimetres)
    content = pickle.dumps(Record(1))
    release.patch.delitem(MIGRATIONS if change == "version" else HOMES, "Trial")
    with pytest.raises(ValueError, match=r"later release.*version 2 of 'Trial'.*upgrade"):
        pickle.loads(content)


class OwnClassifier(gt.TailoredLogisticRegression):
    pass


class SlottedObjective(gt.XGBoostObjective):
    __slots__ = ("note",)


@each_copier
def test_a_users_subclass_keeps_its_class(copier, data):
    model = OwnClassifier(C=2.0).fit(data.X, data.t)
    found = copier(model)
    assert type(found) is type(clone(found)) is OwnClassifier
    assert_array_equal(found.predict_proba(data.X), model.predict_proba(data.X))

    objective = SlottedObjective("bias")
    objective.note = "mine"
    found = copier(objective)
    assert (type(found), found.note) == (SlottedObjective, "mine")
    assert found.rule.name == "bias"


def test_a_users_subclass_is_migrated_with_its_parent(release):
    content = pickle.dumps(OwnClassifier(max_iter=7))
    earlier = MIGRATIONS.get("TailoredLogisticRegression", [])
    release.migrations.double = lambda attributes: attributes.update(max_iter=2 * attributes["max_iter"])
    release.patch.setitem(MIGRATIONS, "TailoredLogisticRegression", [*earlier, "trial:double"])
    assert copy.deepcopy(pickle.loads(content)).max_iter == 14


@pytest.mark.parametrize("identifier", HOMES)
def test_each_identifier_has_a_home_of_its_own(identifier):
    home = HOMES[identifier]
    if home.startswith("torch:"):
        pytest.importorskip("torch", reason="PyTorch is not installed")
    kind = stored.locate(home)
    # A class that is only imported into its home would pickle by its path until that module is loaded.
    assert kind.__module__ == "gbm_tailored." + home.partition(":")[0]
    assert HOMES[stored._identifiers[kind]] == home
    assert not vars(kind).get("__slots__"), "migrations need the attributes in a __dict__"


def test_each_migration_exists():
    assert set(MIGRATIONS) <= set(HOMES)
    assert all(callable(stored.locate(f"_compat.{home}")) for homes in MIGRATIONS.values() for home in homes)
